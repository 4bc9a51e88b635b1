"""The prior of the structured model, and how its variances are learnt.

A state is ramp · (element's offset + size · (typical + shared + own)). The last three are deviations of gain and of
phase, written as harmonics of the code; each band of harmonics has its own variance, so smoothness is learnt too.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats, Ints, ideal_ramp
from labcal.core.prior import Prior

__all__ = ["BANDS", "bands", "curvature", "harmonics", "newton_step", "prior_from", "vague_prior"]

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


def vague_prior(elements: int, codes: int) -> Prior:
    smooth = np.tile(np.maximum(1, codes / (8 * np.array([1.0, 4, 12, 40]))), (2, 1))
    return Prior(np.zeros((elements, codes), complex), np.log(_OWN * smooth), np.log(_SHARED * smooth))


def prior_from(units: Sequence[Calibration], phase_sense: int) -> Prior:
    if not all(isinstance(unit, Calibration) for unit in units):
        raise InputError("prior takes earlier units' Calibration objects. Give those that calibrate() returned.")
    if len({unit.response.shape for unit in units}) > 1 or any(unit.phase_sense != phase_sense for unit in units):
        raise InputError("The earlier runs must have this array's size and phase sense. Leave the others out.")
    if any(unit.per_element for unit in units):
        raise InputError("A REV run says nothing of single codes, so it cannot be a prior. Leave it out.")
    return _learnt([unit.response for unit in units], phase_sense)


def _learnt(tables: Sequence[Complexes], phase_sense: int) -> Prior:
    """Medians, so that a faulty unit among them does little harm. Below three units the spread stays vague."""
    flat = np.array(tables) / ideal_ramp(tables[0].shape[1], phase_sense)
    units, elements, codes = flat.shape
    deviation = (flat / (flat.mean(axis=2, keepdims=True) + 1e-300) - 1).view(float).clip(-2, 2)
    typical, vague = np.median(deviation, axis=0), vague_prior(elements, codes)
    if units < 3:
        return Prior(typical.view(complex), vague.own, vague.shared, units=units)
    rest = np.moveaxis((deviation - typical).reshape(units, elements, codes, 2), 3, 2) @ harmonics(codes)
    shared = np.median(rest, axis=1, keepdims=True)
    spreads = []
    for part, default in ((rest - shared, vague.own), (shared, vague.shared)):
        spread = default.copy()
        for band in np.unique(bands(codes)):
            power = (part[..., bands(codes) == band] ** 2).mean(axis=3).reshape(-1, 2)
            spread[:, band] = np.log(np.median(power, axis=0) * (1 + 4 / units) * elements / (elements - 1) + 1e-8)
        spreads.append(spread)
    return Prior(typical.view(complex), spreads[0], spreads[1], 1.0, units)
