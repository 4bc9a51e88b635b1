"""The paper's figures, from many seeded arrays."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from labcal.core.errors import InputError, UndeterminedError
from labcal.studies import trials

__all__ = ["Row", "run_study"]

Row = dict[str, Any]
_CHUNK = 25
_METRICS = ("phase_avg_deg", "phase_max_deg", "gain_avg_db", "gain_max_db", "mirrored")


def _means(samples: np.ndarray) -> Iterator[Row]:
    yield dict(zip(_METRICS, samples.mean(axis=0).tolist(), strict=False))


def _percentiles(samples: np.ndarray) -> Iterator[Row]:
    for percentile, level in enumerate(np.percentile(samples, range(1, 101)).tolist(), start=1):
        yield {"percentile": percentile, "eirp_db": level}


def _against_readings(samples: np.ndarray) -> Iterator[Row]:
    for point in samples.mean(axis=0).tolist():
        yield dict(zip(("readings", "phase_rms_deg", "gain_rms_db", "held_by_95_percent"), point, strict=True))


@dataclass(frozen=True)
class _Study:
    trial: Callable[[int, float], trials.Trial]
    snrs_db: tuple[float, ...]
    summary: Callable[[np.ndarray], Iterator[Row]]


_STUDIES = {
    "accuracy": _Study(trials.accuracy_trial, (10, 15, 20, 30, 40), _means),
    "rev": _Study(trials.rev_trial, (20, 30, 40), _means),
    "readings": _Study(trials.readings_trial, (20, 30), _against_readings),
    "coverage": _Study(trials.coverage_trial, (20, 30), _percentiles),
}


def _chunk(name: str, snr_db: float, seeds: range) -> list[trials.Trial]:
    done = []
    with threadpool_limits(1):  # the workers fill the cores, and sums then add up in the same order everywhere
        for seed in seeds:
            try:
                done.append(_STUDIES[name].trial(seed, snr_db))
            except UndeterminedError:
                continue  # shows in the count of arrays
    return done


def run_study(name: str, *, arrays: int | None = None, seed: int = 0, executor: Executor | None = None) -> list[Row]:
    """Rows by SNR and method. Each array has its own seed, so the numbers do not depend on the executor."""
    arrays = (100 if name == "readings" else 1000) if arrays is None else arrays
    if name not in _STUDIES or arrays < 1 or seed < 0:
        raise InputError(f"Choose a study from {', '.join(_STUDIES)}, one array or more, and a seed from 0 up.")
    study, seeds = _STUDIES[name], range(seed * arrays, (seed + 1) * arrays)
    jobs = list(product([name], study.snrs_db, (seeds[at : at + _CHUNK] for at in range(0, arrays, _CHUNK))))
    chunks = list((executor.map if executor else map)(_chunk, *zip(*jobs, strict=True)))
    rows = []
    for snr_db in study.snrs_db:
        done = [trial for job, chunk in zip(jobs, chunks, strict=True) if job[1] == snr_db for trial in chunk]
        for method in done[0] if done else ():
            head = {"snr_db": snr_db, "method": method, "arrays": len(done)}
            rows += [head | row for row in study.summary(np.array([trial[method] for trial in done]))]
    return rows
