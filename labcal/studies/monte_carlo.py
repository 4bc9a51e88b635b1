"""Figures from many seeded arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from labcal.core.arguments import as_path, is_whole, require
from labcal.core.errors import InputError, UndeterminedError
from labcal.studies import gains, logs, phaser, rough, trials

__all__ = ["Row", "run_study"]

Row = dict[str, Any]
_CHUNKS = 40
"""For each case, to be shared among the workers."""
_METRICS = ("phase_avg_deg", "phase_max_deg", "gain_avg_db", "gain_max_db", "mirrored")


def _means(samples: np.ndarray, names: Sequence[str] = _METRICS) -> Iterator[Row]:
    yield dict(zip(names, samples.mean(axis=0).tolist(), strict=False))


def _worst_of_logs(samples: np.ndarray) -> Iterator[Row]:
    refused, error_deg, times_claimed = samples.T
    solved = {"phase_rms_deg": error_deg[refused == 0], "times_claimed": times_claimed[refused == 0]}
    yield {"refused": int(refused.sum())} | {f"worst_{key}": float(each.max(initial=0)) for key, each in solved.items()}


def _percentiles(samples: np.ndarray) -> Iterator[Row]:
    for percentile, level in enumerate(np.percentile(samples, range(1, 101)).tolist(), start=1):
        yield {"percentile": percentile, "eirp_db": level}


def _against_readings(samples: np.ndarray) -> Iterator[Row]:
    for point in samples.mean(axis=0).tolist():
        yield dict(zip(("readings", "phase_rms_deg", "gain_rms_db", "held_by_95_percent"), point, strict=True))


@dataclass(frozen=True)
class _Study:
    trial: Callable[..., trials.Trial]
    """It takes a seed, and a case's keys."""
    cases: Sequence[Row]
    summary: Callable[[np.ndarray], Iterator[Row]]
    arrays: int = 1000
    share_of_arrays: Callable[[Row], float] = lambda case: 1
    takes_a_table: bool = False


def _at(*snrs_db: float) -> list[Row]:
    return [{"snr_db": snr_db} for snr_db in snrs_db]


_STUDIES = {
    "accuracy": _Study(trials.accuracy_trial, _at(10, 15, 20, 30, 40), _means),
    "rev": _Study(trials.rev_trial, _at(20, 30, 40), _means),
    "readings": _Study(trials.readings_trial, _at(20, 30), _against_readings, 100),
    "coverage": _Study(trials.coverage_trial, _at(20, 30), _percentiles),
    "rough": _Study(rough.rough_trial, rough.CASES, partial(_means, names=rough.METRICS), 50, rough.share_of_arrays),
    "logs": _Study(logs.log_trial, [{"pattern": name} for name in logs.PATTERNS], _worst_of_logs, 20),
    "gains": _Study(gains.gain_trial, gains.CASES, gains.summary, 20, gains.share_of_arrays, takes_a_table=True),
    "phaser": _Study(phaser.phaser_trial, phaser.CASES, phaser.summary, 50, phaser.share_of_arrays),
}


def _chunk(name: str, case: Row, seeds: range, given: Row) -> list[trials.Trial]:
    done = []
    with threadpool_limits(1):  # the workers fill the cores, and sums then add up in the same order everywhere
        for seed in seeds:
            try:
                done.append(_STUDIES[name].trial(seed, **case, **given))
            except UndeterminedError:
                continue  # shows in the count of arrays
    return done


def run_study(
    name: str,
    *,
    arrays: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    table: str | Path | None = None,
) -> list[Row]:
    """Rows by case and method. Each array has its own seed, so the numbers do not depend on the executor.

    `table` is a measured chip with gain codes, for the study of those.
    """
    require(isinstance(name, str), "run_study(): name", name, "a study's name")
    require(arrays is None or is_whole(arrays), "run_study(): arrays", arrays, "a whole number, or None")
    require(is_whole(seed), "run_study(): seed", seed, "a whole number")
    if name not in _STUDIES or (arrays is not None and arrays < 1) or seed < 0:
        raise InputError(f"Choose a study from {', '.join(_STUDIES)}, one array or more, and a seed from 0 up.")
    study, jobs = _STUDIES[name], []
    if table is not None and not study.takes_a_table:
        raise InputError(f"The {name} study takes no measured table. Leave it out.")
    given = {} if table is None else {"table": as_path("run_study(): table", table).absolute()}
    arrays = arrays or study.arrays
    for case in study.cases:
        seeds = range(seed * arrays, seed * arrays + math.ceil(arrays * study.share_of_arrays(case)))
        step = math.ceil(len(seeds) / _CHUNKS)
        jobs += [(name, case, seeds[at : at + step], given) for at in range(0, len(seeds), step)]
    chunks = list((executor.map if executor else map)(_chunk, *zip(*jobs, strict=True)))
    rows = []
    for case in study.cases:
        done = [trial for job, chunk in zip(jobs, chunks, strict=True) if job[1] == case for trial in chunk]
        for method in done[0] if done else ():
            head = case | {"method": method, "arrays": len(done)}
            rows += [head | row for row in study.summary(np.array([trial[method] for trial in done]))]
    return rows
