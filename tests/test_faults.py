"""Faults on the wire, kills and resumes. LABCAL_SOAK_RUNS=200 gives the long soak."""

import errno
import multiprocessing
import os
import random
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from labcal.bench.locks import lock_folder, lock_instrument
from labcal.cli import main
from labcal.core.accuracy import accuracy, phase_errors_deg
from labcal.mock_instruments.faults import BRIDGE_FAULTS, METER_FAULTS
from labcal.records.journal import Journal
from tests.kit import assert_safe, columns_of, quick_bench, result_of, served, table_of

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def journal():
    path = Path("run/readings.jsonl")
    return path.read_bytes() if path.exists() else b""


def child(folder, words):
    os.chdir(folder)
    sys.exit(main(words))


def spawn(*words):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["labcal.cli.calibrate", "pyvisa_py", "pytest", "hypothesis"])
    process = context.Process(target=child, args=(Path.cwd(), [*words, "--no-report"]))
    process.start()
    return process


def until_saved(count, process):
    deadline = time.monotonic() + 60
    while journal().count(b"\n") < count and process.is_alive():
        assert time.monotonic() < deadline, "the run hangs"
        time.sleep(0.001)


@pytest.mark.parametrize(
    ("link", "fault"), [*(("meter_faults", f) for f in METER_FAULTS), *(("bridge_faults", f) for f in BRIDGE_FAULTS)]
)
def test_each_fault_is_recovered_from_and_recorded(cli, link, fault):
    with served("bench.toml", quick_bench(snr_db=120)) as bench:
        getattr(bench.mocks, link).at = dict.fromkeys([45, 90] if link == "meter_faults" else [300, 700], fault)
        assert cli("run", "bench.toml", "--out", "run", "--no-guards", "--no-report")[0] == 0
        assert_safe(bench)
    result = result_of("run")
    assert (result["readings"], result["noise"]["readings_left_out"]) == (93, 0)
    assert result["retries"] >= 2
    assert accuracy(table_of("run"), bench.world.truth).phase_max_deg < 1e-3


def interrupted(cli, bench, after=60, *flags):
    bench.mocks.meter_faults.at = dict.fromkeys(range(after + 1, after + 4), "late")
    code, _, err = cli("run", "bench.toml", "--out", "run", *flags)
    assert (code, result_of("run")["outcome"]) == (3, "error")
    assert "READ?" in err
    assert f"(3 tries) {after} readings are saved: labcal resume run" in err
    assert_safe(bench)


def test_resume_repeats_nothing_and_allows_for_a_torn_line_and_a_moved_level(cli):
    with served("bench.toml", quick_bench(snr_db=60)) as bench:
        interrupted(cli, bench)
        saved = journal()
        Path("run/readings.jsonl").write_bytes(saved + b'{"setting": "Ant0')
        bench.world.level_db = 1.0
        assert cli("resume", "run")[0] == 0
    assert journal().startswith(saved)
    assert journal().count(b'"step": "step') == 93
    assert accuracy(table_of("run"), bench.world.truth).phase_max_deg < 0.3
    assert "finished already" in cli("resume", "run")[1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda bench: setattr(bench.world, "level_db", -6), "level has moved by -6"),
        (
            lambda bench: setattr(bench.world, "truth", bench.world.truth * np.array([[1], [1j], [-1], [-1j]])),
            "another unit",
        ),
        (lambda bench: setattr(bench.mocks.meter, "idn", "Keysight,U2049XA,OTHER,1"), "the meter was"),
    ],
)
def test_resume_refuses_a_changed_bench(cli, change, words):
    with served("bench.toml", quick_bench()) as bench:
        interrupted(cli, bench)
        saved = journal()
        change(bench)
        code, _, err = cli("resume", "run")
    assert (code, journal()) == (3, saved)
    assert words in err


def test_a_full_disk_ends_safely_and_resumes(cli, monkeypatch):
    append = Journal.append

    def filling(self, reading):
        if journal().count(b"\n") == 20:
            raise self._failure(OSError(errno.ENOSPC, "No space left on device"))
        append(self, reading)

    with served("bench.toml", quick_bench()) as bench:
        with monkeypatch.context() as patch:
            patch.setattr(Journal, "append", filling)
            assert cli("run", "bench.toml", "--out", "run")[0] == 3
        assert_safe(bench)
        assert cli("resume", "run")[0] == 0


def test_a_second_labcal_is_refused(cli):
    with served("bench.toml", quick_bench()) as bench:
        with lock_instrument(bench.mocks.resource.lower()):
            assert "in use" in cli("run", "bench.toml", "--out", "run")[2]
        with lock_folder(Path("run")):
            assert "in use" in cli("resume", "run")[2]
        assert bench.mocks.meter.measurements == 0


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_bench_safe(cli, number):
    with served("bench.toml", quick_bench()) as bench:
        bench.mocks.meter_faults.at = dict.fromkeys(range(31, 90, 2), "late")
        process = spawn("run", "bench.toml", "--out", "run")
        until_saved(30, process)
        os.kill(process.pid, number)
        process.join(60)
        assert_safe(bench)
    assert (process.exitcode, result_of("run")["outcome"]) == (128 + number, "aborted")
    assert journal().endswith(b"}\n")


@posix
@pytest.mark.parametrize("seed", range(int(os.environ.get("LABCAL_SOAK_RUNS", 6))))
def test_soak(cli, seed):
    rng = random.Random(seed)
    with served("bench.toml", quick_bench(seed=seed, snr_db=40, fault_rate=0.01)) as bench:
        words, saved = ("run", "bench.toml", "--out", "run"), b""
        for kill_at in [*sorted(rng.sample(range(1, 110), rng.randrange(3))), *[None] * 4]:
            process = spawn(*words)
            if kill_at:
                until_saved(kill_at, process)
                process.kill()
            process.join(60)
            assert process.exitcode in (0, 3, -signal.SIGKILL)
            assert journal().startswith(saved)
            words, saved = ("resume", "run"), journal()[: journal().rfind(b"\n") + 1]
            if process.exitcode == 0:
                break
        assert process.exitcode == 0, result_of("run")["message"]
        assert_safe(bench)
    score = (
        phase_errors_deg(table_of("run"), bench.world.truth).ravel()[1:]
        / columns_of("run")["phase_sigma_deg"].ravel()[1:]
    )
    assert np.abs(score).max() < 6
    assert np.sqrt(np.mean(score**2)) < 2.5
