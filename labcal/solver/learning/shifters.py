"""How far the shifters depart from the ramp: the variances of the structured table, for each band and each element."""

from dataclasses import replace

import numpy as np

from labcal.model.structured import BANDS, StructuredTable, bands
from labcal.solver.algebra.grouped import Grouped
from labcal.solver.learning.variances import HIGHEST, LOWEST, curvature_of, newton_step
from labcal.solver.point import Fit

__all__ = ["learn_spread", "with_doubt"]

_ODD_SIGMAS = 4.0
"""An element gets a variance of its own when its slope stands this far out, and by as much again."""
_STAYS_ODD, _ODD_WIDTH, _MOST_ODD = 0.7, 4.0, 12.0
"""In nepers: it keeps that while it is twice the others'; the width of its prior; and its limit."""
_MOST_DOUBT = 0.35
"""In nepers. With this, 95 % intervals held 95 % of the time in simulation with a fifth of the paper's readings."""


def _grouped(found: Fit) -> Grouped:
    assert isinstance(found.system, Grouped)
    return found.system


def learn_spread(found: Fit, table: StructuredTable) -> tuple[StructuredTable, float]:
    """Also returns the largest step. The shared variance counts for half, since it matters less."""
    system, prior, in_band = _grouped(found), table.prior, np.eye(BANDS)[bands(len(table.ramp))]
    own_seen, shared_seen = system.seen
    excess, curvature = system.own**2 - own_seen, curvature_of(own_seen)
    own = newton_step(excess.sum(axis=0) @ in_band, curvature.sum(axis=0) @ in_band, table.own - prior.own, prior.width)
    shared = newton_step(
        (system.shared**2 - shared_seen) @ in_band,
        curvature_of(shared_seen) @ in_band,
        table.shared - prior.shared,
        prior.width,
    )
    each, known = excess.sum(axis=(1, 2)), curvature.sum(axis=(1, 2))
    stands_out = each - np.median(each).clip(0) > _ODD_SIGMAS * (np.sqrt(2 * known) + 1)
    odd = (table.odd + newton_step(each, known, table.odd, _ODD_WIDTH)) * ((table.odd > _STAYS_ODD) | stands_out)
    learnt = replace(
        table,
        own=(table.own + own).clip(LOWEST, HIGHEST),
        shared=(table.shared + shared).clip(LOWEST, HIGHEST),
        odd=odd.clip(0, _MOST_ODD),
    )
    return learnt, float(max(abs(learnt.own - table.own).max(), abs(learnt.shared - table.shared).max() / 2))


def with_doubt(found: Fit, table: StructuredTable) -> StructuredTable:
    """A variance that the readings barely show may well be larger than its best guess, and the error bars with it."""
    information = (_grouped(found).seen[0] ** 2).sum(axis=0) @ np.eye(BANDS)[bands(len(table.ramp))] / 2
    return replace(table, own=table.own + np.minimum((information + table.prior.width**-2) ** -0.5, _MOST_DOUBT))
