"""REV: one gain and phase per element, from sweeps of one element with all the others on."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from labcal.core.arrays import Complexes, ideal_ramp
from labcal.core.errors import UndeterminedError
from labcal.solver import determinacy
from labcal.solver.estimate import Estimate, student_widening
from labcal.solver.fit import Fit
from labcal.solver.normal import Design
from labcal.solver.outliers import screen
from labcal.solver.problem import Problem
from labcal.solver.starts import first_noise, fit_ramp, ramp_matrix

__all__ = ["classic_rev", "fitted_rev", "is_rev"]


def _sweeps(problem: Problem) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For each element, its last full sweep: the others' codes, and its power at each code."""
    states, power = problem.with_count(problem.elements)
    codes, sweeps = states % problem.codes, {}
    marks = np.random.default_rng(0).integers(2**40, size=problem.elements)
    whole = codes @ marks
    for element in range(problem.elements):
        others = whole - codes[:, element] * marks[element]  # equal where the other elements' codes are
        groups: dict[int, list[int]] = defaultdict(list)
        for row in np.flatnonzero(np.isin(others, _repeated(others, problem))):
            groups[others[row]].append(int(row))
        for rows in sorted(groups.values(), key=max):
            if len(set(codes[rows, element])) == problem.codes:
                last = {codes[row, element]: power[row] for row in rows}
                sweeps[element] = codes[rows[0]], np.array([last[code] for code in range(problem.codes)])
    return sweeps


def _repeated(keys: np.ndarray, problem: Problem) -> np.ndarray:
    values, counts = np.unique(keys, return_counts=True)
    return np.asarray(values[counts >= problem.codes])


def is_rev(problem: Problem) -> bool:
    """Whether these readings are sweeps with everything on, and little else."""
    lit = problem.count_on[problem.count_on > 0]
    few = len(np.unique(problem.setting)) <= 2 * problem.states + 1
    return bool((lit == problem.elements).all()) and few and bool(_sweeps(problem))


def classic_rev(problem: Problem) -> Complexes:
    """From each sweep's maximum and minimum, and the code of the maximum; the rest is taken to be the stronger."""
    sweeps, ramp = _sweeps(problem), ideal_ramp(problem.codes, problem.phase_sense)
    if missing := [element for element in range(problem.elements) if element not in sweeps]:
        raise UndeterminedError(
            f"REV needs a sweep of element {missing[0]} through every code, the others held. Add it."
        )
    offsets = np.zeros(problem.elements, complex)
    for element, (base, power) in sweeps.items():
        most, least = np.sqrt(np.maximum([power.max(), power.min()], 0))
        own, rest = (most - least) / 2 / ramp[power.argmax()], (most + least) / 2
        total = rest + own * ramp[_resting_code(sweeps, element, base)]
        offsets[element] = own * np.exp(-1j * np.angle(total))  # against the whole array's field
    return np.outer(offsets, ramp).ravel()


def _resting_code(sweeps: dict[int, tuple[np.ndarray, np.ndarray]], element: int, base: np.ndarray) -> int:
    """Where the element stood while its neighbour was swept."""
    return int(sweeps[(element + 1) % len(base)][0][element])


def fitted_rev(problem: Problem) -> Estimate:
    """Fit one complex number per element to all the sweeps at once. Per-code errors count as noise."""
    ramp = ideal_ramp(problem.codes, problem.phase_sense)
    starts = [classic_rev(problem)[:: problem.codes], fit_ramp(problem).unknowns[: problem.elements]]
    design = Design(ramp_matrix(problem))
    fits = [Fit.plain(design, problem.power, first_noise(problem), start).improved(100, 1e-6) for start in starts]
    fit = screen(min(fits, key=lambda each: each.cost).rescaled().improved(100, 1e-8)).rescaled()
    determinacy.require_signal(problem, fit.noise.flatten(fit.power), fit.scatter, fit.freedom)
    widen, system = student_widening(fit.freedom), fit.system
    variance, pseudo = system.covariance()
    response = np.outer(fit.unknowns, ramp).ravel()
    variance, pseudo = widen * np.repeat(variance, problem.codes), widen * np.outer(pseudo, ramp**2).ravel()
    # No state was measured on its own, so each is also uncertain by the scatter about the ramp, wherever that arose.
    scatter = 2 * fit.noise.field * widen

    def covariance_with(weights: Complexes) -> Complexes:
        shared = system.covariance_with(weights.reshape(problem.elements, -1) @ ramp.conj())
        return np.asarray(
            widen * np.outer(shared, ramp).ravel() + np.minimum(scatter, abs(response) ** 2 / 8) / 2 * weights
        )

    estimate = Estimate(
        problem,
        response,
        variance + np.minimum(scatter, abs(response) ** 2 / 8),
        pseudo,
        covariance_with,
        fit.noise,
        fit.freedom,
        fit.predicted,
        fit.residual,
        fit.studentised,
        fit.leverage,
        fit.used,
        np.zeros(len(fit.power)),
    )
    return replace(estimate, inferred=np.ones(problem.states, bool), per_element=True)
