"""A fit that has one state in the wrong place, with all the others bent to suit it.

A pair that nearly cancels puts its state on a small circle, and the fit may settle on the wrong side of that. Moving
that state alone gains nothing, since the others have taken up its error. So suspect states are moved, everything is
fitted again, and the better fit is kept. A long log is not tried so, since each of its fits is slow.

In a free table, all states near a null go to the far side of their circles, and the costs are compared. In a structured
one, the oddest go to where their fellows suggest, and one that has lost a reading goes to its mirror image. Its
variances then change too, so fits are ranked by minus twice the log of their evidence:

    deviance = cost + ln det W⁻¹ + Σ ln v + GLITCH·(readings left out) + price·(jumps)

    W   as in `algebra/system.py`
    v   each reading's variance
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from labcal.core.numeric import Complexes, Ints
from labcal.model.structured import StructuredTable
from labcal.solver.circles import GLITCH, Circles
from labcal.solver.findings.misfit import is_refuted_by_repeats
from labcal.solver.fit import descend_reseating, softened
from labcal.solver.learning.jumps import price_of_a_jump
from labcal.solver.point import Fit, Point
from labcal.solver.reseating import expected_from_neighbours

__all__ = ["deviance", "with_nulls_retried", "with_odd_states_retried"]

_ODD, _ODD_IF_SUSPECT = 4.0, 2.5
"""Usual distances from its fellows. A sound state lies that far out once in 3000, and once in 23. The second serves
where repeats hint at a misfit, since a trap also makes the usual distance larger."""
_LEAST_TRAP = 0.05
"""Of its element's size. On a smooth shifter a state can be odd and yet so near that no barrier lies between."""
_MOST_TRIED = 2
"""States. Each costs a whole fit, and a run seldom has two traps."""
_BETTER = 2.0
"""In the cost. A smaller gain may be no more than a descent that was followed further."""


def with_nulls_retried(found: Fit, fit_from: Callable[[Point], Fit]) -> Fit:
    circles = Circles.of(found).near_a_null()
    if not len(circles.states):
        return found
    other = descend_reseating(circles.moved(np.arange(len(circles.states)), circles.opposite()))
    return fit_from(other.point) if other.point.cost < found.point.cost - _BETTER * found.scatter else found


def deviance(found: Fit) -> float:
    point, table = found.point, found.point.table
    excuses = GLITCH * (~point.used).sum()
    if isinstance(table, StructuredTable):
        excuses += price_of_a_jump(table) * table.jump_chance.sum()
    return float(point.cost + found.system.volume + 2 * np.log(point.spread).sum() + excuses)


def _odd_states(found: Fit) -> tuple[Ints, Complexes]:
    """Oddest first, and where each is expected. An element that is odd as a whole suggests no place."""
    log, table = found.point.log, found.point.table
    assert isinstance(table, StructuredTable)
    expected, width = expected_from_neighbours(log, table.states)
    is_apart = np.abs(table.table - expected.reshape(table.table.shape)) > _LEAST_TRAP * table.size[:, None]
    oddness = np.where((is_apart & (table.odd == 0)[:, None]).ravel(), np.abs(table.states - expected) / width, 0)
    states = np.argsort(-oddness, kind="stable")[:_MOST_TRIED]
    states = states[oddness[states] > (_ODD_IF_SUSPECT if is_refuted_by_repeats(found) else _ODD)]
    return states, expected[states]


def _mirrored_for_a_lost_reading(found: Fit) -> tuple[Ints, Complexes]:
    """Of the states in readings that are left out unconfirmed: the one whose mirror image best suits all its own."""
    circles = Circles.of(found, found.point.log.on.T @ found.point.unsettled > 0)
    places, cost = circles.settle(circles.mirrored(circles.now, circles.used), circles.real)
    best = np.argsort(cost - circles.cost_now(), kind="stable")[:1]
    return circles.states[best], places[best]


def _put_back(point: Point, state: int, place: complex) -> Point:
    """With no jump, and with every reading, since the trap may be all that was wrong with those left out."""
    table = point.table
    assert isinstance(table, StructuredTable)
    this = np.arange(len(table.states)) == state
    table = replace(table, states=np.where(this, place, table.states))
    table = table.with_jumps(np.where(this, 0, table.jump_variance))
    return softened(replace(point, table=table, used=np.ones(len(point.log), bool)))


def with_odd_states_retried(found: Fit, fit_from: Callable[[Point], Fit]) -> Fit:
    for suspects in (_odd_states, _mirrored_for_a_lost_reading):
        for state, place in zip(*suspects(found), strict=True):
            found = min(found, fit_from(_put_back(found.point, state, place)), key=deviance)
    return found
