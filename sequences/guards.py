"""Guards: all-off readings for leakage, re-reads of a reference for drift, and retakes of doubtful readings."""

from collections.abc import Callable, Sequence

import numpy as np

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Bools
from labcal.core.reading import OFF_STEP, REFERENCE_STEP, RETAKE_STEP, Reading
from labcal.core.setting import OFF
from labcal.sequences.plan import Plan, Request
from labcal.solver.estimate import Estimate, expected_from_neighbours
from labcal.solver.unit_findings import live_elements

__all__ = ["allowance", "before_batch", "retakes", "watch_count", "watched"]

_ROUNDS = 5
_VERY_ODD = 4.5
"""Standard deviations from its neighbours. Such a state could fail its unit, so each of its readings is confirmed."""
_BATCH_FOR_A_REFERENCE, _BATCH_FOR_ALL_OFF = 6, 40
"""Smaller batches go without that guard, which keeps guards near a sixth of the readings at most."""


def allowance(readings: int) -> int:
    """The most that guards add to a plan of this length on a healthy bench."""
    return max(16, readings * 15 // 100)


def _counts(readings: int) -> tuple[int, int]:
    return min(3 + readings // 300, 16), min(7 + readings // 60, 200)


def watch_count(readings: int) -> int:
    return sum(_counts(readings))


def watched(plan: Plan[None], readings: int) -> Plan[None]:
    """Spread all-off readings and re-reads through a plan of about this length, more densely early on."""
    offs, references = _counts(readings)
    due = [(round(readings * (n + 1) / offs), OFF_STEP) for n in range(offs)]
    due += [(round(readings * (4 ** ((n + 1) / references) - 1) / 3), REFERENCE_STEP) for n in range(references)]
    due.sort(reverse=True)
    reference, reference_w, done = OFF, 0.0, 0
    item = next(plan, None)
    while item is not None:
        power_w = yield item
        if isinstance(item, Request):
            done += 1
            if reference == OFF or power_w > 8 * reference_w:  # the first, unless that was dead or weak
                reference, reference_w = item.setting, power_w
        while due and due[-1][0] <= done:
            step = due.pop()[1]
            yield Request(OFF if step == OFF_STEP else reference, step)
        try:
            item = plan.send(power_w)
        except StopIteration:
            return


def before_batch(log: Sequence[Reading], used: Bools, batch: int) -> list[Request]:
    """For a plan that reads in batches: a retake of each reading that the fit left out, a re-read and an all-off."""
    retaken = {reading.setting for reading in log if reading.step == RETAKE_STEP}
    bad = dict.fromkeys(log[row].setting for row in np.flatnonzero(~used).tolist() if log[row].setting not in retaken)
    requests = [Request(setting, RETAKE_STEP, replay=False) for setting in bad]
    if batch >= _BATCH_FOR_A_REFERENCE:
        reference = next(reading.setting for reading in log if reading.step == REFERENCE_STEP)
        requests.append(Request(reference, REFERENCE_STEP, replay=False))
    if batch >= _BATCH_FOR_ALL_OFF:
        requests.append(Request(OFF, OFF_STEP, replay=False))
    return requests


def retakes(log: Sequence[Reading], fit: Callable[[], Estimate], spare: int, most: int) -> Plan[None]:
    """Read again what is in doubt: `spare` readings at most, or `most` once a reading has proved bad.

    This goes by the log alone, so a resumed run carries on from whatever was saved.
    """
    for _ in range(_ROUNDS):
        try:
            estimate = fit()
        except UndeterminedError:
            return
        taken = sum(reading.step == RETAKE_STEP for reading in log)
        room = (spare if estimate.used.all() else most) - taken
        settings = list(dict.fromkeys(log[row].setting for row in _doubtful_rows(estimate)))[: max(room, 0)]
        if not settings:
            return
        for setting in settings:
            yield Request(setting, RETAKE_STEP, replay=False)


def _doubtful_rows(estimate: Estimate) -> np.ndarray:
    """Worst first. Two readings of a setting that agree settle it."""
    problem, on = estimate.problem, estimate.problem.on
    copies = np.bincount(problem.setting, estimate.used)[problem.setting]
    tries = np.bincount(problem.setting)[problem.setting]
    reads = np.bincount(on.indices, minlength=problem.states)
    own = (reads <= 12) & np.repeat(live_elements(estimate), problem.codes)  # not a reference
    expected, spread = expected_from_neighbours(problem, estimate.response)
    oddness = own * np.abs(estimate.response - expected) / np.hypot(spread, np.sqrt(estimate.variance / 2))
    hurt = own & (on.T @ ~estimate.used > 0)
    # A reading of high leverage leaves no residual, so only its state's oddness can betray it.
    odd = on @ oddness
    score = np.maximum(np.abs(estimate.studentised), odd * ((estimate.leverage > 0.75) | (odd > _VERY_ODD)))
    score[(on @ estimate.doubtful > 0) | ((on @ hurt > 0) & (estimate.leverage > 0.75))] += 100
    score[~estimate.used & (tries == 1)] += 100
    rows = np.flatnonzero((score > 3.3) & (copies < 2) & (tries < 4) & (problem.count_on > 0))
    return rows[np.argsort(-score[rows], kind="stable")]
