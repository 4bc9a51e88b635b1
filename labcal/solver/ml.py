"""Maximum likelihood, for any list of readings with any elements on."""

from dataclasses import replace

import numpy as np

from labcal.core.numeric import Complexes
from labcal.solver import determinacy
from labcal.solver.estimate import Estimate, expected_from_neighbours, student_widening
from labcal.solver.fit import Fit
from labcal.solver.gains import drift_terms, level_terms
from labcal.solver.local import reseated
from labcal.solver.outliers import blame, rivals, screen
from labcal.solver.problem import Problem
from labcal.solver.starts import best_start
from labcal.solver.threads import one_blas_thread
from labcal.solver.variances import learn_drift, learn_noise

__all__ = ["maximum_likelihood"]

_FLAT = 1e-2
_COMPRESSION_SCORE = 4.5


@one_blas_thread
def maximum_likelihood(problem: Problem) -> Estimate:
    determinacy.require_enough_readings(problem)
    fit = best_start(problem).rescaled()
    drift, steps = drift_terms(problem), level_terms(problem)
    terms = drift.shape[1]
    precision = np.append(np.full(terms, 0.1**-2), np.full(steps.shape[1], _FLAT))
    fit = replace(fit, gains=np.hstack([drift, steps]), c=np.zeros(len(precision)), precision=precision)
    fit = _converged(problem, fit.improved(), terms)
    determinacy.require_signal(problem, fit.noise.flatten(fit.power)[fit.used], fit.scatter, fit.freedom)
    compression = 0.0
    if (compressed := _with_compression(fit)) is not None:
        fit = _converged(problem, replace(compressed, used=np.ones_like(fit.used)).improved(), terms)
        compression = float(fit.c[-1])
    return _estimate(problem, fit, terms, compression)


def _converged(problem: Problem, fit: Fit, drift_terms: int) -> Fit:
    """Outliers, the kind of noise and the drift each depend on the others, so go round until none changes."""
    for _ in range(6):
        before = fit
        fit = screen(fit)
        if fit.used.all() or (fit.used == before.used).all():
            fit = learn_noise(fit)
        fit = learn_drift(fit.rescaled(), drift_terms).improved(40, 1e-4)
        fit = reseated(blame(fit, *expected_from_neighbours(problem, fit.unknowns)), 12)
        shape = np.log(fit.spread / before.spread)
        settled = np.quantile(abs(shape - np.median(shape)), 0.8) < 0.1 and abs(np.log(fit.scatter + 1e-300)) < 0.3
        if (fit.used == before.used).all() and (settled or fit.noise.field < 1e-19):
            break
    return fit.improved(60, 1e-6).rescaled()


def _with_compression(fit: Fit) -> Fit | None:
    """A gain that falls in step with the power, if the residuals call for one."""
    term = -fit.predicted / fit.predicted.max()
    wider = replace(
        fit, gains=np.column_stack([fit.gains, term]), c=np.append(fit.c, 0), precision=np.append(fit.precision, _FLAT)
    )
    change = wider.system.solve(wider.residual * wider.used, -wider.precision * wider.c)[1][-1]
    gained = change**2 / wider.system.extra_covariance[-1, -1]
    rest = max(fit.scatter * fit.freedom - gained, 1e-9) / max(fit.freedom - 1, 1)
    significant = gained / rest > _COMPRESSION_SCORE**2 * (1 + 12 / max(fit.freedom, 1)) ** 2
    return wider if significant and abs(change) > 1e-3 + 6 * fit.noise.bias else None


def _estimate(problem: Problem, fit: Fit, terms: int, compression: float) -> Estimate:
    states, system = problem.states, fit.system
    determinacy.require_freedom(fit.freedom)
    widen = student_widening(fit.freedom)
    variance, pseudo = system.covariance()
    variance, pseudo = variance * widen, pseudo * widen
    others = rivals(fit, variance)
    determinacy.require_one_answer(problem, fit, variance, others)
    doubtful = np.zeros(states, bool)
    for state, place, cost, lost in zip(
        others.states, others.places, others.extra_cost, others.after_glitch, strict=True
    ):
        if state < states:
            chance, jump = 0.3 if lost else 1 / (1 + np.exp(cost / 2)), place - fit.unknowns[state]
            variance[state] += chance * abs(jump) ** 2
            pseudo[state] += chance * jump**2
            doubtful[state] |= chance > 0.05

    def covariance_with(weights: Complexes) -> Complexes:
        return widen * system.covariance_with(np.append(weights, np.zeros(len(variance) - states)))[:states]

    basis = fit.gains[:, :terms]
    drift = basis @ fit.c[:terms]
    drift_variance = ((basis @ system.extra_covariance[:terms, :terms]) * basis).sum(axis=1) * widen
    return Estimate(
        problem,
        fit.unknowns[:states],
        variance[:states],
        pseudo[:states],
        covariance_with,
        fit.noise,
        fit.freedom,
        fit.predicted,
        fit.residual,
        fit.studentised,
        fit.leverage,
        fit.used,
        drift,
        drift_score=float(np.max(abs(drift) / np.sqrt(drift_variance + 1e-300))),
        leakage=complex(fit.unknowns[states:].sum()),
        leakage_variance=float(variance[states:].sum()),
        compression=compression,
        doubtful=doubtful,
        inferred=np.zeros(states, bool),
    )
