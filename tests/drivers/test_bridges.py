"""Bridges and chips, through mocks that are as strict as the real ones."""

import itertools
import sys
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

import labcal
from labcal.bench.mock_array import mock_board
from labcal.core.accuracy import accuracy
from labcal.core.errors import BenchError, InputError
from labcal.drivers.arrays import RegisterArray, describe_array
from labcal.drivers.buses.bus import Pin, Transfer
from labcal.drivers.buses.native import FtdiBus, SpidevBus
from labcal.drivers.buses.port import Port
from labcal.drivers.config import ArrayConfig, BusConfig
from labcal.files.profile import Spi
from labcal.mock_instruments.bridges.libraries import FtdiAdapter
from labcal.mock_instruments.chips.board import Board
from tests.kit.builders import ROOT, RUN, assert_safe, patient_bench, quick_bench, served
from tests.kit.folders import result_of, table_of
from tests.kit.wires import RecordingBus

TWO_CHIPS = {"chips": [{"address": 0}, {"address": 1}]}
PTY = pytest.param(True, marks=pytest.mark.skipif(sys.platform == "win32", reason="needs a pty"))


@pytest.mark.parametrize("pty", [False, PTY])
@pytest.mark.slow
def test_check_and_a_whole_run_through_stock_firmware(cli, pty):
    with served("bench.toml", patient_bench(TWO_CHIPS, snr_db=60), pty=pty) as bench:
        assert cli("check", "bench.toml")[0] == cli(*RUN)[0] == 0
        assert not bench.mocks.bridge.swallowed
        assert_safe(bench)
    assert result_of("run")["retries"] == 0
    assert accuracy(table_of("run"), bench.world.truth).phase_max_deg < 0.3


def test_nothing_follows_a_command_that_is_held_up_on_its_way(cli):
    def stalling(send):
        take, held = connect(send), []

        def release():
            data, held[:] = b"".join(held), []
            take(data)

        def arrive(data):
            if held or next(count) == 400:
                held.append(data)
                if len(held) == 1:
                    threading.Timer(0.6, release).start()
            else:
                take(data)

        return arrive

    with served("bench.toml", quick_bench()) as bench:
        count, connect, bench.mocks.bridge.connect = itertools.count(), bench.mocks.bridge.connect, stalling
        assert cli(*RUN)[0] == 0
        assert not bench.mocks.bridge.swallowed
    assert result_of("run")["retries"] == 1


def test_pipelining_saves_round_trips_and_is_blamed_when_the_firmware_lacks_it(cli):
    bus = {"port": "x", "timeout": 0.05, "boot_time": 0.1}
    with served("bench.toml", quick_bench({"bus": {**bus, "timeout": 1, "pipeline": True}})) as bench:
        assert cli(*RUN)[0] == 0
        assert bench.mocks.bridge.round_trips < 3 * result_of("run")["readings"]
    with served("bench.toml", quick_bench({"bus": bus})):
        text = Path("bench.toml").read_text(encoding="utf-8").replace("[array.bus]", "[array.bus]\npipeline = true")
        Path("bench.toml").write_text(text, encoding="utf-8")
        code, _, err = cli("check", "bench.toml")
    assert (code, "Remove array.bus.pipeline" in err, "MAY STILL BE ON" in err) == (3, True, True)


@pytest.mark.parametrize("pipeline", [False, True])
@pytest.mark.slow
def test_the_time_estimates_count_round_trips(cli, pipeline):
    config = quick_bench(
        {**TWO_CHIPS, "settle": "2 ms", "bus": {"port": "x"} | ({"pipeline": True} if pipeline else {})}
    )
    with served("bench.toml", config) as bench:
        assert cli(*RUN)[0] == 0
        expected_s = 1e-3 * bench.mocks.bridge.round_trips + result_of("run")["readings"] * (0.002 + 0.045)
    assert cli("run", "bench.toml", "--out", "dry", "--dry-run", "--no-report")[0] == 0
    assert result_of("dry")["estimated_real_seconds"] == pytest.approx(expected_s, rel=0.02)
    predicted = cli("check", "bench.toml", "--dry-run")[1].split("readings, ")[-1].split()
    assert (float(predicted[0]), predicted[1]) == (pytest.approx(expected_s, rel=0.08), "s,")


@pytest.mark.slow
def test_elements_that_are_off_leak_alike_in_every_reading(cli):
    errors = []
    for seed in range(3):
        with served("bench.toml", quick_bench(TWO_CHIPS, snr_db=45, isolation_db=28, seed=seed)) as bench:
            assert cli("run", "bench.toml", "--out", f"run{seed}", "--no-report")[0] == 0
        errors.append(accuracy(table_of(f"run{seed}"), bench.world.observable).phase_rms_deg)
    assert np.mean(errors) < 0.45


SETTINGS = st.dictionaries(st.integers(0, 7), st.integers(0, 7))


@given(st.lists(SETTINGS, min_size=2, max_size=4))
def test_switching_never_adds_an_element_or_a_code_of_its_own(settings):
    layout = describe_array(ArrayConfig(phase_bits=3, **TWO_CHIPS), 1e10)
    board, old = mock_board(layout), {}
    array, passed = RegisterArray(layout, RecordingBus(board)), []
    array.start()
    board.after_change = lambda: passed.append({n: round(8 * drive.turns) for n, drive in board.drives().items()})
    for new in settings:
        array.apply(new)
        assert all(len(on) <= max(len(old), len(new)) and on.items() <= old.items() | new.items() for on in passed)
        assert board.held() == {element: code / 8 for element, code in new.items() if code}
        passed.clear()
        old = new


def test_a_part_that_always_shifts_needs_one_chip_select(cli):
    chips = [{"cs": n, "address": n} for n in range(4)]
    with served("bench.toml", quick_bench({"profile": "pe44820", "chips": chips})):
        code, _, err = cli(*RUN, "--plan", "rev")
    assert (code, "Put all chips on one cs" in err) == (2, True)


def test_the_mock_of_that_part_is_overwritten_from_another_chip_select():
    board = mock_board(describe_array(ArrayConfig(profile="pe44820", chips=[{"address": 1}, {"cs": 1}]), 1e10))
    board.transfer(0, bytes.fromhex("10 58"), 0)
    assert board.held() == {0: 65 / 256}
    board.transfer(1, bytes.fromhex("02 00"), 0)
    assert board.held().get(0) != 65 / 256


def test_a_phase_table_for_each_band_follows_the_tone(cli):
    for name, order in (("low", (0, 1, 2, 3)), ("high", (3, 0, 2, 1))):
        rows = "".join(f"{code},{word}\n" for code, word in enumerate(order))
        Path(f"{name}.csv").write_text(f"code,word\n{rows}", encoding="utf-8")
    profile = (ROOT / "tests/profiles/paged.toml").read_text(encoding="utf-8").replace('"code"', '"word"')
    bands = '[{lowest = 1, highest = 1e10, table = "low.csv"}, {lowest = 1e10, highest = 2e10, table = "high.csv"}]'
    Path("p.toml").write_text(profile.replace("codes = 8", f"codes = 4\nphase.bands = {bands}"), encoding="utf-8")
    Path("s.toml").write_text('frequencies = ["9 GHz", "11 GHz"]', encoding="utf-8")
    config = quick_bench({"profile": "p.toml", "phase_bits": 2}, snr_db=100)
    with labcal.Station(config, "s.toml", dry_run=True) as station:
        parts = [part.result for part in station.run(None, "run").parts]
    assert [part["against_truth"]["phase_max_deg"] < 0.01 for part in parts] == [True, True]
    assert parts[0]["instruments"]["array"]["wiring"] != parts[1]["instruments"]["array"]["wiring"]


class Mpsse:
    """What the real pyftdi needs of an FT232H. It keeps the levels of the pins that are outputs."""

    has_wide_port = is_H_series = True
    frequency_max = 30e6

    def __init__(self):
        self.is_connected, self.levels = False, 0

    def open_mpsse_from_url(self, url, direction, initial, **_):
        self.is_connected, self.levels = True, initial & direction
        return 6e6

    def write_data(self, data):
        data = bytes(data)
        while data:
            if data[0] in (0x80, 0x82):  # the low and the high byte: levels, then directions
                shift = 8 * (data[0] == 0x82)
                self.levels = self.levels & ~(0xFF << shift) | (data[1] & data[2]) << shift
            data = data[{0x80: 3, 0x82: 3, 0x11: 4 + sum(data[1:2])}.get(data[0], 1) :]

    def read_data_bytes(self, size, attempts):
        return self.levels.to_bytes(2, "little")[:size]

    def __getattr__(self, name):
        return lambda *_, **__: None


def real_pyftdi():
    from pyftdi.spi import SpiController

    def controller(cs_count):
        made = SpiController(cs_count)
        made._ftdi = chip
        return made

    chip = Mpsse()
    module = SimpleNamespace(SpiController=controller, UsbTools=SimpleNamespace(flush_cache=lambda: None))
    return chip, lambda name: module


def stand_in_pyftdi():
    adapter = FtdiAdapter(Board({}, []))
    return adapter, adapter.modules.__getitem__


PINS = st.builds(Pin, st.sampled_from([4, 6, 7, 9]), st.integers(0, 1))


@pytest.mark.parametrize("library", [real_pyftdi, stand_in_pyftdi])
@given(operations=st.lists(PINS | st.just(Transfer(0, b"\0")) | st.just("reconnect"), max_size=12))
def test_each_spare_pin_keeps_the_level_that_it_was_last_given(library, operations):
    chip, importer = library()
    bus, wanted = FtdiBus("ftdi://none", Spi(), 1e6, 1, importer), {}
    bus.connect()
    for operation in operations:
        bus.connect() if operation == "reconnect" else bus.run([operation])
        wanted |= [operation] if isinstance(operation, Pin) else []
        assert chip.levels & 0xFFF0 == sum(level << pin for pin, level in wanted.items())


@pytest.mark.parametrize("library", [real_pyftdi, stand_in_pyftdi])
def test_the_stand_in_has_the_real_librarys_traps(library):
    chip, importer = library()
    controller = importer("pyftdi.spi").SpiController(1)
    controller.configure("ftdi://none", direction=0x10, initial=0x10)
    controller.get_port(0, freq=1e6, mode=0).exchange(b"\0", 0)
    assert not chip.levels & 0x10
    gpio = controller.get_gpio()
    for bit in (0x40, 0x80):
        gpio.set_direction(bit, bit)
        gpio.write(bit)
    gpio.write(0)
    assert chip.levels & 0xF0 == 0x40


def test_a_replugged_adapter_is_found_again():
    adapter, importer = stand_in_pyftdi()
    with closing(FtdiBus("ftdi://none", Spi(), 1e6, 1, importer)) as bus:
        bus.connect()
        bus.run([Pin(6, 1)])
        adapter.replug()
        with pytest.raises(BenchError, match="No such device"):
            bus.run([Transfer(0, b"\0")])
        bus.connect()
        assert adapter.levels == 1 << 6


def test_an_old_spidev_is_named():
    old = SimpleNamespace(SpiDev=type("SpiDev", (), {"open": None}))
    with pytest.raises(InputError, match=r"spidev>=3\.8"):
        SpidevBus("/dev/none", Spi(), 1e6, 1, lambda name: old).connect()
    assert "spidev>=3.8" in (ROOT / "pyproject.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(("platform", "words"), [("win32", "Another program holds"), ("linux", "dialout")])
def test_a_refused_port_gets_its_own_platforms_advice(monkeypatch, platform, words):
    def refuse(*_, **__):
        raise serial.SerialException("could not open port 'COM3': PermissionError(13, 'Access is denied.')")

    with monkeypatch.context() as patch, pytest.raises(BenchError) as refusal:
        patch.setattr(serial, "serial_for_url", refuse)
        patch.setattr(sys, "platform", platform)
        Port(BusConfig(port="COM3")).write(b"\0")
    assert words in str(refusal.value)
