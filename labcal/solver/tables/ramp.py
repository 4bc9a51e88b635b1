"""The ramp table for REV's sweeps: one complex number for each element, fitted to all sweeps at once.

    x_nk = z_n·ramp_k        for element n at code k, with its offset z

Errors of single codes count as noise here. They are far larger than any term of the bench, and the same in every
reading of a sweep, so no term is fitted.

An element that does not turn cannot be put on the ramp. Its own sweeps are set aside, and what it adds to the others'
is a free constant for each code at which it rests.
"""

from dataclasses import replace

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.numeric import Bools, Complexes, Ints, ideal_ramp
from labcal.model.bench import BenchTerms
from labcal.model.log import Log
from labcal.model.ramp import WHOLE_TURN_DEG
from labcal.model.structured import vague_prior
from labcal.model.tables import PlainTable
from labcal.solver import determinacy
from labcal.solver.classic.rev import classic_offsets
from labcal.solver.estimate import Estimate
from labcal.solver.fit import descend, finished, fit, with_noise_as_seen
from labcal.solver.learning.noise import first_noise
from labcal.solver.point import Fit, Point
from labcal.solver.posterior import Posterior
from labcal.solver.ramp_search import searched_offsets
from labcal.solver.rivals import require_a_firm_answer, spanning, turned_to
from labcal.solver.sweeps import Sweeps
from labcal.solver.tables.common import ROUNDS, is_too_large, offsets_of
from labcal.solver.valleys import deepest_valleys

__all__ = ["are_sweeps", "ramp_posterior"]

_SWAPPED = 1.5
"""Times the amplitude that an element's own sweep shows. Per-code errors account for far less."""
_STARTS, _TRIED = 12, 2
"""Random starts beside the classic answer, and how many of their answers are fitted. Our own sweeps need no more."""
_RAMP_ROUNDS = 16
"""Each leaves out the worst readings, and a ramp has nothing else to learn."""
_MOST_SCATTER = 1 / 8
"""Of a state's power. With more, a weak element would count as dead for the scatter of the others."""


def are_sweeps(log: Log) -> bool:
    """Whether these readings sweep every element with everything on, and are little else."""
    lit, few = log.count_on[log.count_on > 0], log.setting.max() <= 2 * log.states
    return bool((lit == log.elements).all() and few) and len(log.keep(Sweeps).last) == log.elements


def _ramp_fit(log: Log, still: Ints, guesses: list[Complexes]) -> Fit:
    """The first guess is trusted for the elements' sizes."""
    turning = np.setdiff1d(np.arange(log.elements), still)
    size, fits = float(np.median(abs(guesses[0][turning]))), []
    for guess in guesses:
        for first in size * ideal_ramp(4, 1) / len(still) if len(still) else [0]:
            table = PlainTable.ramp(log, np.where(np.isin(np.arange(log.elements), still), first, guess), still)
            fits.append(descend(Point.at(log, table, BenchTerms.absent(), first_noise(log))))
    if len(still):  # free constants also let an element change places with the rest, which is in truth the stronger
        most = _SWAPPED * np.maximum(abs(guesses[0]), size)
        sizes = (abs(each.point.table.states[:: log.codes]) for each in fits)
        fits = [each for each, size in zip(fits, sizes, strict=True) if (size < most)[turning].all()] or fits
    return finished(fit(with_noise_as_seen(min(fits, key=lambda each: each.point.cost)), _RAMP_ROUNDS))


def _estimate(log: Log, found: Fit, still: Ints) -> Estimate:
    """A still element gets an error bar that swallows it, and so is not live."""
    fitted, turns = Estimate.of(found), ~np.isin(np.arange(log.states) // log.codes, still)
    unseen = np.outer(log.keep(Sweeps).most_that_turns(still), log.ramp).ravel()
    states, variance = fitted.states.copy(), fitted.variance.copy()
    states[~turns], variance[~turns] = unseen, log.codes * abs(unseen) ** 2
    estimate = Estimate(
        log, states, variance, fitted.pseudo * turns, lambda weights: fitted.covariance_with(weights * turns) * turns
    )
    # No state was measured on its own, so each is also uncertain by the scatter about the ramp, wherever that arose.
    return estimate.widened(np.minimum(2 * found.point.noise.field * fitted.widening, _MOST_SCATTER * abs(states) ** 2))


def _only_per_element(span_deg: float) -> Finding:
    ramp = "the ideal ramp" if span_deg == WHOLE_TURN_DEG else f"an even ramp that spans {span_deg:.0f} degrees"
    text = f"REV gives per-element values only: codes are put on {ramp}, so per-code errors go unseen."
    return Finding("per-element", None, text)


def _per_element(log: Log, offsets: Complexes | None = None) -> Posterior:
    """`offsets` are those of the right valley, if a search has found it."""
    sweeps = log.keep(Sweeps)
    still, classic = sweeps.still_elements(), classic_offsets(sweeps)
    heeded: Bools = sweeps.rows_of(np.setdiff1d(np.arange(log.elements), still)) | (not len(still))
    guesses = [classic, *searched_offsets(log, [classic], _STARTS)[:_TRIED]]
    found = _ramp_fit(log.only(heeded), still, guesses if offsets is None or len(still) else [offsets])
    determinacy.require_signal(found, found.scatter, found.freedom)
    point, residual, used = found.point, np.zeros(len(log)), np.ones(len(log), bool)
    residual[heeded], used[heeded] = point.residual, point.used
    still_field = point.log.summed(point.prediction.parts * np.isin(point.log.element, still))
    posterior = Posterior.of(found, _estimate(log, found, still))
    findings = (_only_per_element(log.span_deg), *sweeps.findings(still, still_field, ~used))
    return replace(posterior, residual=residual, used=used, inferred=np.ones(log.states, bool), findings=findings)


def ramp_posterior(log: Log) -> Posterior:
    """Our own second iteration sweeps each element against an aligned rest, which leaves one answer.

    Other sweeps are weighed under the structured table, which knows that a resting code's error moves a whole sweep.
    """
    if log.planned or is_too_large(log):
        return _per_element(log)
    best, rivals = deepest_valleys(log, vague_prior(log.elements, log.codes))
    found = fit(best, ROUNDS)
    posterior, structured = _per_element(log, offsets_of(found.point)), Estimate.of(found)
    require_a_firm_answer(structured)
    estimate, live = posterior.estimate, np.repeat(posterior.live, log.codes)
    tables = (PlainTable.ramp(log, offsets_of(each)).states for each in (found.point, *rivals))
    others = [np.where(live, turned_to(estimate.states * live, each), estimate.states) for each in tables]
    estimate = estimate.widened((structured.variance - estimate.variance).clip(0))
    return replace(posterior, estimate=spanning(estimate, others))
