"""The valleys of the structured table's cost, for a log whose singles and pairs do not settle which is right.

Each answer of the search on the ramp is followed to its bottom, all under the same variances. Two are compared by

    cost + ln det(covariance of the readings)

which is minus twice the log of their evidence. The noise is held high for this, so that the small traps of single
states do not make a whole valley look worse than it is.
"""

from dataclasses import replace

import numpy as np

from labcal.core.prior import Prior
from labcal.model.log import Log
from labcal.model.structured import StructuredTable
from labcal.solver.algebra.grouped import Grouped
from labcal.solver.findings.misfit import misfit_of
from labcal.solver.fit import ROUGH, descend, fit, softened
from labcal.solver.point import Fit, Point
from labcal.solver.ramp_search import SAME, distance, searched_offsets
from labcal.solver.starts import on_the_ramp, structured_start

__all__ = ["deepest_valleys"]

_STARTS = 256
"""Eight elements have at most 2^8 ways to change places with the rest."""
_SAMPLE, _SAMPLE_FOR_EACH_ELEMENT = 600, 12
"""Readings. That many fix the offsets well, and each step's cost grows with their cube."""
_TIE = 16.0
"""A table that fits worse by more has odds of 1 in 3000, which allows for there being a few dozen."""
_TIE_IF_UNSOUND, _FAR_FROM_THE_RAMP = 0.7, 0.25
"""For each reading, which is twice the cost; and an rms deviation of 14 degrees and 2 dB, past any working shifter."""
_WORTH_FOLLOWING = 5.0
"""Times the best cost on the ramp. Errors of single codes can make the right answer look that much worse there."""
_ROUNDS, _STEPS = 10, 12
"""Enough to rank valleys. The best is fitted in full afterwards."""
_COARSER = 30
"""Each descent begins with this many times the noise, where the valley is smooth."""
_NOISY = 0.02
"""17 dB SNR. So much noise may be the misfit of a wrong valley."""
_TRIES = 3
"""The variances are learnt in the best valley, which may change once they have been."""


def _deviance(found: Fit) -> float:
    assert isinstance(found.system, Grouped)
    return found.point.cost + found.system.volume


def _bottom(learnt: Point, other: Point) -> Fit:
    """Of the other valley, under the variances that have been learnt."""
    table, states = learnt.table, other.table
    assert isinstance(table, StructuredTable) and isinstance(states, StructuredTable)
    moved = replace(states.with_jumps(0 * states.jump_variance), own=table.own, shared=table.shared, odd=0 * states.odd)
    start = softened(replace(other, table=moved, noise=learnt.noise, used=learnt.used))
    coarse = descend(replace(start, noise=start.noise.scaled(_COARSER)), _STEPS, ROUGH)
    return descend(replace(coarse.point, noise=start.noise), _STEPS)


def _starts(log: Log, prior: Prior) -> list[Point]:
    """The best answer's mirror images, forwards and backwards, are the commonest twins, so they are always tried."""
    answers = searched_offsets(log, [], _STARTS)
    answers += [answers[0].conj(), answers[0][::-1].conj()]
    ramps = sorted((on_the_ramp(log, each) for each in answers), key=lambda each: each.cost)
    starts: list[Point] = []
    for ramp in (each for each in ramps if each.cost <= _WORTH_FOLLOWING * ramps[0].cost):
        if all(distance(ramp.table.states, each.table.states) > SAME for each in starts):
            starts.append(structured_start(ramp, prior))
    return starts


def deepest_valleys(log: Log, prior: Prior) -> tuple[Point, list[Point]]:
    """The best, and any that fit about as well. A long log is judged by a sample, which errs on the safe side."""
    sample = max(_SAMPLE, _SAMPLE_FOR_EACH_ELEMENT * log.elements)
    points = _starts(log.only(np.random.default_rng(0).permutation(len(log)) < sample), prior)
    for _ in range(_TRIES):
        learnt = fit(points[0], _ROUNDS)
        valleys = [_bottom(learnt.point, each) for each in (learnt.point, *points[1:])]
        ranked = sorted(valleys, key=_deviance)
        points = [each.point for each in ranked]
        if ranked[0] is valleys[0]:
            break
    tie = _TIE + _TIE_IF_UNSOUND * learnt.surplus * _is_unsound(learnt)
    return points[0], [each.point for each in ranked[1:] if _deviance(each) < _deviance(ranked[0]) + tie]


def _is_unsound(best: Fit) -> bool:
    """A table that misfits, or that lies far from the ramp, is in a wrong valley as likely as not."""
    table, misfit = best.point.table, misfit_of(best)
    assert isinstance(table, StructuredTable)
    far = np.mean(table.own_widths**2 + table.shared_widths**2) > _FAR_FROM_THE_RAMP**2
    return bool(far or best.point.noise.field > _NOISY or (misfit and misfit.is_beyond_doubt))
