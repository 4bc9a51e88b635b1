"""Faults on the wire, kills and resumes.

LABCAL_SOAK_KITS=all pytest -m slow -k soak gives the soak's short form, of 20 runs on each bench; names with commas
between them choose some. LABCAL_SOAK_RUNS=500 gives the long form, on the ADAR1000 unless benches are named.
"""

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
from labcal.files.profile import Place
from labcal.mock_instruments.faults import BRIDGE_FAULTS, METER_FAULTS
from labcal.records.journal import Journal
from tests.kit.builders import (
    KITS,
    RUN,
    assert_safe,
    kit_bench,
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


@pytest.mark.parametrize("kit", KITS)
def test_each_kit_dry_runs_from_its_init_file(cli, kit):
    assert cli("init", "bench.toml", "--kit", kit)[0] == 0
    assert cli(*RUN, "--dry-run")[0] == 0
    result = result_of("run")
    assert result["findings"] == []
    assert result["against_truth"]["phase_rms_deg"] < 2.5
    assert cli("verify", "run")[0] == 0


def started_again(bench):
    """As an operator does for chips that only their own software can start. Gives how many needed it."""
    cold = [chip for chip in bench.mocks.board.chips.values() if getattr(chip, "needs_starting", False)]
    for chip in cold:
        chip.start()
    return len(cold)


@pytest.mark.parametrize("kit", ["sivers60", "adar3000"])
def test_a_kit_that_loses_power_stops_the_run_until_it_is_started_again(cli, kit):
    config = kit_bench(kit, snr_db=120)
    two = config.array.model_copy(update={"map": tuple(Place(chip=0, channel=n) for n in (0, 1)), "phase_bits": 3})
    with served("bench.toml", config.model_copy(update={"array": two})) as bench:
        bench.mocks.meter_faults.at = {30: "power_loss"}
        for words in (RUN, ("resume", "run")):
            code, _, err = cli(*words)
            assert (code, "software" in " ".join(err.split())) == (3, True), err
            assert_safe(bench)
        assert started_again(bench) == 1
        assert cli("resume", "run", "--no-report")[0] == 0
    assert accuracy(table_of("run"), bench.world.truth).phase_max_deg < 1e-3


def soaked(name, seed):
    """One run through faults and kills. Gives its errors in units of its own error bars, and the operator's starts."""
    rng, keys = random.Random(seed), {"seed": seed, "snr_db": 40, "fault_rate": 0.01}
    with served("bench.toml", kit_bench(name, **keys) if name in KITS else quick_bench(**keys)) as bench:
        words, saved, starts = ("run", "bench.toml", "--out", "run"), b"", 0
        readings = 3 * bench.world.truth.size + 14
        tries = [*sorted(rng.sample(range(1, readings), rng.randrange(3))), *[None] * 4]
        while tries:
            process = spawn(*words)
            if kill_at := tries.pop(0):
                until_saved(kill_at, process)
                process.kill()
            process.join(120)
            assert process.exitcode in (0, 3, -signal.SIGKILL)
            assert journal().startswith(saved)
            words, saved = ("resume", "run"), journal()[: journal().rfind(b"\n") + 1]
            if process.exitcode == 0:
                break
            if started_again(bench):  # a stop that labcal could not have avoided costs no try
                starts, tries = starts + 1, [*tries, None]
        assert process.exitcode == 0, result_of("run")["message"]
        assert_safe(bench)
        assert not any(getattr(chip, "harm", ()) for chip in bench.mocks.board.chips.values())
    ratio, sigmas = table_of("run") / bench.world.truth, columns_of("run")
    gain_db, phase_deg = 20 * np.log10(abs(ratio)), np.angle(ratio / ratio.mean(), deg=True)
    scores = (gain_db - gain_db.mean()) / sigmas["gain_sigma_db"], phase_deg / sigmas["relative_phase_sigma_deg"]
    return scores, starts


def soak_batches():
    """Each is a bench's name and its seeds. With nothing asked for, the benches share what 20 small runs would cost."""
    named, runs = os.environ.get("LABCAL_SOAK_KITS"), os.environ.get("LABCAL_SOAK_RUNS")
    if not (named or runs):
        return [("adar1000", range(6)), *((kit, range(seed, seed + 1)) for seed, kit in enumerate(KITS))]
    names = ("adar1000", *KITS) if named == "all" else (named or "adar1000").split(",")
    assert set(names) <= {"adar1000", *KITS}, f"LABCAL_SOAK_KITS takes all, or some of adar1000, {', '.join(KITS)}"
    return [(name, range(first, first + 10)) for name in names for first in range(0, int(runs or 20), 10)]


@posix
@pytest.mark.slow
@pytest.mark.parametrize(("name", "seeds"), soak_batches(), ids=lambda each: str(getattr(each, "start", each)))
def test_soak(cli, name, seeds):
    """Ten runs of 32 states show their error bars' size to within about 7 %, and fewer states less closely."""
    runs = []
    for seed in seeds:
        Path(str(seed)).mkdir()
        with chdir(str(seed)):
            runs.append(soaked(name, seed))
    scores, starts = map(np.array, zip(*runs, strict=True))
    rms = np.sqrt(np.mean(np.square(scores), axis=(0, 2, 3)))
    print("SOAK", name, seeds, rms, np.abs(scores).max(), "started again", starts.sum())
    assert np.abs(scores).max() < 6
    assert rms == pytest.approx([1, 1], abs=0.3 * max(320 / scores[:, 0].size, 1) ** 0.5)
