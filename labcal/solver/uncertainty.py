"""From each state's error ellipse to standard uncertainties of gain and phase.

A small error δ of a state x changes its gain by Re(δ/x) nepers and its phase by Im(δ/x) radians. Each is taken
against a weighted mean over the states: var(e - Σ w·e) = var(e) - 2·cov(e, Σ w·e) + var(Σ w·e).
"""

from typing import NamedTuple

import numpy as np

from labcal.core.numeric import TINY, Bools, Complexes, Floats
from labcal.core.units import DB_PER_NEPER
from labcal.solver.estimate import Estimate

__all__ = ["UNKNOWN_GAIN_DB", "UNKNOWN_PHASE_DEG", "Sigmas", "sigmas"]

UNKNOWN_PHASE_DEG = 180 / 3**0.5
"""The standard deviation of a phase that could be anything."""
UNKNOWN_GAIN_DB = 100.0
"""A cap that keeps a dead state's error bar finite."""
_MOST_RELATIVE_ERROR = 0.8
"""A state that is lost in noise is off by about this much in nepers, and no more, however large its linear error."""
_LEAST_VARIANCE = 1e-28
"""A variance is a difference here, and rounding must not make it negative."""
_LEAST_SURE = 0.1
"""Of the origin's power. If less than this stands above its own error, its phase counts as unknown."""


class Sigmas(NamedTuple):
    gain_db: Floats
    """Against the array's level."""
    phase_deg: Floats
    """Against the origin."""
    relative_phase_deg: Floats
    """Against the array's mean phase."""
    level_db: float


def sigmas(estimate: Estimate, live: Bools, origin: int) -> Sigmas:
    """The array's level and mean phase are plain means over the live states, as in `Calibration`."""
    radial = 1 / np.where(estimate.states == 0, TINY**0.5, estimate.states).conj()
    weights = live / np.maximum(np.sqrt(estimate.variance / 2) * np.abs(radial) / _MOST_RELATIVE_ERROR, 1)
    gain, relative = (_against(estimate, slope, weights / weights.sum()) for slope in (radial, 1j * radial))
    phase = _against(
        estimate, _for_a_weak_origin(estimate, 1j * radial, origin), 1.0 * (np.arange(len(live)) == origin)
    )
    phase[origin] = 0
    phase_deg, relative_deg = (
        np.where(live, np.minimum(np.degrees(each), UNKNOWN_PHASE_DEG), UNKNOWN_PHASE_DEG) for each in (phase, relative)
    )
    on_level = radial * weights / weights.sum()
    level = np.sqrt(abs(np.vdot(on_level, estimate.covariance_with(on_level)).real))
    return Sigmas(
        np.minimum(DB_PER_NEPER * gain, UNKNOWN_GAIN_DB), phase_deg, relative_deg, float(DB_PER_NEPER * level)
    )


def _for_a_weak_origin(estimate: Estimate, slope: np.ndarray, origin: int) -> Complexes:
    """Noise adds its variance to |x|², so a weak origin is weaker than it seems, and its phase less sure."""
    sure = 1 - estimate.variance[origin] * abs(slope[origin]) ** 2
    slope[origin] /= np.sqrt(max(sure, _LEAST_SURE))
    return slope


def _against(estimate: Estimate, slope: np.ndarray, weights: Floats) -> Floats:
    """The standard deviation of Re(conj(slope)·δ), less its weighted mean over states."""
    own = (estimate.variance * np.abs(slope) ** 2 + (estimate.pseudo * slope.conj() ** 2).real) / 2
    shared = (slope.conj() * estimate.covariance_with(slope * weights)).real
    return np.asarray(np.sqrt(np.maximum(own - 2 * shared + weights @ shared, _LEAST_VARIANCE)))
