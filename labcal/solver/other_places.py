"""Where else a state could be, beyond its error ellipse.

A place at the distance d, whose cost is higher by Δ, has odds of exp(-Δ/2) and adds its chance times d² to the
state's variance.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from labcal.core.numeric import Bools, Complexes, Floats, Ints, ideal_ramp
from labcal.solver.circles import Circles, other_culprits
from labcal.solver.point import Fit

__all__ = ["OtherPlaces", "around_nulls", "other_places"]

_TIE = 9.0
"""Two places whose costs differ by less cannot be told apart."""
_OUTVOTED = 1 / 3
"""Of a state's readings. Glitches are too rare to take so many, if that is two or more."""
_OUTSIDE = 6.0
"""A place that is less than this many variances away is within the error bars anyway."""
_PLACES_ON_A_CIRCLE, _OTHERS_MOVE = 24, 1.7
"""The second tempers costs that hold the references still, whose own errors add nearly as much as the noise."""


class OtherPlaces(NamedTuple):
    """For some states, values that explain the readings about as well as the fitted ones."""

    states: Ints
    places: Complexes
    extra_cost: Floats
    after_glitch: Bools


def _outvoted(found: Fit) -> OtherPlaces:
    """A state that has lost a good share of its readings, with no retake that fits, may be where those put it."""
    log, unsettled = found.point.log, found.point.unsettled
    lost = log.on.T @ unsettled
    circles = Circles.of(found, (lost >= 2) & (lost >= _OUTVOTED * log.reads))
    places = circles.settle(circles.now, circles.real & unsettled[circles.rows])[0]
    return OtherPlaces(circles.states, places, np.zeros(len(places)), np.ones(len(places), bool))


def other_places(found: Fit, variance: Floats) -> OtherPlaces:
    """Mirror images, and the values that blaming other readings would give, that lie outside the error bars."""
    circles = Circles.of(found)
    each, places, cost = circles.elsewhere()
    kinds = [OtherPlaces(each.states, places, cost, each.has_lost_a_reading)]
    if not found.point.used.all():
        each, _, places, cost = other_culprits(circles)
        kinds += [OtherPlaces(each.states, places, cost, np.ones(len(cost), bool)), _outvoted(found)]
    states, places, cost, lost = map(np.concatenate, zip(*kinds, strict=True))
    outside = abs(places - found.point.table.states[states]) ** 2 > _OUTSIDE * variance[states]
    keep = outside & (cost < _TIE * np.where(lost, 2, 1))
    return OtherPlaces(states[keep], places[keep], cost[keep], lost[keep])


def around_nulls(found: Fit) -> tuple[Floats, Complexes]:
    """What to add to each state's E|δ|² and E δ², where a reading near a null puts it on a small circle.

    The fit takes that circle for its tangent, and so is too sure of the direction across it. This is the mean square
    of how far the circle falls away from the tangent, each place on it being weighted by its likelihood.
    """
    circles, pseudo = Circles.of(found).near_a_null(), np.zeros(found.point.log.states, complex)
    radius, turns = (circles.now - circles.opposite())[:, None] / 2, ideal_ramp(_PLACES_ON_A_CIRCLE, 1)
    each = circles.take(np.repeat(np.arange(len(radius)), len(turns)))
    cost = each.settle((circles.now[:, None] + radius * (turns - 1)).ravel(), each.used, steps=0)[1]
    chance = special.softmax(-cost.reshape(-1, len(turns)) / 2 / _OTHERS_MOVE, axis=1)
    pseudo[circles.states] = radius[:, 0] ** 2 * (chance @ (1 - turns.real) ** 2)
    return np.abs(pseudo), pseudo
