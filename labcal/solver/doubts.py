"""Which readings are worth taking again.

A reading is in doubt if it was left out, if its residual is large, or if its state lies far from that element's
other codes. The last matters because a reading of high leverage leaves no residual, however wrong it is.

    score = max(|r| / √(1 - h), |x - expected| / width)

    r, h        the reading's residual in sigmas, and its leverage
    x, width    its oddest state, and how far such states usually lie from what their fellows suggest
"""

import numpy as np

from labcal.core.numeric import Bools, Ints
from labcal.solver.circles import SELDOM_READ
from labcal.solver.estimate import Estimate
from labcal.solver.learning.outliers import CONFIRMING_TRIES
from labcal.solver.point import Fit
from labcal.solver.reseating import expected_from_neighbours

__all__ = ["doubtful_rows"]

_SURPRISING = 3.3
"""Standard deviations: one healthy reading in a thousand."""
_SURPRISING_AFTER_A_GLITCH = 2.8
"""Two glitches on one state can agree with each other, so a bench that has shown one is trusted less."""
_VERY_ODD = 4.5
"""Standard deviations from its fellows. Such a state could fail its unit, so each of its readings is confirmed."""
_UNCHECKED = 0.75
"""The leverage above which other readings hardly check this one."""
_FIRST = 100
"""Added to a score, it puts a reading ahead of any that is merely surprising."""
_MOST_TRIES = CONFIRMING_TRIES + 1
"""Enough to confirm a setting although one of its readings was a glitch."""


def doubtful_rows(found: Fit, estimate: Estimate, doubtful: Bools, live: Bools) -> Ints:
    """Worst first. Two readings of a setting that are both used settle it."""
    log, used, table = estimate.log, found.point.used, found.point.table
    copies, tries = (np.bincount(log.setting, each)[log.setting] for each in (used, None))
    score, unchecked = np.abs(found.studentised) * used, found.system.leverage > _UNCHECKED
    if table.is_free:
        own = (log.reads <= SELDOM_READ) & np.repeat(live, log.codes)
        expected, spread = expected_from_neighbours(log, estimate.states)
        oddness = own * np.abs(estimate.states - expected) / np.hypot(spread, np.sqrt(estimate.variance / 2))
        odd = np.zeros(len(log))
        np.maximum.at(odd, log.row, oddness[log.on.indices])
        score = np.maximum(score, odd * (unchecked | (odd > _VERY_ODD) | ~used.all()))
        hurt = own & (log.on.T @ ~used > 0)
        score[(log.on @ doubtful > 0) | (unchecked & (log.on @ hurt > 0))] += _FIRST
    score[~used & (copies == 0)] += 2 * _FIRST
    surprising = _SURPRISING_AFTER_A_GLITCH if table.is_free and not used.all() else _SURPRISING
    rows = np.flatnonzero((score > surprising) & (copies < 2) & (tries < _MOST_TRIES))
    return rows[np.argsort(-score[rows], kind="stable")]
