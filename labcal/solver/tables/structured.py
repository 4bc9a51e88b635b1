"""The structured table's posterior. `labcal/model/structured.py` has its equation.

A state is inferred if var(readings alone) > 2·var(with the prior), since the prior then gives over half of what is
known of it.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from labcal.core.numeric import Bools, Floats
from labcal.model.log import Log
from labcal.model.ramp import LEAST_DEPARTURE_DEG
from labcal.model.structured import FREE_VARIANCE, StructuredTable, vague_prior
from labcal.solver import determinacy
from labcal.solver.algebra.threads import one_blas_thread
from labcal.solver.estimate import Estimate, students_factor
from labcal.solver.faulty_logs import require_a_pattern_that_suits_the_faults
from labcal.solver.findings.misfit import is_refuted_by_repeats
from labcal.solver.findings.unit import live_elements, unusual
from labcal.solver.fit import finished, fit, softened, softly
from labcal.solver.other_places import other_places
from labcal.solver.point import Fit, Point
from labcal.solver.posterior import Posterior
from labcal.solver.ramp_search import is_anchored, spectral_offsets
from labcal.solver.rivals import require_a_firm_answer, spanning
from labcal.solver.starts import on_the_ramp, structured_start
from labcal.solver.stuck_gains import with_stuck_gains_tried
from labcal.solver.stuck_starts import stuck_starts
from labcal.solver.tables.common import (
    LONG,
    ROUNDS,
    ROUNDS_WHILE_GROWING,
    Known,
    fitted,
    with_gain_readings,
    with_its_span,
    with_other_places,
    with_terms,
)
from labcal.solver.traps import deviance, with_odd_states_retried
from labcal.solver.valleys import deepest_valleys

__all__ = ["structured_posterior", "updated"]

_FIRST_ROUNDS = 4
"""A start need only be in the right valley."""
_GROWTHS = ((2, False), (1.25, True), (8, False), (1.5, True))
"""The quickest start first. The others differ from it, and from each other, as much as may be."""
_OFF_QUADRATURE_DEG = 20
"""A plan's first pairs lie a quarter of the span apart. Farther from a right angle than this, they can put an element
on the wrong side, so the start is taken from all the readings."""
_WIDTH_WITH_GAINS = 4.0
"""Of the prior on the shifters' log variances. Weak elements show their own errors less, so with the usual width the
pessimism of the start would stay in the error bars."""
_MOSTLY_MANY_ON = 0.5
"""Of the readings."""
_LEAST_FREEDOM = 30
"""For the test of a signal under the structured prior, whose own freedom says little of the noise."""
_READINGS_FOR_A_SIGNAL = 16
"""For each element. With fewer, one faulty element can pass for noise."""
_UNFIXED = 0.1
"""A state that keeps more than this share of a free prior's variance has not been fixed by the readings."""
_WEAK_ORIGIN, _UNLIKE_THE_REST = 0.5, 0.5
"""An element with less than that share of the typical amplitude cannot show that it is shaped like the rest. The
second is the chance given to its not being so."""


def _structured_table(found: Fit) -> StructuredTable:
    assert isinstance(found.point.table, StructuredTable)
    return found.point.table


def _grown(log: Log, known: Known, growth: float, *, closely: bool = False) -> Point:
    """A start that grows as a run does, from its singles and pairs on, which keeps a faulty element from trapping it.

    Unless it follows the run `closely`, the noise is held high: a thin log can be fitted exactly in many wrong ways.
    """
    whole, log = log, log.at_full_gain
    so_far = int(np.argmax(log.count_on > 2)) or len(log)
    pairs_suffice = abs(log.span_deg / 4 - 90) < _OFF_QUADRATURE_DEG
    grows = log.planned and pairs_suffice and is_anchored(log.only(slice(so_far)))
    first = log.only(slice(so_far if grows else None) if log.planned else log.count_on <= 2)
    prior = known.prior or vague_prior(log.elements, log.codes)
    if whole.gain_codes > 1 and not known.prior:
        prior = replace(prior, width=_WIDTH_WITH_GAINS)
    point = softly(structured_start(on_the_ramp(first, spectral_offsets(first)), prior), _FIRST_ROUNDS)
    while grows and (so_far := math.ceil(growth * so_far)) < len(log):
        point = with_terms(point, log.only(slice(so_far)), known)
        point = fit(softened(point), ROUNDS_WHILE_GROWING).point if closely else softly(point, ROUNDS_WHILE_GROWING)
    return _past_the_pairs(with_gain_readings(point, whole, known, growth), whole, known)


def _past_the_pairs(point: Point, log: Log, known: Known) -> Point:
    """With gain codes, a state's other readings are too weak to pull it across from the wrong side of a pair's circle.

    So once many-on readings can carry the table, the pairs are left out for a while.
    """
    if log.gain_codes == 1 or np.mean(log.count_on > 2) < _MOSTLY_MANY_ON:
        return point
    return softly(replace(softened(with_terms(point, log, known)), used=log.count_on != 2), ROUNDS_WHILE_GROWING)


def _from_its_pairs(log: Log, known: Known) -> Fit:
    """A fit that its own repeats refute may be trapped, so then other starts are tried, and the best is kept.

    With gain codes, a poor start can also leave states that have jumped, so those get one more start.
    """
    fits = []
    for growth, closely in _GROWTHS if log.planned and (len(log) < LONG or log.gain_codes > 1) else _GROWTHS[:1]:
        found = fitted(with_terms(_grown(log, known, growth, closely=closely), log, known), known)
        fits.append(with_odd_states_retried(found, partial(fitted, known=known)) if len(log) < LONG else found)
        doubted = len(fits) == 1 and log.gain_codes > 1 and _structured_table(fits[-1]).unheld.any()
        if not (doubted or is_refuted_by_repeats(fits[-1])):
            break
    return min(fits, key=deviance)


def _with_stuck_shifters_tried(found: Fit, known: Known) -> Fit:
    starts = (softened(with_terms(start, start.log, known)) for start in stuck_starts(found.point))
    return min([found, *(fitted(start, known) for start in starts)], key=deviance)


def structured_posterior(log: Log, known: Known, *, every_state: bool) -> Posterior:
    determinacy.require_every_element(log)
    rivals: list[Point] = []
    if log.keep(is_anchored):
        found = _from_its_pairs(log, known)
    else:
        best, rivals = deepest_valleys(log, known.prior or vague_prior(log.elements, log.codes))
        found = fitted(with_terms(best, log, known), known)
    if len(log) < LONG:
        found = _with_stuck_shifters_tried(found, known)
    found = with_stuck_gains_tried(found)
    findings = tuple(unusual(table := _structured_table(found)))
    if every_state:  # readings that were left out come back, since one bad state may be all that was wrong with them
        found = fit(replace(found.point, table=table.freed(), used=np.ones(len(log), bool)), ROUNDS)
    found = finished(found)
    determinacy.require_signal(found, 1, max(found.freedom, _LEAST_FREEDOM))
    estimate = Estimate.of(found)
    inferred = _inferred(found, estimate.variance / estimate.widening)
    estimate = _with_a_doubted_origin(found, estimate)
    if not log.keep(is_anchored):
        require_a_firm_answer(estimate)
        estimate = spanning(estimate, [each.table.states for each in rivals])
    if not log.planned:
        require_a_pattern_that_suits_the_faults(log, table, live_elements(estimate))
        estimate = _with_a_doubted_noise(found, estimate)
    posterior = replace(Posterior.of(found, estimate), inferred=inferred, findings=findings)
    return with_other_places(posterior, other_places(found, estimate.variance)).tested()


def _with_a_doubted_origin(found: Fit, estimate: Estimate) -> Estimate:
    """Every phase is given against the origin. If that is weak, its error bar reaches to where its readings put it."""
    table, live = _structured_table(found), live_elements(estimate)
    if table.let_go or table.size[first := int(live.argmax())] > _WEAK_ORIGIN * np.median(table.size[live]):
        return estimate
    origin = np.arange(len(table.states)) == first * len(table.ramp)
    freed = replace(found.point, table=table.with_jumps(np.where(origin, FREE_VARIANCE, table.jump_variance))).solved()
    apart = np.abs(freed.table.states - table.states) ** 2
    return estimate.widened(origin * np.maximum(2 * apart, _UNLIKE_THE_REST * freed.covariance()[0]))


def _with_a_doubted_noise(found: Fit, estimate: Estimate) -> Estimate:
    """A user's log may have no repeats and barely more readings than unknowns, and then hardly shows its noise."""
    noisier = replace(found.point, noise=found.point.noise.scaled(students_factor(found.freedom)))
    return estimate.widened((noisier.solved().covariance()[0] - found.system.covariance()[0]).clip(0))


def _inferred(found: Fit, variance: Floats) -> Bools:
    """Mostly from the model: the readings alone leave the state over twice as uncertain in variance, or unfixed."""
    point, table, alone = found.point, _structured_table(found), variance
    if not table.let_go:
        alone = replace(point, table=table.freed()).solved().covariance()[0]
    unfixed = alone > _UNFIXED * 2 * FREE_VARIANCE * table.size.max() ** 2
    return np.asarray(unfixed | (alone > 2 * variance) | (point.log.on.T @ point.used == 0))


def _can_go_on(earlier: Posterior, span_deg: float) -> bool:
    """A structured table is tied to its ramp, and begins again if further readings show quite another span."""
    return earlier.found.point.table.is_free or abs(span_deg - earlier.span_deg) <= LEAST_DEPARTURE_DEG


@one_blas_thread
def updated(earlier: Posterior | None, log: Log, known: Known, rounds: int) -> Posterior:
    """A quick fit for choosing readings: from the one before, or else structured. No table comes from it."""
    log, known = with_its_span(log, known)
    if earlier and _can_go_on(earlier, log.span_deg):
        log = replace(log, span_deg=earlier.span_deg)
    else:
        earlier = None
        determinacy.require_every_element(log)
    point = earlier.found.point if earlier else _grown(log, known, 2)
    point = with_terms(point if point.gains else with_gain_readings(point, log, known), log, known)
    if earlier:
        point = replace(point, used=np.append(earlier.used, point.used[len(earlier.used) :]))
    found = finished(fit(softened(point), rounds), exactly=False)
    if len(log) > _READINGS_FOR_A_SIGNAL * log.elements:
        determinacy.require_signal(found, 1, max(found.freedom, _LEAST_FREEDOM))
    return Posterior.of(found, Estimate.of(found))
