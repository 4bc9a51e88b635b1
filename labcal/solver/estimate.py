"""What any solver hands on to the findings, the guards and the calibration."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from labcal.core.calibration import Finding
from labcal.core.numeric import Bools, Complexes, Floats, ideal_ramp
from labcal.solver.noise import Noise
from labcal.solver.problem import Problem

__all__ = ["Estimate", "expected_from_neighbours", "student_widening"]


@dataclass(frozen=True, eq=False)
class Estimate:
    """In the problem's units. Arrays run over states, or over readings."""

    problem: Problem
    response: Complexes
    variance: Floats
    """E|δ|² of each state's error δ."""
    pseudo_variance: Complexes
    """E δ², which gives the error ellipse its shape."""
    covariance_with: Callable[[Complexes], Complexes]
    noise: Noise
    freedom: float
    predicted: Floats
    residual: Floats
    studentised: Floats
    leverage: Floats
    used: Bools
    drift: Floats
    """Each reading's log power gain against the first."""
    drift_score: float = 0
    """The largest drift over its standard deviation."""
    leakage: complex = 0
    leakage_variance: float = 0
    compression: float = 0
    """Log gain lost at the highest reading, where that is significant."""
    per_element: bool = False
    findings: tuple[Finding, ...] = ()
    doubtful: Bools = field(default_factory=lambda: np.zeros(0, bool))
    inferred: Bools = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def table(self) -> Complexes:
        return self.response.reshape(self.problem.elements, self.problem.codes)


def student_widening(freedom: float) -> float:
    """The factor on variances that makes ±1.96 sigma a 95 % interval although the noise is itself estimated.

    Its kind is learnt as well as its size, so only half of the degrees of freedom are counted.
    """
    return float(special.stdtrit(max(freedom / 2, 2), 0.975) / 1.96) ** 2


def expected_from_neighbours(problem: Problem, response: Complexes) -> tuple[Complexes, Floats]:
    """Each state as its element's other codes suggest it, and the usual distance (per axis) from that."""
    table = response[: problem.states].reshape(problem.elements, problem.codes)
    ramp = ideal_ramp(problem.codes, problem.phase_sense)
    flat = table / ramp
    reach = 4 if problem.codes > 16 else problem.codes - 1
    shifts = range(-reach, reach + 1) if problem.codes > 16 else range(1, problem.codes)
    others = np.stack([np.roll(flat, shift, axis=1) for shift in shifts if shift])
    expected = (np.median(others.real, axis=0) + 1j * np.median(others.imag, axis=0)) * ramp
    size = np.median(abs(table), axis=1, keepdims=True) + 1e-30
    distance = abs(table - expected)
    usual = np.maximum(np.median(distance / size) * size, np.median(distance, axis=1, keepdims=True) / 1.5)
    return expected.ravel(), np.repeat(usual / 1.177 + 1e-3 * size, problem.codes)
