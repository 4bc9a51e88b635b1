"""The meter's noise, and the scale on which it is the same for every reading."""

from dataclasses import dataclass

import numpy as np

from labcal.core.numeric import Floats

__all__ = ["Noise"]

_LEAST = 1e-20
"""Rounding error, for readings that have no noise at all."""


@dataclass(frozen=True)
class Noise:
    """A reading of mean m has variance relative·m² + 2·field·m + detector."""

    field: float
    relative: float = 0.0
    detector: float = 0.0

    def scaled(self, factor: float) -> "Noise":
        factor = max(factor, _LEAST / (2 * self.field + self.relative + self.detector))
        return Noise(self.field * factor, self.relative * factor, self.detector * factor)

    @property
    def _floor(self) -> float:
        return self.detector + 1e-12 * self.field * min(self.field, 1)

    @property
    def bias(self) -> float:
        """A relative effect smaller than this may be second-order noise, which a long run sums until it looks real."""
        return 2 * self.field + self.relative + self.detector

    def mean(self, power: Floats) -> Floats:
        """What `flatten` expects to see: E √reading ≈ √(power + field / 2)."""
        return power + self.field / 2

    def variance(self, mean: Floats) -> Floats:
        mean = np.maximum(mean, 0)
        return np.asarray((self.relative * mean + 2 * self.field) * mean + self._floor)

    def flatten(self, reading: Floats) -> Floats:
        """∫ dm / √variance: a reading on this scale has unit variance. For field noise it is an amplitude."""
        flat = 2 * reading / (np.sqrt(self.variance(reading)) + np.sqrt(self._floor))
        if not self.relative:
            return np.asarray(flat)
        half = np.sqrt(self.relative) / 2
        return np.asarray(np.where(reading > 0, np.arctanh(np.clip(half * flat, 0, 1 - 1e-15)) / half, flat))
