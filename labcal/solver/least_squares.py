"""The paper's optimisation: minimise Σ (|Σ x|² - M)² from the closed form."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from labcal.core.numeric import Complexes
from labcal.solver.closed_form import closed_form
from labcal.solver.problem import Problem

__all__ = ["jacobian", "least_squares"]


def jacobian(problem: Problem, response: Complexes) -> sparse.csr_array:
    """d|F|²/d(Re x, Im x) = 2·(Re F, Im F) for each state that is on; Re and Im columns alternate."""
    on = problem.on
    field = np.repeat(on @ response, problem.count_on)
    columns = (2 * on.indices[:, None] + np.arange(2)).ravel()
    return sparse.csr_array((2 * field.view(float), columns, 2 * on.indptr), (on.shape[0], 2 * on.shape[1]))


def least_squares(problem: Problem) -> Complexes:
    """Levenberg-Marquardt on the sparse normal equations."""
    response = closed_form(problem)
    residual = problem.power - np.abs(problem.on @ response) ** 2
    damping = 1e-3
    for _ in range(100):
        slopes = jacobian(problem, response)
        normal = sparse.csc_array(slopes.T @ slopes + damping * sparse.eye_array(slopes.shape[1]))
        step = splu(normal, diag_pivot_thresh=0).solve(slopes.T @ residual).view(np.complex128)
        trial = problem.power - np.abs(problem.on @ (response + step)) ** 2
        gain = residual @ residual - trial @ trial
        if gain > 0:
            response, residual = response + step, trial
        damping = max(damping / 10, 1e-9) if gain > 0 else damping * 10
        if np.abs(step).max() < 1e-12 or 0 < gain < 1e-7 * (residual @ residual):
            break
    return response
