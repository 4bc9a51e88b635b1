"""How far the shifters depart from the ramp: the variances of the structured table.

Take a harmonic whose amplitude, over its prior width, comes out as a, and of which the readings have seen the share σ.
The evidence's slope against its log variance is (a² - σ) / 2. Summed over a band, or over an element, that gives one
Newton step in each round.
"""

from dataclasses import replace

import numpy as np

from labcal.core.numeric import Floats
from labcal.model.structured import BANDS, StructuredTable, bands
from labcal.solver.algebra.grouped import Grouped
from labcal.solver.point import Fit

__all__ = ["learn_spread", "with_doubt"]

_SHARED_CURVATURE = 0.65
"""σ² alone omits what harmonics share, and steps then overshoot. With this share of σ as a floor, they did not."""
_CAUTION, _MOST_STEP = 0.8, 1.5
"""All variances move at once, so each takes only most of its step, and at most this many nepers."""
_LOWEST, _HIGHEST = -25, 6
"""Log variances beyond these cost digits and say nothing more."""
_ODD_SIGMAS = 4.0
"""An element gets a variance of its own when its slope stands this far out, and by as much again."""
_STAYS_ODD, _ODD_WIDTH, _MOST_ODD = 0.7, 4.0, 12.0
"""In nepers: it keeps that while it is twice the others'; the width of its prior; and its limit."""
_MOST_DOUBT = 0.35
"""In nepers. With this, 95 % intervals held 95 % of the time in simulation with a fifth of the paper's readings."""


def _curvature(seen: Floats) -> Floats:
    return np.maximum(seen**2, _SHARED_CURVATURE * seen)


def _newton_step(excess: Floats, curvature: Floats, away: Floats, width: float) -> Floats:
    """`excess` and `curvature` are twice the evidence's. The log variances lie `away` from a prior of that `width`."""
    step = (excess / 2 - away / width**2) / (curvature / 2 + 1 / width**2)
    return np.asarray(np.clip(_CAUTION * step, -_MOST_STEP, _MOST_STEP))


def _grouped(found: Fit) -> Grouped:
    assert isinstance(found.system, Grouped)
    return found.system


def learn_spread(found: Fit, table: StructuredTable) -> tuple[StructuredTable, float]:
    """Also returns the largest step. The shared variance counts for half, since it matters less."""
    system, prior, in_band = _grouped(found), table.prior, np.eye(BANDS)[bands(len(table.ramp))]
    own_seen, shared_seen = system.seen
    excess, curvature = system.own**2 - own_seen, _curvature(own_seen)
    own = _newton_step(
        excess.sum(axis=0) @ in_band, curvature.sum(axis=0) @ in_band, table.own - prior.own, prior.width
    )
    shared = _newton_step(
        (system.shared**2 - shared_seen) @ in_band,
        _curvature(shared_seen) @ in_band,
        table.shared - prior.shared,
        prior.width,
    )
    each, known = excess.sum(axis=(1, 2)), curvature.sum(axis=(1, 2))
    stands_out = each - np.median(each).clip(0) > _ODD_SIGMAS * (np.sqrt(2 * known) + 1)
    odd = (table.odd + _newton_step(each, known, table.odd, _ODD_WIDTH)) * ((table.odd > _STAYS_ODD) | stands_out)
    learnt = replace(
        table,
        own=(table.own + own).clip(_LOWEST, _HIGHEST),
        shared=(table.shared + shared).clip(_LOWEST, _HIGHEST),
        odd=odd.clip(0, _MOST_ODD),
    )
    return learnt, float(max(abs(learnt.own - table.own).max(), abs(learnt.shared - table.shared).max() / 2))


def with_doubt(found: Fit, table: StructuredTable) -> StructuredTable:
    """A variance that the readings barely show may well be larger than its best guess, and the error bars with it."""
    information = (_grouped(found).seen[0] ** 2).sum(axis=0) @ np.eye(BANDS)[bands(len(table.ramp))] / 2
    return replace(table, own=table.own + np.minimum((information + table.prior.width**-2) ** -0.5, _MOST_DOUBT))
