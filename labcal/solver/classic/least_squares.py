"""The paper's optimisation: minimise Σ (|Σ x|² - M)² from the closed form.

M is a reading, and x are the states that were on in it. Levenberg-Marquardt solves (JᵀJ + μ·I)·step = Jᵀ·residual,
and lowers the damping μ tenfold after a step that gains, or raises it tenfold after one that does not.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from labcal.core.numeric import Complexes
from labcal.model.log import Log
from labcal.solver.classic.closed_form import closed_form

__all__ = ["jacobian", "least_squares"]

_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-9
"""Some must stay, since no reading shows the phase that all states share."""
_MOST_STEPS, _LEAST_STEP, _LEAST_GAIN = 100, 1e-12, 1e-7
"""It ends when a step is within rounding, or gains less than that share of the cost."""


def jacobian(log: Log, response: Complexes) -> sparse.csr_array:
    """d|F|²/d(Re x, Im x) = 2·(Re F, Im F) for each state that is on; Re and Im columns alternate."""
    on = log.on
    field = np.repeat(on @ response, log.count_on)
    columns = (2 * on.indices[:, None] + np.arange(2)).ravel()
    return sparse.csr_array((2 * field.view(float), columns, 2 * on.indptr), (on.shape[0], 2 * on.shape[1]))


def least_squares(log: Log) -> Complexes:
    """Levenberg-Marquardt on the sparse normal equations."""
    response = closed_form(log)
    residual = log.power - np.abs(log.on @ response) ** 2
    damping = _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        slopes = jacobian(log, response)
        normal = sparse.csc_array(slopes.T @ slopes + damping * sparse.eye_array(slopes.shape[1]))
        step = splu(normal, diag_pivot_thresh=0).solve(slopes.T @ residual).view(np.complex128)
        trial = log.power - np.abs(log.on @ (response + step)) ** 2
        gain = residual @ residual - trial @ trial
        if gain > 0:
            response, residual = response + step, trial
        damping = max(damping / 10, _LEAST_DAMPING) if gain > 0 else damping * 10
        if np.abs(step).max() < _LEAST_STEP or 0 < gain < _LEAST_GAIN * (residual @ residual):
            break
    return response
