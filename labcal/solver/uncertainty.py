"""From each state's error ellipse to standard uncertainties of gain and phase."""

import numpy as np

from labcal.core.numeric import Bools, Floats
from labcal.core.units import DB_PER_NEPER
from labcal.solver.estimate import Estimate

__all__ = ["UNKNOWN_PHASE_DEG", "sigmas"]

UNKNOWN_PHASE_DEG = 180 / 3**0.5
"""The standard deviation of a phase that could be anything."""


def sigmas(estimate: Estimate, live: Bools, origin: int) -> tuple[Floats, Floats, Floats]:
    """Gain against the array's level (dB); phase against the origin, and against the array's mean (degrees).

    The array's level and mean are weighted by precision, so that weak states do not blur the rest.
    """
    radial = 1 / np.where(estimate.response == 0, 1e-60, estimate.response).conj()
    weights = live * np.abs(estimate.response) ** 2 / (estimate.variance + 1e-300)
    weights = np.minimum(weights, np.quantile(weights[live], 0.75))
    only_origin = np.zeros(len(radial))
    only_origin[origin] = 1
    gain = _against(estimate, radial, weights / weights.sum())
    phase = _against(estimate, 1j * radial, only_origin)
    phase[origin] = 0
    relative = _against(estimate, 1j * radial, weights / weights.sum())
    phase_deg, relative_deg = (
        np.where(live, np.minimum(np.degrees(each), UNKNOWN_PHASE_DEG), UNKNOWN_PHASE_DEG) for each in (phase, relative)
    )
    return np.minimum(DB_PER_NEPER * gain, 100), phase_deg, relative_deg


def _against(estimate: Estimate, slope: np.ndarray, weights: Floats) -> Floats:
    """The standard deviation of Re(conj(slope)·δ), less its weighted mean over states."""
    own = (estimate.variance * np.abs(slope) ** 2 + (estimate.pseudo_variance * slope.conj() ** 2).real) / 2
    shared = (slope.conj() * estimate.covariance_with(np.asarray(slope * weights, complex))).real
    of_mean = float(weights @ shared)
    if weights.max() == 1:  # one state, whose own variance may have been widened for a rival
        of_mean = max(of_mean, float(weights @ own))
    return np.asarray(np.sqrt(np.maximum(own - 2 * shared + of_mean, 1e-28)))
