"""`labcal orient`, against mock instruments whose array is not as the bench file says."""

import io
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import labcal
from labcal.beams.geometry import Geometry, unit_vectors
from labcal.bench.file import load_bench
from labcal.bench.probe import SimulatedProbe
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.core.numeric import line_of
from labcal.sequences.orient import ShortRun
from tests.kit.builders import assert_safe, quick_bench, served, world, write_bench

TRUE_X = np.array([1.0, 1.5, 0.0, 0.5])
"""Of the chip's channels, in wavelengths."""
TRUE = Geometry(np.outer(TRUE_X, [1.0, 0, 0]))


class Operator(io.StringIO):
    """Does the next thing each time that Enter is awaited."""

    def __init__(self, *actions):
        super().__init__()
        self.actions = list(actions)

    def isatty(self):
        return True

    def readline(self):
        return self.actions.pop(0)() or "\n" if self.actions else ""


def change_array(**keys):
    bench = tomllib.loads(Path("bench.toml").read_text(encoding="utf-8"))
    bench["array"] |= keys
    Path("bench.toml").write_text(tomli_w.dumps(bench), encoding="utf-8")


def follow(out):
    change_array(**tomllib.loads(out.split("the same keys:")[1].split("Then calibrate")[0]))


def peak_deg(bench, run):
    """Where the true array sends the beam that this run's table designs for 25 degrees."""
    config, azimuths = load_bench(Path("bench.toml")), np.arange(-60.0, 61)
    book = labcal.design_codebook(labcal.load(run).response, [25], geometry=config.resolve_geometry(4))
    channels = [place.channel for place in config.layout().places]
    steering = TRUE.steering(unit_vectors(np.column_stack([azimuths, 0 * azimuths])))[:, channels]
    return azimuths[np.argmax(np.abs(steering @ bench.world.truth[channels, book.codes[0]]))]


def test_a_beam_lands_where_it_should_once_the_advice_is_followed(cli, monkeypatch):
    with served("bench.toml", quick_bench({"phase_sense": -1}, snr_db=40)) as bench:
        change_array(phase_sense=1, index_base=1)
        probe = SimulatedProbe(TRUE)

        def move(**to):
            assert_safe(bench)
            probe.put(bench.world, **to)

        operator = Operator(move, lambda: move(azimuth_deg=-12), lambda: move(distance=2.5))
        monkeypatch.setattr("sys.stdin", operator)
        code, out, err = cli("orient", "bench.toml", "--side", "left", "--nearer", "--trace", "trace.txt")
        assert (code, "phase_sense is -1, and elements 0 to 3 are in places 2, 3, 0, 1" in " ".join(out.split())) == (
            1,
            True,
        )
        assert ("14 deg to the left" in err, "READ?" in Path("trace.txt").read_text(encoding="utf-8")) == (True, True)
        move()
        assert cli("run", "bench.toml", "--out", "before", "--no-report")[0] == 0
        assert abs(peak_deg(bench, "before") - 25) > 10
        follow(out)
        assert cli("run", "bench.toml", "--out", "after", "--no-report")[0] == 0
        assert peak_deg(bench, "after") == pytest.approx(25, abs=5)

        move(azimuth_deg=14)
        assert cli("run", "bench.toml", "--out", "right", "--no-report")[0] == 0
    code, out, _ = cli("orient", "after", "right", "--side", "right")
    assert (code, "Nothing needs to change" in out, "mirror image" in out) == (0, True, True)
    assert "phase_sense = 1" in cli("orient", "after", "right", "--side", "left")[1]
    for words, exit_code, message in [
        (("after", "after", "--side", "left"), 3, "has not moved"),
        (("after", "right"), 2, "--side"),
        (("after", "--side", "left"), 2, "needs 2 runs"),
        (("after", "before", "--side", "left"), 2, "one bench file"),
    ]:
        code, _, err = cli("orient", *words)
        assert (code, message in err) == (exit_code, True)


def test_a_dry_run_moves_the_probe_up_too_for_a_planar_array(cli):
    write_bench(geometry={"columns": 2})
    code, out, _ = cli("orient", "bench.toml", "--dry-run", "--first-element", "right")
    assert (code, "above the mark" in out, "are in reverse order" in " ".join(out.split())) == (1, True, True)


def test_with_nobody_there_nothing_is_measured(cli, monkeypatch):
    write_bench()
    code, _, err = cli("orient", "bench.toml")
    assert (code, "nobody to ask" in err) == (2, True)
    monkeypatch.setattr("sys.stdin", Operator())
    code, _, err = cli("orient", "bench.toml")
    assert (code, "Nobody confirmed" in err) == (3, True)


def test_the_run_stays_short_however_many_codes_there_are():
    few, many = (ShortRun(Size(4, codes), Method(), line_of(4)) for codes in (8, 128))
    assert few.expected_readings == many.expected_readings


def test_a_plug_in_is_given_positions_in_place_of_a_map(cli, monkeypatch):
    monkeypatch.setattr("labcal.bench.file.make_plugin", lambda *_: world(codes=64))
    text = 'frequency = "28 GHz"\n[array]\nplugin = "mine"\n[meter]\nresource = "A::B"\n[geometry]\n'
    Path("bench.toml").write_text(text, encoding="utf-8")
    code, out, _ = cli("orient", "bench.toml", "--dry-run", "--first-element", "right")
    assert (code, "attribute phase_sense = -1" in out) == (1, True)
    Path("bench.toml").write_text(text + out[out.index("positions = [") : out.index("Then")], encoding="utf-8")
    positions = load_bench(Path("bench.toml")).resolve_geometry(4).positions
    assert positions[:, 0] == pytest.approx([1.5, 1, 0.5, 0], abs=1e-4)


def test_a_chip_that_cannot_switch_off_is_oriented_by_rev(cli):
    write_bench({"profile": "pe44820", "chips": [{"address": n} for n in range(4)]})
    assert cli("orient", "bench.toml", "--dry-run")[0] == 0
