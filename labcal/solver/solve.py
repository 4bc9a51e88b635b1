"""The solvers by name."""

from collections.abc import Sequence

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.reading import Reading
from labcal.solver.closed_form import closed_form
from labcal.solver.least_squares import least_squares
from labcal.solver.problem import Problem

__all__ = ["solve"]


def solve(readings: Sequence[Reading], elements: int, codes: int, *, phase_sense: int = 1, solver: str) -> Calibration:
    problem = Problem.of(readings, elements, codes, phase_sense)
    response = {"closed-form": closed_form, "least-squares": least_squares}[solver](problem)
    response = response * np.exp(-1j * np.angle(response[0])) * np.sqrt(problem.unit_w)
    return Calibration(response.reshape(elements, codes), tuple(readings), phase_sense)
