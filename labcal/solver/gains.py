"""The terms of the common log gain: smooth drift, and a step in level wherever a run was resumed."""

import numpy as np

from labcal.core.numeric import Floats
from labcal.solver.problem import Problem

__all__ = ["drift_terms", "level_terms"]


def drift_terms(problem: Problem) -> Floats:
    """Zero at the first reading. Time is stretched near the start, where a warm-up is steepest."""
    if problem.progress is None:
        return np.zeros((len(problem.power), 0))
    orders = np.arange(1, 6 if len(problem.power) < 600 else 12)
    time = np.log1p(6 * problem.progress[:, None]) / np.log(7)
    return np.hstack([time, np.sin(np.pi * orders * time) / (2 * orders**2)])


def level_terms(problem: Problem) -> Floats:
    later = np.unique(problem.session)[1:]
    return np.asarray(problem.session[:, None] == later, float)
