"""A table with each state's error ellipse, from which come the error bars and the findings on the unit.

variance    E|δ|² of a state's complex error δ
pseudo      E δ², which gives the ellipse its shape and direction
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from labcal.core.numeric import Complexes, Floats
from labcal.model.log import Log
from labcal.model.structured import StructuredTable
from labcal.model.terms import Wander
from labcal.solver.point import Fit

__all__ = ["Estimate", "students_factor"]

_LEARNT_VARIANCES = 7
"""About this many readings' worth goes into a structured table's variances."""
_NINETY_FIVE = 0.975


def students_factor(freedom: float) -> float:
    """The factor on a variance that makes ±1.96 sigma a 95 % interval, although that variance is itself estimated."""
    return float(special.stdtrit(max(freedom, 2), _NINETY_FIVE) / special.ndtri(_NINETY_FIVE)) ** 2


def _widening(found: Fit) -> float:
    """The noise's kind is learnt as well as its size, so only half of its degrees of freedom are counted."""
    table = found.point.table
    if isinstance(table, StructuredTable) and not table.let_go:
        return 1 + _LEARNT_VARIANCES / len(found.room)
    return students_factor(found.freedom / 2)


@dataclass(frozen=True, eq=False)
class Estimate:
    """In the log's units. Arrays run over the states."""

    log: Log
    states: Complexes
    variance: Floats
    pseudo: Complexes
    covariance_with: Callable[[Complexes], Complexes]
    """Of each state with Σ Re(conj(weights)·x)."""
    widening: float = 1.0
    """The factor on the fit's variances that is already in these."""

    @classmethod
    def of(cls, found: Fit) -> "Estimate":
        log, system, widen = found.point.log, found.system, _widening(found)
        variance, pseudo = system.covariance()

        def covariance_with(weights: Complexes) -> Complexes:
            on_terms = np.zeros((1, len(system.values)))
            return np.asarray(widen * system.covariance_with(np.arange(log.elements), weights[None], on_terms)[0][0])

        states, bench = found.point.table.states, found.point.bench
        estimate = cls(log, states, widen * variance, widen * pseudo, covariance_with, widen)
        if Wander.kind in found.seen and isinstance(wander := bench.term(Wander.kind), Wander):
            phase = wander.unresolved(bench.widths[bench.places[wander]])
            return estimate.widened(phase * np.abs(states) ** 2, -phase * states**2)
        return estimate

    @property
    def table(self) -> Complexes:
        return self.states.reshape(self.log.elements, self.log.codes)

    @property
    def phase_sense(self) -> int:
        return self.log.phase_sense

    def widened(self, variance: Floats | float, pseudo: Complexes | float = 0) -> "Estimate":
        """By a further error of each state, which is independent of all others."""

        def covariance_with(weights: Complexes) -> Complexes:
            return self.covariance_with(weights) + (variance * weights + pseudo * weights.conj()) / 2

        return replace(
            self, variance=self.variance + variance, pseudo=self.pseudo + pseudo, covariance_with=covariance_with
        )
