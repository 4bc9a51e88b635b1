"""REV: one gain and phase per element, from sweeps of one element with all the others on."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Complexes, Ints, ideal_ramp
from labcal.solver import determinacy
from labcal.solver.estimate import Estimate, student_widening
from labcal.solver.fit import Fit
from labcal.solver.normal import Design
from labcal.solver.outliers import screen
from labcal.solver.problem import Problem
from labcal.solver.starts import first_noise, fit_ramp, ramp_matrix
from labcal.solver.sweeps import Sweeps

__all__ = ["classic_rev", "fitted_rev", "is_rev"]

_SWAPPED = 1.5
"""Times the amplitude that an element's own sweep shows. Per-code errors account for far less."""


def is_rev(problem: Problem) -> bool:
    """Whether these readings are sweeps with everything on, and little else."""
    lit = problem.count_on[problem.count_on > 0]
    few = len(np.unique(problem.setting)) <= 2 * problem.states + 1
    return bool((lit == problem.elements).all()) and few and bool(Sweeps(problem).last)


def classic_rev(problem: Problem) -> Complexes:
    """From each sweep's maximum and minimum, and the code of the maximum; the rest is taken to be the stronger."""
    return np.outer(_classic_offsets(Sweeps(problem)), ideal_ramp(problem.codes, problem.phase_sense)).ravel()


def _classic_offsets(sweeps: Sweeps) -> Complexes:
    problem = sweeps.problem
    if missing := [element for element in range(problem.elements) if element not in sweeps.last]:
        raise UndeterminedError(
            f"REV needs a sweep of element {missing[0]} through every code, the others held. Add it."
        )
    ramp, offsets = ideal_ramp(problem.codes, problem.phase_sense), np.zeros(problem.elements, complex)
    for element, sweep in sweeps.last.items():
        most, least = np.sqrt(np.maximum([sweep.power.max(), sweep.power.min()], 0))
        own, rest = (most - least) / 2 / ramp[sweep.power.argmax()], (most + least) / 2
        resting = sweeps.last[(element + 1) % problem.elements].base[element]  # while its neighbour was swept
        offsets[element] = own * np.exp(-1j * np.angle(rest + own * ramp[resting]))  # against the whole array's field
    return offsets


def _ramp_fit(sweeps: Sweeps, still: Ints) -> tuple[Fit, Complexes]:
    """The fit, whose first unknowns are the elements that turn; and the `still` ones' field at each resting place.

    An element that does not turn cannot be put on the ramp. Its own sweeps are set aside, and what it adds to the
    others' sweeps is a constant for each place where it rests.
    """
    problem, offsets = sweeps.problem, _classic_offsets(sweeps)
    matrix, heeded, guesses = ramp_matrix(problem), np.ones(len(problem.power), bool), [offsets]
    guesses.append(fit_ramp(problem).unknowns[: problem.elements])
    turning, places = np.setdiff1d(np.arange(problem.elements), still), 0
    if len(still):
        heeded = sweeps.rows_of(turning)
        resting = np.unique(sweeps.codes[heeded][:, still], axis=0, return_inverse=True)[1].ravel()
        places = resting.max() + 1
        constants = sparse.csr_array((np.ones(len(resting)), (np.flatnonzero(heeded), resting)), (len(heeded), places))
        matrix = sparse.hstack([matrix[:, turning], constants], format="csr")
    design, size = Design(matrix), float(np.median(abs(offsets[turning])))
    firsts = size * ideal_ramp(4, 1) if places else [0]
    starts = [np.append(guess[turning], np.full(places, first)) for guess in guesses for first in firsts]
    fits = [replace(Fit.plain(design, problem.power, first_noise(problem), start), used=heeded) for start in starts]
    fits = [fit.improved(100, 1e-6) for fit in fits]
    if places:  # free constants also let an element change places with the rest, which is in truth the stronger
        most = _SWAPPED * np.maximum(abs(offsets[turning]), size)
        fits = [fit for fit in fits if (abs(fit.unknowns[: len(turning)]) < most).all()] or fits
    best = min(fits, key=lambda each: each.cost)
    fit = screen(best.rescaled().improved(100, 1e-8), heeded).rescaled()
    return fit, fit.unknowns[len(turning) :]


def fitted_rev(problem: Problem) -> Estimate:
    """Fit one complex number per element to all the sweeps at once. Per-code errors count as noise."""
    sweeps, ramp = Sweeps(problem), ideal_ramp(problem.codes, problem.phase_sense)
    still = sweeps.still_elements()
    turning = np.setdiff1d(np.arange(problem.elements), still)
    fit, still_field = _ramp_fit(sweeps, still)
    determinacy.require_signal(problem, fit.noise.flatten(fit.power), fit.scatter, fit.freedom)
    widen, system = student_widening(fit.freedom), fit.system
    # Elements x the fit's unknowns. A still element gets an error bar that swallows it, and so is not live.
    spread_out = sparse.eye_array(problem.elements, format="csr")[:, turning] @ sparse.eye_array(
        len(turning), len(fit.unknowns)
    )
    variance, pseudo = (widen * spread_out @ each for each in system.covariance())
    offsets = spread_out @ fit.unknowns
    offsets[still] = sweeps.most_that_turns(still)
    variance[still] = problem.codes * abs(offsets[still]) ** 2
    response = np.outer(offsets, ramp).ravel()
    # No state was measured on its own, so each is also uncertain by the scatter about the ramp, wherever that arose.
    scatter = np.minimum(2 * fit.noise.field * widen, abs(response) ** 2 / 8)

    def covariance_with(weights: Complexes) -> Complexes:
        shared = system.covariance_with(spread_out.T @ (weights.reshape(problem.elements, -1) @ ramp.conj()))
        return np.asarray(widen * np.outer(spread_out @ shared, ramp).ravel() + scatter / 2 * weights)

    aside = ~sweeps.rows_of(turning) if len(still) else np.zeros(len(fit.used), bool)
    return Estimate(
        problem,
        response,
        np.repeat(variance, problem.codes) + scatter,
        np.outer(pseudo, ramp**2).ravel(),
        covariance_with,
        fit.noise,
        fit.freedom,
        fit.predicted,
        np.where(aside, 0, fit.residual),
        fit.studentised,
        fit.leverage,
        fit.used | aside,
        np.zeros(len(fit.power)),
        per_element=True,
        findings=tuple(sweeps.findings(still, still_field, ~(fit.used | aside))),
        inferred=np.ones(problem.states, bool),
    )
