"""Other places where one state could be, with all the rest held still.

Each reading puts a state on a circle. Two circles cross twice, and if one of three readings is bad, any two of them
give an answer. A gradient search sees none of this.
"""

from dataclasses import dataclass, replace

import numpy as np

from labcal.core.numeric import Bools, Complexes, Floats, Ints
from labcal.solver.fit import Fit

__all__ = ["Circles", "reseated"]

_MOST_READINGS = 12


@dataclass(frozen=True)
class Circles:
    """The readings of some leaves, padded to the same number."""

    fit: Fit
    states: Ints
    rows: Ints
    real: Bools
    """False for padding."""

    @classmethod
    def of_leaves(cls, fit: Fit) -> "Circles":
        design = fit.design
        counts = np.bincount(design.leaf_of, minlength=len(design.leaves) + 1)
        leaves = np.flatnonzero((counts[:-1] > 0) & (counts[:-1] <= _MOST_READINGS))
        slots = np.arange(counts[leaves].max(initial=1))
        real = slots < counts[leaves, None]
        rows = np.argsort(design.leaf_of, kind="stable")[(counts.cumsum() - counts)[leaves, None] + slots * real]
        return cls(fit, design.leaves[leaves], rows, real)

    def take(self, which: Ints | Bools) -> "Circles":
        return Circles(self.fit, self.states[which], self.rows[which], self.real[which])

    @property
    def now(self) -> Complexes:
        return self.fit.unknowns[self.states]

    @property
    def used(self) -> Bools:
        return self.real & self.fit.used[self.rows]

    @property
    def centres(self) -> Complexes:
        return self.now[:, None] - self.fit.field[self.rows]

    def cost_now(self) -> Floats:
        return np.asarray((self.fit.residual[self.rows] ** 2 * self.used).sum(axis=1))

    def mirrored(self, place: Complexes, heeded: Bools) -> Complexes:
        """Across the line that passes nearest to the circles' centres."""
        centres = self.centres
        middle = (centres * heeded).sum(axis=1) / np.maximum(heeded.sum(axis=1), 1)
        axis = np.angle(((centres - middle[:, None]) ** 2 * heeded).sum(axis=1))
        return np.asarray(middle + (place - middle).conj() * np.exp(1j * axis))

    def settle(self, place: Complexes, heeded: Bools) -> tuple[Complexes, Floats]:
        """The nearest minimum of the heeded readings, and its cost."""
        noise, centres, gain = self.fit.noise, self.centres, self.fit.gain[self.rows]
        flat = noise.flatten(self.fit.power[self.rows])
        for steps_left in range(8, -1, -1):
            field = place[:, None] - centres
            mean = noise.mean(gain * np.abs(field) ** 2)
            residual = (flat - noise.flatten(mean)) * heeded
            if steps_left:
                slope = 2 * gain * field * heeded / np.sqrt(noise.variance(mean))
                total, pseudo = 1.002 * (abs(slope) ** 2).sum(axis=1) + 1e-100, (slope**2).sum(axis=1)
                pull = (slope * residual).sum(axis=1)
                place = place + 2 * (total * pull - pseudo * pull.conj()) / (total**2 - abs(pseudo) ** 2)
        return place, (residual**2).sum(axis=1)


def reseated(fit: Fit, margin: float) -> Fit:
    """Move each state that fits better by `margin` on the other side of its references."""
    circles = Circles.of_leaves(fit)
    circles = circles.take(circles.cost_now() > margin)
    if not len(circles.states):
        return fit
    place, cost = circles.settle(circles.mirrored(circles.now, circles.used), circles.used)
    better = cost < circles.cost_now() - margin
    if not better.any():
        return fit
    unknowns = fit.unknowns.copy()
    unknowns[circles.states[better]] = place[better]
    return replace(fit, unknowns=unknowns).improved()
