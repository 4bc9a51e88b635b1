"""Which readings to leave out.

A reading is an outlier if its studentised residual stands out from the median of all of them, by more than any of
that many normal values would but rarely. One bad reading disturbs the others that share its states, so only the worst
go in each round, and any that fit after all come back.

    out if  |t| > z·1.4826·median |t|        t = r / √(1 - h)

    r, h    a reading's residual in standard deviations, and its leverage
    z       what the largest of M normal values exceeds at the rate of false alarms, for M readings
"""

import numpy as np
from scipy import special

from labcal.core.numeric import TINY, Bools, Floats
from labcal.model.structured import StructuredTable
from labcal.solver.circles import SELDOM_READ
from labcal.solver.point import Fit

__all__ = ["CONFIRMING_TRIES", "readmitted", "worst_left_out"]

_FALSE_ALARMS_PER_RUN = 0.001
_MEDIAN_TO_SIGMA = 1.4826
_ROUNDING = 1e-6
"""Of one element's power: a smaller residual is no outlier, however quiet the rest."""
_LEAST_FREEDOM = 6
"""With less, the median says too little of the noise."""
_LEAST_USUAL, _THIN = 1.2, 0.25
"""Where the freedom is below the second share of the readings, the structured fit's curvature gives the residuals
long tails. Their scale is then taken to be at least the first."""
_LONG_TAILS, _ON_TRIAL = 1.2, 3.0
"""Several glitches inflate the noise enough to hide each other. So if the rms residual is this many times what the
median suggests, readings go at that many standard deviations, and must earn their way back."""
_LEAST_USED = 0.75
"""If more readings than that misfit, it is the model that is wrong."""
_NEARLY_WORST = 0.5
"""Of the worst residual. Smaller ones may be its doing, and wait for the next round."""
CONFIRMING_TRIES = 3
"""A setting that reads alike this often is no glitch, however surprising."""
_MOST_EXPLAINED = 0.99
"""Of the cost. Residuals that share a state count twice in their sum, which must not take the whole."""


def _limit(found: Fit) -> float:
    """In standard deviations, which are themselves estimated."""
    return float(-special.stdtrit(max(found.freedom, 1), _FALSE_ALARMS_PER_RUN / 2 / len(found.room)))


def _first_limit(found: Fit, sizes: Floats, *, on_trial: bool) -> float:
    usual, rare = _MEDIAN_TO_SIGMA * float(np.median(sizes)), -special.ndtri(_FALSE_ALARMS_PER_RUN / 2 / len(sizes))
    if isinstance(found.point.table, StructuredTable) and found.freedom < _THIN * len(found.room):
        return float(rare * max(usual, _LEAST_USUAL))
    return float(usual * (_ON_TRIAL if on_trial and np.sqrt(np.mean(sizes**2)) > _LONG_TAILS * usual else rare))


def _beyond_suspicion(found: Fit) -> Bools:
    """Those within rounding, and those whose repeats are all off by at least half as much, the same way."""
    point, setting = found.point, found.point.log.setting
    lowest, highest = np.full((2, setting.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(lowest, setting, point.residual)
    np.maximum.at(highest, setting, point.residual)
    alike = (lowest > highest / 2) | (highest < lowest / 2)
    confirmed = alike & (np.bincount(setting) >= CONFIRMING_TRIES)
    return np.asarray(confirmed[setting] | (np.abs(point.residual * point.spread) <= _ROUNDING))


def _one_for_each_state(found: Fit, size: Floats, suspects: Bools) -> list[int]:
    """Worst first. A state that is seldom read cannot show which of two of its readings is bad."""
    log, rows, hurt = found.point.log, [], set[int]()
    for row in np.flatnonzero(suspects)[np.argsort(-size[suspects], kind="stable")].tolist():
        states = log.on.indices[log.on.indptr[row] : log.on.indptr[row + 1]]
        seldom = set(states[log.reads[states] <= SELDOM_READ].tolist()) or {-1}
        if not seldom & hurt:
            rows.append(row)
            hurt |= seldom
    return rows


def worst_left_out(found: Fit, cleared: Bools, *, on_trial: bool) -> tuple[Bools, float]:
    """The readings to use, and the gain in twice the log likelihood; 0 if none is to go. The `cleared` stay.

    Readings go `on_trial` only once the table's variances have settled, since an odd element gives long tails too.
    """
    point = found.point
    size = np.abs(found.studentised) * point.used
    if found.freedom < _LEAST_FREEDOM or point.used.mean() < _LEAST_USED or not size.any():
        return point.used, 0.0
    limit = _first_limit(found, size[size > 0], on_trial=on_trial)
    size *= ~_beyond_suspicion(found) & ~cleared
    if not (rows := _one_for_each_state(found, size, size > max(limit, _NEARLY_WORST * size.max()))):
        return point.used, 0.0
    used = point.used.copy()
    used[rows] = False
    explained = min(float(np.sum(size[rows] ** 2)) / (point.cost + TINY), _MOST_EXPLAINED)
    return used, -found.surplus * float(np.log1p(-explained))


def readmitted(found: Fit) -> Bools:
    if found.point.used.all():
        return found.point.used
    fits = np.abs(found.studentised) < _limit(found) * np.sqrt(found.scatter)
    return np.asarray(found.point.used | fits | _beyond_suspicion(found))
