"""The prior of the structured model, and how its variances are learnt.

A state is ramp · (element's offset + size · (typical + shared + own)). The last three are deviations of gain and of
phase, written as harmonics of the code; each band of harmonics has its own variance, so smoothness is learnt too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from labcal.core.arrays import Complexes, Floats, Ints, ideal_ramp

__all__ = ["Prior", "bands", "curvature", "harmonics", "newton_step"]

_BAND_EDGES = (3, 7, 17)
BANDS = len(_BAND_EDGES) + 1
_OWN, _SHARED = 0.008, 0.003
"""Variances to start from: 6 degrees and 0.9 dB in all, a mediocre shifter."""


@cache
def harmonics(codes: int) -> Floats:
    """Codes x (codes - 1) orthonormal cosines and sines. The constant belongs to the offset."""
    index = np.arange(codes - 1)
    basis = np.cos(2 * np.pi * np.outer(np.arange(codes), index // 2 + 1) / codes - np.pi / 2 * (index % 2))
    return np.asarray(basis / np.linalg.norm(basis, axis=0))


@cache
def bands(codes: int) -> Ints:
    return np.searchsorted(_BAND_EDGES if codes > 8 else (), np.arange(codes - 1) // 2 + 1, side="right")


def curvature(seen: Floats) -> Floats:
    """Each parameter's information on its log variance. Its square alone omits what they share, and steps overshoot."""
    return np.maximum(seen**2, 0.65 * seen)


def newton_step(excess: Floats, information: Floats, away: Floats, width: float) -> Floats:
    """For log variances with a Gaussian prior: `excess` is twice the likelihood's slope, `away` their offset."""
    return np.asarray(np.clip(0.8 * (excess / 2 - away / width**2) / (information / 2 + 1 / width**2), -1.5, 1.5))


@dataclass(frozen=True, eq=False)
class Prior:
    typical: Complexes
    """Elements x codes: the design's usual deviation."""
    own: Floats
    """(gain, phase) x bands: the log variance expected of a harmonic."""
    shared: Floats
    width: float = 2.0
    """How far, in nepers, the readings are expected to move those."""
    units: int = 0

    @classmethod
    def vague(cls, elements: int, codes: int) -> "Prior":
        smooth = np.tile(np.maximum(1, codes / (8 * np.array([1.0, 4, 12, 40]))), (2, 1))
        return cls(np.zeros((elements, codes), complex), np.log(_OWN * smooth), np.log(_SHARED * smooth))

    @classmethod
    def from_units(cls, tables: Sequence[Complexes], phase_sense: int) -> "Prior":
        """Medians, so that a faulty unit among them does little harm. Below three units the spread stays vague."""
        flat = np.array(tables) / ideal_ramp(tables[0].shape[1], phase_sense)
        units, elements, codes = flat.shape
        deviation = (flat / (flat.mean(axis=2, keepdims=True) + 1e-300) - 1).view(float).clip(-2, 2)
        typical, vague = np.median(deviation, axis=0), cls.vague(elements, codes)
        if units < 3:
            return cls(typical.view(complex), vague.own, vague.shared, units=units)
        rest = np.moveaxis((deviation - typical).reshape(units, elements, codes, 2), 3, 2) @ harmonics(codes)
        shared = np.median(rest, axis=1, keepdims=True)
        spreads = []
        for part, default in ((rest - shared, vague.own), (shared, vague.shared)):
            spread = default.copy()
            for band in np.unique(bands(codes)):
                power = (part[..., bands(codes) == band] ** 2).mean(axis=3).reshape(-1, 2)
                spread[:, band] = np.log(np.median(power, axis=0) * (1 + 4 / units) * elements / (elements - 1) + 1e-8)
            spreads.append(spread)
        return cls(typical.view(complex), spreads[0], spreads[1], 1.0, units)
