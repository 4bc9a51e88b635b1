"""Benches, sequences and simulated arrays for tests."""

import itertools
import os
import tomllib
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

import numpy as np
import tomli_w

import labcal
from labcal.bench.file import BenchFile
from labcal.bench.stand_in import bench_for, stand_in
from labcal.core.events import Watch
from labcal.files.schema import check_model
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.world import World
from tests.kit.folders import result_of

ROOT = Path(__file__).parents[2]


MEASURED = Path(os.environ.get("LABCAL_MEASURED", ROOT.parent / "shared" / "measured"))


BENCH = """\
frequency = "10 GHz"
[array]
profile = "adar1000"
phase_bits = 3
settle = "1 ms"
[array.bus]
kind = "serprog"
port = "no-such-port"
[meter]
resource = "TCPIP::127.0.0.1::9::SOCKET"
"""


PROFILES = ROOT / "tests" / "profiles"


WORD = {"profile": str(PROFILES / "word_with_enable.toml"), "chips": [{"address": n} for n in range(4)]}


PA = {"options": {"pa_pinch_off": 0x5D, "pa_on": 0x3A}, "limits": {"pa_gate": (0x3A, 0x6A)}}


DRAINED = {**PA, "reset": True, "options": {**PA["options"], "drain_is_off": True}}


KITS = ("phaser", "sivers60", "sivers28", "adar3000")


RUN = ("run", "bench.toml", "--out", "run", "--no-report")


def world(**options):
    return World(Simulation(**options))


def calibrated(method=None, **options):
    bench = world(**options)
    return labcal.calibrate(bench, bench, **(method or {})), bench.truth


def kinds(cal):
    return {(finding.kind, finding.element) for finding in cal.findings}


def quick_bench(array=(), meter=(), source=(), frequency=1e10, **simulation):
    """Four elements and a generator, with timeouts that do not keep a test waiting. Give source=None for none."""
    keys = {
        "frequency": frequency,
        "array": {"phase_bits": 3, "settle": 0, "bus": {"port": "x", "timeout": 0.15, "boot_time": 2}, **dict(array)},
        "meter": {"resource": "A::B", "timeout": 0.15, **dict(meter)},
        "source": None if source is None else {"resource": "A::B", "level_dbm": 0, "max_level_dbm": 0, **dict(source)},
    }
    return check_model(BenchFile, {**keys, "simulation": simulation}, "test")


def patient_bench(array=(), meter=(), **simulation):
    """For a test that counts retries and plants no timeout, so that a pause of a busy machine adds none."""
    bus = {"port": "x", "timeout": 2, "boot_time": 2}
    return quick_bench({"bus": bus, **dict(array)}, {"timeout": 2, **dict(meter)}, **simulation)


def kit_bench(kit, **simulation):
    """The file that `labcal init --kit` writes, with the timeouts of `quick_bench`.

    No other process can reach a mock FTDI adapter, so a serprog bridge takes its place.
    """
    keys = tomllib.loads(files("labcal.cli").joinpath(f"kits/{kit}.toml").read_text(encoding="utf-8"))
    bus = keys["array"]["bus"]
    bus |= {"timeout": 0.15} if bus["kind"] == "iio" else {"kind": "serprog", "timeout": 0.15, "boot_time": 2}
    keys["meter"]["timeout"] = 0.15
    return check_model(BenchFile, {**keys, "simulation": simulation}, kit)


def write_bench(array=(), meter=(), **more):
    bench = {
        "array": {"phase_bits": 3, "bus": {"port": "none"}, **dict(array)},
        "meter": {"resource": "A::B", **dict(meter)},
    }
    Path("bench.toml").write_text(tomli_w.dumps({"frequency": 28e9, **bench, **more}), encoding="utf-8")


def write_sequence(text):
    Path("s.toml").write_text(text, encoding="utf-8")
    return "--sequence", "s.toml"


@contextmanager
def served(path, config=None, pty=False, **options):
    """Mock instruments on loopback, and a bench file for them at `path`."""
    with stand_in(config or bench_for(Simulation(**options)), pty=pty) as mocks:
        keys = mocks.config.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude={"simulation"})
        Path(path).write_text(tomli_w.dumps(keys), encoding="utf-8")
        yield mocks


def assert_safe(bench):
    assert not bench.mocks.board.drives()
    assert not (bench.mocks.source and bench.mocks.source.rf_on)


def overheard(device):
    """The list to which each message to this SCPI mock is added from now on."""
    messages, handle = [], device.handle
    device.handle = lambda message: messages.append(message.strip()) or handle(message)
    return messages


def interrupted(cli, bench, after=60, *flags):
    bench.mocks.meter_faults.at = dict.fromkeys(range(after + 1, after + 4), "late")
    code, _, err = cli("run", "bench.toml", "--out", "run", *flags)
    assert (code, result_of("run")["outcome"]) == (3, "error")
    assert "READ?" in err
    assert f"(3 tries) {after} readings are saved: labcal resume run" in err
    assert_safe(bench)


def fault(kind, element=2, **keys):
    return {"faults": [{"kind": kind, "element": element, **keys}]}


def dry_run(cli, out, sequence=None, *flags, array=(), meter=(), **simulation):
    """`sequence` is a shipped one's name, or a file's text. Gives what `cli` does."""
    write_bench(array, meter, simulation=simulation)
    named = () if sequence is None else ("--sequence", sequence) if sequence.isalpha() else write_sequence(sequence)
    return cli("run", "bench.toml", "--out", out, "--dry-run", "--no-report", *named, *flags)


def verified_on_another_unit(cli, run):
    """For a dry run. Gives the exit code."""
    write_bench(simulation={"seed": 99})
    return cli("verify", run, "--bench", "bench.toml")[0]


def stop_after(readings):
    """A Watch that presses Ctrl+C once that many readings are in the journal."""
    count = itertools.count(1)

    def press(event):
        if isinstance(event, labcal.Reading) and next(count) == readings:
            raise KeyboardInterrupt

    return Watch(listeners=[press])


def stopped(readings, sequence=None, out="run", dut="SN1", **keys):
    """A run on bench.toml that is stopped after that many readings."""
    with labcal.Station("bench.toml", sequence, watch=stop_after(readings), **keys) as station:
        return station.run(dut, out)


def exact(response, sigma_db=0.1, sigma_deg=1.0, findings=(), inferred=False, live=None):
    """A table with these error bars, as if it had been measured."""
    ones = np.ones(response.shape)
    live = np.ones(len(response), bool) if live is None else np.array(live)
    findings = tuple(labcal.Finding(kind, element, f"A {kind} finding.") for kind, element in findings)
    sigmas = sigma_db * ones, sigma_deg * ones, sigma_deg * ones
    return labcal.Calibration(response.astype(complex), *sigmas, live, inferred & (ones > 0), findings=findings)
