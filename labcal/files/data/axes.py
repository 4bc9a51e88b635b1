"""Which side of a matrix runs over the codes: the one along which its values go once round."""

import math

import numpy as np

from labcal.core.numeric import TINY
from labcal.files.data.counting import LEAST_CODES

__all__ = ["codes_run_down"]

_CLEARLY = 0.1
"""Both sides go round if the array is steered. The usual order then stands."""


def _turning(matrix: np.ndarray) -> float:
    """The share of the variation along the rows that lies in the first harmonic, beyond what chance gives.

        (s - c) / √(1 - c),   s = Σ(|X₁|² + |X₋₁|²) / Σ|X_m|² over m ≠ 0,   c = 2 / (K - 1)

    X is the DFT of a row of K values, and the sums also run over the rows.
    A short side gets a large share by chance more often, and so counts for somewhat less.
    """
    if matrix.shape[1] < LEAST_CODES:
        return 0
    energy = np.abs(np.fft.fft(matrix / (np.abs(matrix).max() + TINY))[:, 1:]) ** 2
    share, by_chance = energy[:, [0, -1]].sum() / (energy.sum() + TINY), 2 / energy.shape[1]
    return float((share - by_chance) / math.sqrt(1 - by_chance))


def codes_run_down(matrix: np.ndarray) -> bool:
    """True for codes x elements. Values that are missing are NaN."""
    known = np.isfinite(matrix)
    whole = np.where(known, matrix, np.median(matrix[known].real) if known.any() else 0)
    return _turning(whole.T) > max(_turning(whole), 0) + _CLEARLY
