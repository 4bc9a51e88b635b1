"""One state's readings, with all the rest held still.

A reading |R + x|² puts the state x on a circle about -R. Two circles cross twice, and if one of three readings is bad,
any two of them give an answer. A gradient search sees none of this. Costs here are in units of the noise's variance.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labcal.core.numeric import TINY, Bools, Complexes, Floats, Ints
from labcal.model.structured import StructuredTable
from labcal.model.tables import PlainTable
from labcal.solver.point import Fit, Point

__all__ = ["GLITCH", "SELDOM_READ", "Circles", "other_culprits"]

SELDOM_READ = 12
"""A state that is on in more readings than this is a reference, and has only one place."""
GLITCH = 20.0
"""The cost of calling one more reading bad, which is about that of the smallest outlier."""
_NEAR_A_NULL = 0.6
"""A circle's diameter against the state's size."""
_STEPS, _STIFFNESS = 8, 1.002
"""Of Gauss-Newton. The stiffness keeps a step finite where the circles touch."""


@dataclass(frozen=True)
class Circles:
    """The readings of some states, padded to the same number."""

    found: Fit
    states: Ints
    entries: Ints
    real: Bools
    """False for padding."""

    @classmethod
    def of(cls, found: Fit, among: Bools | None = None) -> "Circles":
        """Unless they are given, the states are those that are seldom read and that no prior holds."""
        log = found.point.log
        among = (log.reads <= SELDOM_READ) & found.point.table.unheld if among is None else among
        states = np.flatnonzero(among & (log.reads > 0))
        slots = np.arange(log.reads[states].max(initial=1))
        real, first = slots < log.reads[states, None], (log.reads.cumsum() - log.reads)[states, None]
        return cls(found, states, np.argsort(log.on.indices, kind="stable")[first + slots * real], real)

    def take(self, which: Ints | Bools) -> "Circles":
        return Circles(self.found, self.states[which], self.entries[which], self.real[which])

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

    def near_a_null(self) -> "Circles":
        return self.take(np.abs(self.opposite() - self.now) < _NEAR_A_NULL * np.abs(self.now))

    def elsewhere(self) -> tuple["Circles", Complexes, Floats]:
        """The minima reached from the mirror image and, near a null, from the opposite side; and their extra cost."""
        near = self.near_a_null()
        each = self.take(np.searchsorted(self.states, np.append(self.states, near.states)))
        places, cost = each.settle(np.append(self.mirrored(self.now, self.used), near.opposite()), each.used)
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


def other_culprits(circles: Circles) -> tuple[Circles, Bools, Complexes, Floats]:
    """For each state that has lost a reading: where it would be had another, or none, been the bad one."""
    circles = circles.take(circles.has_lost_a_reading)
    slots = circles.real.shape[1] + 1
    each = circles.take(np.repeat(np.arange(len(circles.states)), 2 * slots))
    left_out = np.tile(np.repeat(np.arange(slots), 2), len(circles.states))
    heeded = each.real & (np.arange(slots - 1) != left_out[:, None])
    near = each.settle(each.now, heeded)[0]
    places, cost = each.settle(np.where(np.arange(len(near)) % 2, each.mirrored(near, heeded), near), heeded)
    spared = (each.real & ~each.used).sum(axis=1) - (each.real & ~heeded).sum(axis=1)
    return each, heeded, places, cost - each.cost_now() - GLITCH * spared
