"""Names for the numpy array types, the ideal ramp, decibels, and rows of codes."""

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "OFF_CODE",
    "TINY",
    "Bools",
    "Complexes",
    "Floats",
    "Ints",
    "codes_without_bit",
    "decibels",
    "flat_codes",
    "ideal_ramp",
    "line_of",
    "weights",
    "wrapped_deg",
]

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

TINY = 1e-100
"""Keeps a quotient or a logarithm finite where a value is exactly zero. Its square is still a number."""

OFF_CODE = -1
"""In a row of codes, one for each element."""


def ideal_ramp(codes: int, phase_sense: int, span_deg: float | Floats = 360.0) -> Complexes:
    """A perfect shifter's response at each code. Several spans give a row each."""
    turns = np.asarray(span_deg)[..., None] / 360
    return np.asarray(np.exp(2j * np.pi * phase_sense * turns * np.arange(codes) / codes), np.complex128)


def decibels(amplitude: Complexes | Floats) -> Floats:
    """20·log10 of the magnitude; finite even for zero."""
    return np.asarray(20 * np.log10(np.maximum(np.abs(amplitude), 1e-30)), np.float64)


def wrapped_deg(angle_deg: Floats) -> Floats:
    """The same angles, from -180 up to 180."""
    return np.asarray((angle_deg + 180) % 360 - 180, np.float64)


def weights(response: np.ndarray, codes: Ints) -> np.ndarray:
    """Rows x elements: the response that each row of codes selects."""
    return np.asarray(response[np.arange(len(response)), codes] * (codes != OFF_CODE))


def flat_codes(codes: Ints, gain_codes: Ints, phase_codes: int) -> Ints:
    """gain code · K + code: the column of a table of elements x gain codes x K that is reshaped to a row each."""
    return np.where(codes == OFF_CODE, OFF_CODE, gain_codes * phase_codes + codes)


def line_of(elements: int) -> Ints:
    """The pairs of neighbours in a line, a row for each."""
    return np.column_stack([np.arange(elements - 1), np.arange(1, elements)])


def codes_without_bit(codes: int, bit: int) -> Ints:
    """Those that have this bit clear, and are still among the `codes` with 2^bit added."""
    return np.flatnonzero(np.arange(codes - 2**bit) >> bit & 1 == 0)
