"""Arrays and meters that other people wrote."""

import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import labcal
from tests.kit.builders import (
    ROOT,
    RUN,
    served,
    world,
    write_bench,
    write_sequence,
)
from tests.kit.folders import result_of

BENCH = 'frequency = "10 GHz"\n[array]\nplugin = "box"\n[meter]\nplugin = "box"\n'


class Box:
    """An array and a meter. Like labcal's own driver, it happens to have a `layout`."""

    elements, codes, layout = 4, 8, "2 x 2"

    def __init__(self, lab, frequency_hz):
        self.lab, self.frequency_hz = lab, frequency_hz

    def start(self):
        self.lab.calls.append("start")

    def apply(self, setting):
        self.lab.on = setting
        self.lab.apply(setting)

    def read_watts(self):
        self.lab.read_at.append(self.frequency_hz)
        if len(self.lab.read_at) == self.lab.fails_at:
            raise OSError("unplugged")
        return self.lab.read_watts()

    def close(self):
        self.lab.calls.append("close")


class TunableBox(Box):
    def tune(self, frequency_hz):
        self.frequency_hz = frequency_hz

    def make_safe(self):
        self.lab.calls.append("make_safe")


@pytest.fixture
def lab(cli, monkeypatch):
    lab = world()
    lab.kind, lab.calls, lab.read_at, lab.fails_at, lab.on = Box, [], [], None, {}
    point = metadata.EntryPoint("box", "unused", "labcal.arrays")
    monkeypatch.setattr(type(point), "load", lambda _: lambda frequency_hz: lab.kind(lab, frequency_hz))
    monkeypatch.setattr(metadata, "entry_points", lambda group: metadata.EntryPoints([point]))
    Path("bench.toml").write_text(BENCH, encoding="utf-8")
    return lab


def test_a_plug_in_meter_gets_the_path_loss(cli, lab):
    Path("bench.toml").write_text(BENCH + "path_loss_db = 40", encoding="utf-8")
    assert cli(*RUN, *write_sequence("codebook.directions = [0]\nlimits.max_peak_eirp_dbm = 20"))[0] == 1
    assert result_of("run")["limits"][0]["value"] == pytest.approx(-20 + 12 + 40, abs=1.2)


def test_a_plug_in_meter_gets_the_ceiling(cli, lab):
    Path("bench.toml").write_text(BENCH + "max_power_dbm = -25", encoding="utf-8")
    code, _, err = cli(*RUN)
    assert (code, "max_power_dbm" in err, lab.on) == (3, True, {})


@pytest.mark.parametrize(("fails_at", "code"), [(None, 0), (50, 3)])
def test_a_plug_in_array_is_switched_off_and_then_closed(cli, lab, fails_at, code):
    lab.fails_at = fails_at
    assert (cli(*RUN)[0], lab.on) == (code, {})
    assert lab.calls == ["start", "start", "close", "close"]


@pytest.mark.parametrize(
    ("kind", "calls"),
    [
        (TunableBox, ["start"] * 2 + ["make_safe"] * 2 + ["close"] * 2),
        (Box, (["start"] * 2 + ["close"] * 2) * 2),
    ],
)
def test_a_plug_in_is_tuned_if_it_can_be_and_otherwise_made_again(cli, lab, kind, calls):
    lab.kind = kind
    assert cli(*RUN, *write_sequence("frequencies = [9e9, 11e9]\nguards = false"))[0] == 0
    assert (lab.read_at, lab.calls) == ([9e9] * 93 + [11e9] * 93, calls)


def test_a_plug_in_that_cannot_be_closed_is_a_bench_error(cli, lab, monkeypatch):
    monkeypatch.setattr(Box, "close", lambda self: 1 / 0)
    code, _, err = cli(*RUN)
    assert (code, "THE ARRAY MAY STILL BE ON" in err) == (3, True)


def test_a_plug_in_without_zeroing_is_named(cli, lab):
    Path("bench.toml").write_text(BENCH + "zero = true", encoding="utf-8")
    code, _, err = cli(*RUN)
    assert (code, "has no zero()" in err) == (2, True)


def test_calibrate_makes_its_callers_objects_safe_but_neither_starts_nor_closes_them(lab):
    labcal.calibrate(TunableBox(lab, 1e10), Box(lab, 1e10))
    assert (lab.calls, lab.on) == (["make_safe"], {})


def test_calibrate_keeps_the_callers_error_and_notes_an_array_that_stayed_on():
    def unplugged(setting):
        raise TimeoutError

    bench = world()
    bench.apply = unplugged
    with pytest.raises(TimeoutError) as raised:
        labcal.calibrate(bench, bench)
    assert "THE ARRAY MAY STILL BE ON" in raised.value.__notes__[0]


def test_a_real_run_loads_no_mock(tmp_path):
    words = ["run", str(tmp_path / "b.toml"), "--out", str(tmp_path / "run"), "--no-report"]
    script = f"import sys, labcal.cli; sys.exit(labcal.cli.main({words}) or 'labcal.mock_instruments' in sys.modules)"
    with served(tmp_path / "b.toml"):
        assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=False).returncode == 0


class SleepyBox(Box):
    """Its safe state is powered down, and its zero is its own."""

    awake, zeroed = True, False

    def start(self):
        self.awake = True

    def make_safe(self):
        self.awake = False

    def zero(self):
        self.zeroed = True

    def apply(self, setting):
        assert self.awake
        super().apply(setting)

    def read_watts(self):
        assert self.zeroed
        return super().read_watts()


@pytest.mark.parametrize("frequencies", ["[9e9]", "[9e9, 11e9]"])
def test_a_plug_in_is_woken_for_each_unit_and_zeroed_whenever_it_is_made(lab, frequencies):
    lab.kind = SleepyBox
    Path("bench.toml").write_text(BENCH + "zero = true", encoding="utf-8")
    with labcal.Station("bench.toml", write_sequence(f"frequencies = {frequencies}")[1]) as station:
        assert [station.run(None, name).outcome for name in "ab"] == ["pass", "pass"]


def test_one_object_may_be_both_array_and_meter(lab):
    (box := SleepyBox(lab, 1e10)).zero()
    assert labcal.calibrate(box, box).live.all()
    assert not box.awake


VENDOR = world()


def vendor(frequency_hz):
    return VENDOR


@pytest.mark.slow
def test_plug_ins_are_found_by_entry_point(cli, monkeypatch):
    point = metadata.EntryPoint("box", f"{__name__}:vendor", "labcal.arrays")
    monkeypatch.setattr(metadata, "entry_points", lambda group: metadata.EntryPoints([point]))
    write_bench({"plugin": "box"}, {"plugin": "box"})
    assert cli("run", "bench.toml", "--out", "run")[0] == 0
    assert result_of("run")["uncertainty"]["median_phase_deg"] < 3
