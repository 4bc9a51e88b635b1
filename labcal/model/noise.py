"""The meter's noise, and the scale on which it is the same for every reading.

A reading of mean m has the variance

    v(m) = r·m² + 2·f·q·m + d

    f   the power of the complex noise on the field, ahead of the detector
    r   the variance of a relative error of the reading
    d   the variance of noise that is added after detection
    q   the share of f that the meter's curve passes at this reading; 1 for a true meter
"""

from dataclasses import dataclass, replace

import numpy as np

from labcal.core.numeric import Floats

__all__ = ["Noise"]

_DEEPEST_NULL = 1e-7
"""Of one element's power. No null is trusted as if it were deeper than this, which is -70 dB."""


@dataclass(frozen=True, eq=False)
class Noise:
    field: float
    relative: float = 0.0
    detector: float = 0.0
    passed: Floats | float = 1.0

    @property
    def size(self) -> float:
        """v(1), which is about the variance of one element's reading."""
        return 2 * self.field + self.relative + self.detector

    def scaled(self, factor: float) -> "Noise":
        return Noise(self.field * factor, self.relative * factor, self.detector * factor, self.passed)

    def at(self, rows: np.ndarray) -> "Noise":
        """For these readings only."""
        return replace(self, passed=self.passed[rows]) if isinstance(self.passed, np.ndarray) else self

    def plain(self) -> "Noise":
        """For any reading, as through a true meter."""
        return replace(self, passed=1.0)

    @property
    def _floor(self) -> float:
        return self.detector + 2 * self.field * _DEEPEST_NULL

    def mean(self, power: Floats) -> Floats:
        """What `flatten` expects to see: E √reading ≈ √(power + f / 2)."""
        return power + self.field / 2

    def variance(self, mean: Floats) -> Floats:
        mean = np.maximum(mean, 0)
        return np.asarray((self.relative * mean + 2 * self.field * self.passed) * mean + self._floor)

    def flatten(self, reading: Floats) -> Floats:
        """∫ dm / √v(m): a reading on this scale has unit variance. For field noise it is an amplitude."""
        flat = 2 * reading / (np.sqrt(self.variance(reading)) + np.sqrt(self._floor))
        if not self.relative:
            return np.asarray(flat)
        half = np.sqrt(self.relative) / 2
        below_one = np.clip(half * flat, 0, np.nextafter(1, 0))
        return np.asarray(np.where(reading > 0, np.arctanh(below_one) / half, flat))
