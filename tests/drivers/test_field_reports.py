"""Troubles reported from real benches that no other test covers."""

import sys
from contextlib import closing
from pathlib import Path

import pytest

from labcal.core.errors import BenchError, InputError
from labcal.core.retry import retrying
from labcal.drivers.arrays import describe_array, make_array
from labcal.drivers.config import ArrayConfig
from labcal.drivers.meters import make_meter
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.link import VisaLink
from labcal.mock_instruments.faults import Faulty, Schedule
from labcal.mock_instruments.scpi.meters import KeysightMeter
from labcal.mock_instruments.servers import PtyServer
from tests.kit.builders import (
    served,
)
from tests.kit.folders import result_of
from tests.kit.wires import Lead, started


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")
@pytest.mark.parametrize("fault", ["late", "half"])
def test_a_serial_meter_is_drained_after_a_timeout(fault):
    values, pending = iter([1e-6, 2e-6, 3e-6]), []
    mock = KeysightMeter(Lead(lambda: next(values)))
    with closing(
        PtyServer(Faulty(mock, lambda: pending and pending.pop(), Schedule((), late_s=0.3), in_order=True))
    ) as server:
        meter = make_meter(MeterConfig(resource=f"ASRL{server.path}::INSTR", timeout=0.2), 1e10)
        with closing(meter):
            assert meter.read_watts() == 1e-6
            pending.append(fault)
            assert retrying(meter.read_watts, print) == 3e-6


def test_the_timeout_grows_with_the_averaging(tmp_path):
    with (
        served(tmp_path / "b") as bench,
        closing(make_meter(MeterConfig(resource=bench.mocks.resource, averages=1024), 1e10)) as meter,
    ):
        meter.start()
        assert meter.link.timeout_s > 41.9


def test_usb_failures_mention_udev():
    assert "udev" in VisaLink("meter", MeterConfig(resource="USB0::1::2::3::INSTR"))._explain(
        "*IDN?", OSError("denied")
    )


@pytest.mark.slow
def test_a_bridge_that_boots_slowly_is_waited_for(cli):
    with served("bench.toml") as bench:
        bench.mocks.bridge_faults.at = dict.fromkeys([1, 2, 3], "boot_text")
        assert cli("run", "bench.toml", "--out", "run")[0] == 0
    assert result_of("run")["retries"] == 0


def test_a_phase_table_of_zeros_is_refused(tmp_path):
    Path(tmp_path, "t.csv").write_text("code,i,q\n" + "".join(f"{k},0,0\n" for k in range(4)), encoding="utf-8")
    Path(tmp_path, "p.toml").write_text('extends = "adar1000"\nphase = {codes = 4, table = "t.csv"}', encoding="utf-8")
    with pytest.raises(InputError, match="write the same bits"):
        make_array(describe_array(ArrayConfig(profile=str(tmp_path / "p.toml"), bus={"port": "x"}), 1e10))


def test_the_temperature_adc_is_enabled_before_it_is_started():
    array, bus = started()
    bus.take()
    assert array.sensors() == [("temperature_change_c", (148 * 1.25,), True, None)]
    assert bus.frames[:2] == ["00 32 60", "00 32 70"]


def test_a_failed_write_is_never_taken_as_done():
    array, bus = started()

    def broken(operations):
        raise BenchError("no link")

    run, bus.run = bus.run, broken
    with pytest.raises(BenchError):
        array.apply({1: 5})
    bus.run = run
    array.apply({1: 5})
    assert bus.board.drives() == {1: (5 / 128, 1.0)}
