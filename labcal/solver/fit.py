"""Levenberg-Marquardt on the model: reading = exp(gains · c) · |design · unknowns|² + noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labcal.core.numeric import Bools, Complexes, Floats
from labcal.solver.noise import Noise
from labcal.solver.normal import Arrow, Design

__all__ = ["Fit"]


@dataclass(frozen=True, eq=False)
class Fit:
    """One point in the search, with everything that follows from it worked out on demand."""

    design: Design
    power: Floats
    used: Bools
    noise: Noise
    unknowns: Complexes
    gains: Floats
    """Readings x terms of the common log gain: drift, steps in level, compression."""
    c: Floats
    precision: Floats
    """Of the zero-mean prior on c."""

    @classmethod
    def plain(cls, design: Design, power: Floats, noise: Noise, unknowns: Complexes) -> "Fit":
        none = np.zeros(0)
        return cls(design, power, np.ones(len(power), bool), noise, unknowns, np.zeros((len(power), 0)), none, none)

    @cached_property
    def field(self) -> Complexes:
        return np.asarray(self.design.matrix @ self.unknowns)

    @cached_property
    def gain(self) -> Floats:
        return np.asarray(np.exp(np.clip(self.gains @ self.c, -30, 30)))

    @cached_property
    def predicted(self) -> Floats:
        return np.asarray(self.gain * np.abs(self.field) ** 2)

    @cached_property
    def residual(self) -> Floats:
        """In standard deviations, also for readings that are not used."""
        return self.noise.flatten(self.power) - self.noise.flatten(self.noise.mean(self.predicted))

    @cached_property
    def cost(self) -> float:
        return float(np.sum(self.residual[self.used] ** 2) + self.precision @ self.c**2)

    @cached_property
    def spread(self) -> Floats:
        """Each reading's standard deviation."""
        return np.sqrt(self.noise.variance(self.noise.mean(self.predicted)))

    def slopes(self, weight: Floats) -> tuple[Complexes, Floats]:
        """Of the weighted readings, against the field and against c."""
        return 2 * weight * self.gain * self.field, (weight * self.predicted)[:, None] * self.gains

    def linearised(self, weight: Floats, precision: Floats, damping: float = 0) -> Arrow:
        return Arrow(self.design, self.unknowns, *self.slopes(weight), precision, damping)

    @cached_property
    def system(self) -> Arrow:
        return self.linearised(self.used / self.spread, self.precision)

    @cached_property
    def leverage(self) -> Floats:
        return self.system.leverage(*self.slopes(1 / self.spread))

    @cached_property
    def freedom(self) -> float:
        """The degrees of freedom that are left to show the noise."""
        return max(float(np.sum(1 - self.leverage[self.used])), 0.0)

    @cached_property
    def scatter(self) -> float:
        """The noise variance that the residuals show, over the one assumed."""
        return float(np.sum(self.residual[self.used] ** 2)) / max(self.freedom, 1)

    @cached_property
    def studentised(self) -> Floats:
        """Each residual over its own standard deviation; zero where no other reading can check it."""
        room = np.where(self.used, 1 - self.leverage, 1 + self.leverage)
        return np.asarray(np.where(room > 1e-4, self.residual / np.sqrt(np.maximum(room, 1e-4)), 0))

    def improved(self, steps: int = 40, tolerance: float = 1e-3) -> "Fit":
        """Stop when a step gains less than `tolerance` times what noise adds to the cost, per unknown."""
        fit, damping = self, 1e-5
        for _ in range(steps):
            system = fit.linearised(fit.used / fit.spread, fit.precision, damping)
            change, c_change = system.solve(fit.residual * fit.used, -fit.precision * fit.c)
            for share in (1, 0.4):
                trial = replace(fit, unknowns=fit.unknowns + share * change, c=fit.c + share * c_change)
                if trial.cost < fit.cost:
                    break
            gained = fit.cost - trial.cost
            if gained > 0:
                fit = trial
            if np.abs(change).max() < 1e-12 or (0 < gained < tolerance * fit.cost and damping < 0.1):
                break
            damping = damping / 30 if gained > 0 and share == 1 else max(damping * 10, 1e-3)
        return fit

    def rescaled(self) -> "Fit":
        """With the noise that the residuals show."""
        return replace(self, noise=self.noise.scaled(self.scatter))
