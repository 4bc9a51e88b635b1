"""Names for the numpy array types, the ideal ramp, and decibels."""

import numpy as np
from numpy.typing import NDArray

__all__ = ["Bools", "Complexes", "Floats", "Ints", "decibels", "ideal_ramp"]

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


def ideal_ramp(codes: int, phase_sense: int) -> Complexes:
    """A perfect shifter's response at each code."""
    return np.asarray(np.exp(2j * np.pi * phase_sense * np.arange(codes) / codes), np.complex128)


def decibels(amplitude: Complexes | Floats) -> Floats:
    """20·log10 of the magnitude; finite even for zero."""
    return np.asarray(20 * np.log10(np.maximum(np.abs(amplitude), 1e-30)), np.float64)
