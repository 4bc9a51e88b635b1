"""Faults on the wire, kills and resumes. LABCAL_SOAK_RUNS=500 pytest -m slow -n 6 -k soak gives the long soak."""

import errno
import os
import random
import signal
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest

from labcal.bench.locks import lock_folder, lock_instrument
from labcal.core.accuracy import accuracy
from labcal.mock_instruments.faults import BRIDGE_FAULTS, METER_FAULTS
from labcal.records.journal import Journal
from tests.kit.builders import (
    assert_safe,
    quick_bench,
    served,
)
from tests.kit.folders import columns_of, journal, result_of, table_of
from tests.kit.processes import posix, spawn, until_saved


@pytest.mark.parametrize(
    ("link", "fault"), [*(("meter_faults", f) for f in METER_FAULTS), *(("bridge_faults", f) for f in BRIDGE_FAULTS)]
)
@pytest.mark.slow
def test_each_fault_is_recovered_from_and_recorded(cli, link, fault):
    with served("bench.toml", quick_bench(snr_db=120)) as bench:
        getattr(bench.mocks, link).at = dict.fromkeys([45, 90] if link == "meter_faults" else [300, 700], fault)
        assert cli("run", "bench.toml", "--out", "run", "--no-guards", "--no-report")[0] == 0
        assert_safe(bench)
    result = result_of("run")
    assert (result["readings"], result["noise"]["readings_left_out"]) == (93, 0)
    assert result["retries"] >= 2
    assert accuracy(table_of("run"), bench.world.truth).phase_max_deg < 1e-3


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
@pytest.mark.slow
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


def soaked(seed):
    """One run through faults and kills. Gives its errors in units of its own error bars."""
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
    ratio, sigmas = table_of("run") / bench.world.truth, columns_of("run")
    gain_db, phase_deg = 20 * np.log10(abs(ratio)), np.angle(ratio / ratio.mean(), deg=True)
    return (gain_db - gain_db.mean()) / sigmas["gain_sigma_db"], phase_deg / sigmas["relative_phase_sigma_deg"]


@posix
@pytest.mark.slow
@pytest.mark.parametrize("batch", range(int(os.environ.get("LABCAL_SOAK_RUNS", 20)) // 10))
def test_soak(cli, batch):
    """Ten runs together show their error bars' size to within about 7 %."""
    scores = []
    for seed in range(10 * batch, 10 * batch + 10):
        Path(str(seed)).mkdir()
        with chdir(str(seed)):
            scores.append(soaked(seed))
    rms = np.sqrt(np.mean(np.square(scores), axis=(0, 2, 3)))
    print("SOAK", batch, rms, np.abs(scores).max())
    assert np.abs(scores).max() < 6
    assert rms == pytest.approx([1, 1], abs=0.3)
