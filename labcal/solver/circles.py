"""Other places where one state could be, with all the rest held still.

A reading |R + x|² puts the state x on a circle about -R. Two circles cross twice, and if one of three readings is bad,
any two of them give an answer. A gradient search sees none of this. Costs here are in units of the noise's variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from labcal.core.numeric import TINY, Bools, Complexes, Floats, Ints, ideal_ramp
from labcal.model.log import Log
from labcal.model.structured import StructuredTable
from labcal.model.tables import PlainTable
from labcal.solver.point import Fit, Point

__all__ = [
    "SELDOM_READ",
    "OtherPlaces",
    "around_nulls",
    "blamed_anew",
    "expected_from_neighbours",
    "other_places",
    "reseated",
    "untrapped",
]

SELDOM_READ = 12
"""A state that is on in more readings than this is a reference, and has only one place."""
_BETTER = 6.0
"""Odds of 20 to 1. Short of that a state stays where it started, which is nearer the ramp and so the likelier."""
_TIE = 9.0
"""Two places whose costs differ by less cannot be told apart."""
_GLITCH = 20.0
"""The cost of calling one more reading bad, which is about that of the smallest outlier."""
_OUTVOTED = 1 / 3
"""Of a state's readings. Glitches are too rare to take so many, if that is two or more."""
_OUTSIDE = 6.0
"""A place that is less than this many variances away is within the error bars anyway."""
_NEAR_A_NULL = 0.6
"""A circle's diameter against the state's size."""
_PLACES_ON_A_CIRCLE, _OTHERS_MOVE = 24, 1.7
"""The second tempers costs that hold the references still, whose own errors add nearly as much as the noise."""
_RING, _MOST_SOUGHT, _ANOTHER_PLACE = 6, 64, 0.1
"""Starts around the origin; the most readings of a state that is sought; and a move that is no mere adjustment."""
_STEPS, _STIFFNESS = 8, 1.002
"""Of Gauss-Newton. The stiffness keeps a step finite where the circles touch."""
_NEAR_CODES = 4
"""On either side. A shifter with more than four times as many codes is compared with these alone."""
_RAYLEIGH_MEDIAN = 1.177
_OWN_SCATTER = 1.5
"""An element is judged by its own scatter only where that is this many times the others', as for a stuck bit."""
_LEAST_SCATTER = 1e-3


class OtherPlaces(NamedTuple):
    """For some states, values that explain the readings about as well as the fitted ones."""

    states: Ints
    places: Complexes
    extra_cost: Floats
    after_glitch: Bools


@dataclass(frozen=True)
class _Circles:
    """The readings of some states, padded to the same number."""

    found: Fit
    states: Ints
    entries: Ints
    real: Bools
    """False for padding."""

    @classmethod
    def of(cls, found: Fit, among: Bools | None = None) -> "_Circles":
        """Unless they are given, the states are those that are seldom read and that no prior holds."""
        log = found.point.log
        among = (log.reads <= SELDOM_READ) & found.point.table.unheld if among is None else among
        states = np.flatnonzero(among & (log.reads > 0))
        slots = np.arange(log.reads[states].max(initial=1))
        real, first = slots < log.reads[states, None], (log.reads.cumsum() - log.reads)[states, None]
        return cls(found, states, np.argsort(log.on.indices, kind="stable")[first + slots * real], real)

    def take(self, which: Ints | Bools) -> "_Circles":
        return _Circles(self.found, self.states[which], self.entries[which], self.real[which])

    @cached_property
    def rows(self) -> Ints:
        return self.found.point.log.row[self.entries]

    @property
    def now(self) -> Complexes:
        return self.found.point.table.states[self.states]

    @property
    def used(self) -> Bools:
        return self.real & self.found.point.used[self.rows]

    @cached_property
    def centres(self) -> Complexes:
        prediction = self.found.point.prediction
        return self.now[:, None] - prediction.field[self.rows] / prediction.factor[self.entries]

    @property
    def has_lost_a_reading(self) -> Bools:
        return np.asarray((self.real & ~self.used).any(axis=1))

    def cost_now(self) -> Floats:
        return np.asarray((self.found.point.residual[self.rows] ** 2 * self.used).sum(axis=1) / self.found.scatter)

    def mirrored(self, place: Complexes, heeded: Bools) -> Complexes:
        """Across the line that passes nearest to the circles' centres."""
        middle = (self.centres * heeded).sum(axis=1) / np.maximum(heeded.sum(axis=1), 1)
        axis = np.angle(((self.centres - middle[:, None]) ** 2 * heeded).sum(axis=1))
        return np.asarray(middle + (place - middle).conj() * np.exp(1j * axis))

    def opposite(self) -> Complexes:
        """Across the smallest circle. Near a null that is so small that its far side may fit as well."""
        radii = np.where(self.used, np.abs(self.now[:, None] - self.centres), np.inf)
        return np.asarray(2 * self.centres[np.arange(len(radii)), radii.argmin(axis=1)] - self.now)

    def elsewhere(self) -> tuple["_Circles", Complexes, Floats]:
        """The minima reached from the mirror image and, near a null, from the opposite side; and their extra cost."""
        opposite = self.opposite()
        near = np.flatnonzero(np.abs(opposite - self.now) < _NEAR_A_NULL * np.abs(self.now))
        each = self.take(np.append(np.arange(len(opposite)), near))
        places, cost = each.settle(np.append(self.mirrored(self.now, self.used), opposite[near]), each.used)
        return each, places, cost - each.cost_now()

    def settle(self, place: Complexes, heeded: Bools, steps: int = _STEPS) -> tuple[Complexes, Floats]:
        """The nearest minimum of the heeded readings, and its cost. The meter is taken as straight near each."""
        point, noise = self.found.point, self.found.point.noise.at(self.rows)
        gain = point.prediction.by_power[self.rows] * np.abs(point.prediction.factor[self.entries]) ** 2
        rest = point.mean[self.rows] - gain * np.abs(self.now[:, None] - self.centres) ** 2
        flat = noise.flatten(point.log.power[self.rows])
        for steps_left in range(steps, -1, -1):
            field = place[:, None] - self.centres
            mean = np.maximum(rest + gain * np.abs(field) ** 2, noise.field / 2)
            residual = (flat - noise.flatten(mean)) * heeded
            if steps_left:
                slope = 2 * gain * field * heeded / np.sqrt(noise.variance(mean))
                total, pseudo = _STIFFNESS * (abs(slope) ** 2).sum(axis=1) + TINY, (slope**2).sum(axis=1)
                pull = (slope * residual).sum(axis=1)
                place = place + 2 * (total * pull - pseudo * pull.conj()) / (total**2 - abs(pseudo) ** 2)
        return place, (residual**2).sum(axis=1) / self.found.scatter

    def best_apart(self, gain: Floats) -> Ints:
        """Those that gain most, no two sharing a reading, since each was moved with the others held."""
        chosen, taken = [], set[int]()
        for at in np.flatnonzero(gain > 0)[np.argsort(-gain[gain > 0], kind="stable")].tolist():
            if not (rows := set(self.rows[at].tolist())) & taken:
                chosen.append(at)
                taken |= rows
        return np.array(chosen, np.intp)

    def moved(self, which: Ints, places: Complexes) -> Point:
        table, at = self.found.point.table, self.states[which]
        if isinstance(table, StructuredTable):
            return replace(self.found.point, table=table.jumped(at, places[which]))
        states = table.states.copy()
        states[at] = places[which]
        return replace(self.found.point, table=PlainTable.free(states))


def expected_from_neighbours(log: Log, states: Complexes) -> tuple[Complexes, Floats]:
    """Each state as its element's other codes suggest it, and the usual distance (per axis) from that."""
    table, ramp = states.reshape(log.elements, log.codes), ideal_ramp(log.codes, log.phase_sense)
    shifts = range(-_NEAR_CODES, _NEAR_CODES + 1) if log.codes > 4 * _NEAR_CODES else range(log.codes)
    others = np.stack([np.roll(table / ramp, shift, axis=1) for shift in shifts if shift])
    expected = (np.median(others.real, axis=0) + 1j * np.median(others.imag, axis=0)) * ramp
    size, distance = np.median(abs(table), axis=1, keepdims=True) + TINY, abs(table - expected)
    usual = np.maximum(np.median(distance / size) * size, np.median(distance, axis=1, keepdims=True) / _OWN_SCATTER)
    return expected.ravel(), np.repeat(usual / _RAYLEIGH_MEDIAN + _LEAST_SCATTER * size, log.codes)


def reseated(found: Fit) -> Point:
    """Move each state that fits better on the other side of its references. If none does, the same point."""
    circles = _Circles.of(found)
    circles = circles.take(circles.cost_now() > _BETTER)
    if not len(circles.states):
        return found.point
    circles, places, extra_cost = circles.elsewhere()
    better = circles.best_apart(-extra_cost - _BETTER)
    return circles.moved(better, places) if len(better) else found.point


def untrapped(found: Fit) -> Point:
    """For the structured table, whose start lies on the ramp. If nothing is found, the same point.

    A state that is far from the ramp may have settled where only some of its readings fit, with the rest left out.
    So states that the prior does not hold, or that have lost a reading, are sought afresh with all their readings.
    """
    point, table = found.point, found.point.table
    assert isinstance(table, StructuredTable)
    odd = table.unheld
    circles = _Circles.of(found, (odd | (point.log.on.T @ ~point.used > 0)) & (point.log.reads <= _MOST_SOUGHT))
    if not len(circles.states):
        return point
    each = circles.take(np.repeat(np.arange(len(circles.states)), _RING))
    size = table.size[each.states // point.log.codes]
    places, cost = each.settle(np.resize(ideal_ramp(_RING, 1), len(size)) * size.astype(complex), each.real)
    expected, width = (part[each.states] for part in expected_from_neighbours(point.log, table.states))
    less_likely = np.minimum((abs(places - expected) ** 2 - abs(each.now - expected) ** 2) / width**2, _GLITCH)
    gain = each.cost_now() + _GLITCH * (each.real & ~each.used).sum(axis=1) - cost - less_likely * ~odd[each.states]
    if not len(best := each.best_apart((gain - 1) * (np.abs(places - each.now) > _ANOTHER_PLACE * size))):
        return point
    used = point.used.copy()
    used[each.rows[best]] = True
    return replace(each.moved(best, places), used=used)


def _other_culprits(circles: _Circles) -> tuple[_Circles, Bools, Complexes, Floats]:
    """For each state that has lost a reading: where it would be had another, or none, been the bad one."""
    circles = circles.take(circles.has_lost_a_reading)
    slots = circles.real.shape[1] + 1
    each = circles.take(np.repeat(np.arange(len(circles.states)), 2 * slots))
    left_out = np.tile(np.repeat(np.arange(slots), 2), len(circles.states))
    heeded = each.real & (np.arange(slots - 1) != left_out[:, None])
    near = each.settle(each.now, heeded)[0]
    places, cost = each.settle(np.where(np.arange(len(near)) % 2, each.mirrored(near, heeded), near), heeded)
    spared = (each.real & ~each.used).sum(axis=1) - (each.real & ~heeded).sum(axis=1)
    return each, heeded, places, cost - each.cost_now() - _GLITCH * spared


def blamed_anew(found: Fit) -> Point:
    """Where the readings cannot say which of them is bad, blame the one that leaves the state nearest its fellows."""
    point = found.point
    if point.used.all() or not len((circles := _Circles.of(found)).states):
        return point
    each, heeded, places, cost = _other_culprits(circles)
    target, width = (part[each.states] for part in expected_from_neighbours(point.log, point.table.states))
    gain = (abs(each.now - target) ** 2 - abs(places - target) ** 2) / width**2 - cost
    changes = (heeded != each.used).any(axis=1) & (heeded.sum(axis=1) == each.used.sum(axis=1))
    if not len(best := each.best_apart((gain - 1) * changes)):
        return point
    used = point.used.copy()
    used[each.rows[best][each.real[best]]] = heeded[best][each.real[best]]
    return replace(each.moved(best, places), used=used)


def _outvoted(found: Fit) -> OtherPlaces:
    """A state that has lost a good share of its readings, with no retake that fits, may be where those put it."""
    log, used = found.point.log, found.point.used
    unsettled = ~np.isin(log.setting, log.setting[used])
    lost = log.on.T @ unsettled
    circles = _Circles.of(found, (lost >= 2) & (lost >= _OUTVOTED * log.reads))
    places = circles.settle(circles.now, circles.real & unsettled[circles.rows])[0]
    return OtherPlaces(circles.states, places, np.zeros(len(places)), np.ones(len(places), bool))


def other_places(found: Fit, variance: Floats) -> OtherPlaces:
    """Mirror images, and the values that blaming other readings would give, that lie outside the error bars."""
    circles = _Circles.of(found)
    each, places, cost = circles.elsewhere()
    kinds = [OtherPlaces(each.states, places, cost, each.has_lost_a_reading)]
    if not found.point.used.all():
        each, _, places, cost = _other_culprits(circles)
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
    circles, pseudo = _Circles.of(found), np.zeros(found.point.log.states, complex)
    circles = circles.take(np.abs(circles.opposite() - circles.now) < _NEAR_A_NULL * np.abs(circles.now))
    radius, turns = (circles.now - circles.opposite())[:, None] / 2, ideal_ramp(_PLACES_ON_A_CIRCLE, 1)
    each = circles.take(np.repeat(np.arange(len(radius)), len(turns)))
    cost = each.settle((circles.now[:, None] + radius * (turns - 1)).ravel(), each.used, steps=0)[1]
    chance = special.softmax(-cost.reshape(-1, len(turns)) / 2 / _OTHERS_MOVE, axis=1)
    pseudo[circles.states] = radius[:, 0] ** 2 * (chance @ (1 - turns.real) ** 2)
    return np.abs(pseudo), pseudo
