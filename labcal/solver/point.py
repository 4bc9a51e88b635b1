"""One point in the search, and the cost that the fit lowers.

cost = Σ r² + Σ u² + the table's prior
r = flatten(reading) - flatten(prediction)

r   a residual in standard deviations, for each reading that is used
u   a value of a term or of the gain table, over its prior width
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labcal.core.numeric import TINY, Bools, Floats
from labcal.model.bench import BenchTerms
from labcal.model.forward import Prediction
from labcal.model.gains import GainTable
from labcal.model.log import Log
from labcal.model.noise import Noise
from labcal.model.structured import StructuredTable
from labcal.model.tables import PlainTable
from labcal.solver.algebra.arrow import Leaves
from labcal.solver.algebra.grouped import Groups
from labcal.solver.algebra.system import Linearised, System, Table

__all__ = ["Fit", "Point"]

_LEFT_OUT = 1e-3
"""The weight of a reading that is not used: too small to pull, large enough to show how well it is predicted."""
_THIN = 0.17
"""Of readings. The paper's plan leaves a third of them free; the optimal plan with a fifth as many, a twentieth."""
_UNCHECKED = 1e-4
"""A reading of which the fit leaves less than this share has no other reading to check it."""


@dataclass(frozen=True, eq=False)
class Point:
    algebra: Any
    """`Leaves` for a plain table, `Groups` for the structured one."""
    table: Table
    bench: BenchTerms
    noise: Noise
    used: Bools
    gains: GainTable | None = None

    @classmethod
    def at(cls, log: Log, table: Table, bench: BenchTerms, noise: Noise, anchor: int = 0) -> "Point":
        algebra = Leaves(log, table) if isinstance(table, PlainTable) else Groups(log, anchor)
        return cls(algebra, table, bench, noise.plain(), np.ones(len(log), bool))

    @property
    def log(self) -> Log:
        log: Log = self.algebra.log
        return log

    @property
    def unsettled(self) -> Bools:
        """The readings that are left out, with no other of their setting that fits."""
        return ~np.isin(self.log.setting, self.log.setting[self.used])

    @property
    def scaled(self) -> Floats:
        """u: the gain table's, and then the terms'."""
        return np.append(self.gains.scaled, self.bench.scaled) if self.gains else self.bench.scaled

    @property
    def gain_values(self) -> int:
        """How many of those are the gain table's."""
        return len(self.gains.widths) if self.gains else 0

    @property
    def has_priors(self) -> bool:
        """Whether readings are weighed against priors, so that the noise's size moves the table."""
        return isinstance(self.table, StructuredTable) or self.gains is not None or not self.bench.is_clean

    def predict(self, log: Log) -> Prediction:
        return Prediction(log, self.table.states, self.bench, self.gains)

    @cached_property
    def prediction(self) -> Prediction:
        return self.predict(self.log)

    @cached_property
    def mean(self) -> Floats:
        return self.noise.mean(self.prediction.power.clip(0))

    @cached_property
    def residual(self) -> Floats:
        """Also for the readings that are not used. Memory can take a prediction below zero, where the scale runs on."""
        below_zero = self.prediction.power.clip(max=0) / self.spread
        return np.asarray(self.noise.flatten(self.log.power) - self.noise.flatten(self.mean) - below_zero)

    @cached_property
    def spread(self) -> Floats:
        """Each reading's standard deviation."""
        return np.sqrt(self.noise.variance(self.mean))

    @cached_property
    def weight(self) -> Floats:
        return np.where(self.used, 1, _LEFT_OUT) / self.spread

    @cached_property
    def cost(self) -> float:
        """Infinite if a wild step has overflowed."""
        with np.errstate(all="ignore"):
            cost = np.sum(self.residual[self.used] ** 2) + np.sum(self.scaled**2) + self.table.prior_cost
        return float(cost) if np.isfinite(cost) else np.inf

    def solved(self, damping: float = 0) -> System:
        """The model as linearised here."""
        prediction, weight = self.prediction, self.weight
        slopes = prediction.by_states(weight), prediction.by_values(weight)
        step = Linearised(self.residual * self.used, *slopes, self.scaled, self.gain_values)
        system: System = self.algebra.solve(self.table, step, damping)
        return system

    def towards(self, system: System, share: float) -> "Point":
        of_gains, of_terms = np.split(self.scaled + share * (system.values - self.scaled), [self.gain_values])
        table, gains = self.table.towards(system.table, share), self.gains and self.gains.with_scaled(of_gains)
        return replace(self, table=table, bench=self.bench.with_scaled(of_terms), gains=gains)


@dataclass(frozen=True, eq=False)
class Fit:
    """A point at the bottom of its valley, with the linearised model there."""

    point: Point
    system: System
    linearised_at: Point
    """One step before `point`. Slopes that are set against `system` must be taken here, or they do not cancel."""
    seen: frozenset[str] = frozenset()
    """The kinds of the terms that are beyond doubt."""

    @classmethod
    def at(cls, point: Point, seen: frozenset[str] = frozenset()) -> "Fit":
        return cls(point, point.solved(), point, seen)

    @property
    def is_rough(self) -> bool:
        return any(term.roughens and term.kind in self.seen for term in self.point.bench.terms)

    @cached_property
    def room(self) -> Floats:
        """The diagonal of W: the share of each used reading's noise that shows in its residual."""
        return np.clip(1 - self.system.leverage, 0, 1) * self.point.used

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom that are left to show the noise."""
        return float(self.room.sum())

    @property
    def is_thin(self) -> bool:
        """Whether the log is fitted almost exactly, so that its residuals show more of the fit than of the bench."""
        return self.freedom < _THIN * len(self.room)

    @property
    def surplus(self) -> int:
        """Readings, less the unknowns that have no prior. The cost is about this, if the variances are right."""
        return max(int(self.point.used.sum()) - self.system.free_values, 1)

    @cached_property
    def squares(self) -> float:
        return float(np.sum(self.point.residual[self.point.used] ** 2))

    @property
    def scatter(self) -> float:
        """The noise variance that the residuals show, over the one assumed."""
        return self.squares / max(self.freedom, 1) + TINY

    @cached_property
    def studentised(self) -> Floats:
        """Each residual over its own standard deviation; zero where no other reading can check it.

        That variance is 1 - h for a reading that is used and 1 + h for one that is not, where h is its prediction's.
        Where 1 - h is small, what is left of the last step would swamp the residual, so the linear model's is taken.
        """
        leverage = self.system.leverage
        apart = 1 + leverage / np.maximum(1 - leverage, _UNCHECKED) / _LEFT_OUT**2
        variance = np.where(self.point.used, self.room, apart)
        residual = np.where(self.point.used, self.system.residual, self.point.residual)
        return np.asarray((variance > _UNCHECKED) * residual / np.sqrt(np.maximum(variance, _UNCHECKED)))

    @cached_property
    def term_covariance(self) -> Floats:
        """Of all the terms' values, in their own units."""
        bench, first = self.point.bench, self.point.gain_values
        covariance, widths = np.zeros((len(bench.values),) * 2), bench.widths[bench.fitted]
        covariance[np.ix_(bench.fitted, bench.fitted)] = self.system.term_covariance[first:, first:] * np.outer(
            widths, widths
        )
        return covariance
