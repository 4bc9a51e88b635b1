"""From a log to its posterior. The readings decide which table is fitted, whichever plan took them.

ramp         sweeps of each element with all the others on, as in REV
free         every state read alone and in two more settings, as in the paper's plan;
             or a long log that reads every state many times over
structured   anything else: the optimal plan, and logs too thin to fix each state on its own
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from labcal.core.numeric import Bools, Complexes, Floats, Ints, ideal_ramp
from labcal.core.prior import Prior
from labcal.model.log import Log
from labcal.model.structured import FREE_VARIANCE, StructuredTable, vague_prior
from labcal.model.tables import PlainTable
from labcal.model.terms import terms_for
from labcal.solver import determinacy
from labcal.solver.algebra.groups import groups_of
from labcal.solver.algebra.threads import one_blas_thread
from labcal.solver.circles import OtherPlaces, around_nulls, other_places
from labcal.solver.estimate import Estimate
from labcal.solver.findings.misfit import is_refuted_by_repeats
from labcal.solver.findings.unit import live_elements, unusual
from labcal.solver.fit import finished, fit, softened, softly
from labcal.solver.per_element import are_sweeps, per_element
from labcal.solver.point import Fit, Point
from labcal.solver.posterior import Posterior
from labcal.solver.ramp_search import is_anchored, spectral_offsets
from labcal.solver.rivals import require_a_firm_answer, spanning, turned_to
from labcal.solver.starts import anchor_of, free_start, on_the_ramp, structured_start, with_leakage
from labcal.solver.valleys import deepest_valleys

__all__ = ["MOST_STRUCTURED", "Known", "solve", "updated"]

MOST_STRUCTURED = (256, 256, 256 * 64)
"""Elements, codes and states."""
_LONG, _MOST_TIED = 1000, 6100
"""Readings. The structured fit's cost grows with the cube of those in one group. No plan of ours has more."""
_MANY_TIMES = 6
"""Settings for each state. A prior then adds little."""
_ROUNDS, _ROUNDS_WHEN_LONG = 30, 14
"""At most. A long run shows its variances well, and settles sooner."""
_FIRST_ROUNDS, _ROUNDS_WHILE_GROWING = 4, 2
_GROWTHS = ((2, False), (1.25, True), (8, False), (1.5, True))
"""The quickest start first. The others differ from it, and from each other, as much as may be."""
_LEAST_FREEDOM = 30
"""For the test of a signal under the structured prior, whose own freedom says little of the noise."""
_READINGS_FOR_A_SIGNAL = 16
"""For each element. With fewer, one faulty element can pass for noise."""
_UNFIXED = 0.1
"""A state that keeps more than this share of a free prior's variance has not been fixed by the readings."""
_WEAK_ORIGIN, _UNLIKE_THE_REST = 0.5, 0.5
"""An element with less than that share of the typical amplitude cannot show that it is shaped like the rest. The
second is the chance given to its not being so."""
_CHANCE_AFTER_A_GLITCH, _IN_DOUBT = 0.3, 0.05
"""The chance given to another place that blames another reading, and the chance that puts a state in doubt."""


@dataclass(frozen=True, eq=False)
class Known:
    """All that a solution takes from outside the journal."""

    neighbours: Ints
    """A row for each pair of elements that stand side by side."""
    prior: Prior | None = None


@one_blas_thread
def solve(log: Log, known: Known, *, every_state: bool = False) -> Posterior:
    """With `every_state` the structured prior is let go of at the end, and the table rests on the readings alone."""
    if are_sweeps(log):
        return _sweeps(log)
    if _reads_every_state(log):
        return _free(log, known)
    return _structured(log, known, every_state=every_state)


def _reads_every_state(log: Log) -> bool:
    """Also true where the structured table is out of reach, so that the free one's refusal says what is missing."""
    settings, alone = determinacy.settings_of_states(log), len(np.unique(log.with_count(1)[0])) == log.states
    if alone and settings.min() >= determinacy.LEAST_SETTINGS and _is_mostly_pairs(log):
        return True
    if _is_too_large(log):
        return True
    if len(log) <= _LONG or log.planned:
        return False
    tied = max(len(group.rows) for group in groups_of(log, int(np.bincount(log.element).argmax()))[1])
    return tied > (_LONG if settings.min() >= _MANY_TIMES and not log.keep(is_anchored) else _MOST_TIED)


def _is_too_large(log: Log) -> bool:
    return bool((np.array([log.elements, log.codes, log.states]) > MOST_STRUCTURED).any())


def _is_mostly_pairs(log: Log) -> bool:
    """Whether singles and pairs alone give every state its three settings."""
    return bool(determinacy.settings_of_states(log.only(log.count_on <= 2)).min() >= determinacy.LEAST_SETTINGS)


def _with_terms(point: Point, log: Log, known: Known, live: Bools | None = None) -> Point:
    """The same point for this log, which may be longer, with all the terms that it can show."""
    live = np.ones(log.elements, bool) if live is None else live
    bench, table = point.bench.carried_to(terms_for(log, known.neighbours, live)), point.table
    return Point.at(log, table, bench, point.noise, anchor_of(log, table) if isinstance(table, StructuredTable) else 0)


def _fitted(start: Point, known: Known) -> Fit:
    """In use, dead elements are off. Which those are is only known after a first fit."""
    rounds = _ROUNDS if len(start.log) < _LONG else _ROUNDS_WHEN_LONG
    found = fit(with_leakage(start), rounds)
    if found.point.bench.is_clean or (live := live_elements(Estimate.of(found))).all():
        return found
    return fit(_with_terms(found.point, start.log, known, live), rounds)


def _free(log: Log, known: Known) -> Posterior:
    determinacy.require_every_state(log)
    rivals: list[Point] = []
    if log.keep(is_anchored):  # singles and pairs are the least disturbed, and the quickest to fit
        few = log.only(log.count_on <= 2) if _is_mostly_pairs(log) else log
        ramp = on_the_ramp(few, spectral_offsets(few))
    elif _is_too_large(log):
        ramp = on_the_ramp(log, spectral_offsets(log))
    else:
        best, rivals = deepest_valleys(log, vague_prior(log.elements, log.codes))
        ramp = on_the_ramp(log, _offsets(best))
    found = finished(_fitted(_with_terms(free_start(ramp), log, known), known))
    estimate = Estimate.of(found)
    determinacy.require_signal(found, found.scatter, found.freedom)
    determinacy.require_freedom(found.freedom)
    others = other_places(found, estimate.variance)
    determinacy.require_one_answer(found, estimate, others)
    estimate = spanning(estimate, [each.table.states for each in rivals])
    return _with_other_places(Posterior.of(found, estimate), others).tested()


def _with_other_places(posterior: Posterior, others: OtherPlaces) -> Posterior:
    """Each adds its squared distance, times its chance, to its state's variance."""
    estimate = posterior.estimate
    chance = np.where(others.after_glitch, _CHANCE_AFTER_A_GLITCH, special.expit(-others.extra_cost / 2))
    apart, (variance, pseudo) = others.places - estimate.states[others.states], around_nulls(posterior.found)
    np.add.at(variance, others.states, chance * abs(apart) ** 2)
    np.add.at(pseudo, others.states, chance * apart**2)
    doubtful = np.isin(np.arange(len(variance)), others.states[chance > _IN_DOUBT])
    return replace(posterior, estimate=estimate.widened(variance, pseudo), doubtful=doubtful)


def _sweeps(log: Log) -> Posterior:
    """Our own second iteration sweeps each element against an aligned rest, which leaves one answer.

    Other sweeps are weighed under the structured table, which knows that a resting code's error moves a whole sweep.
    """
    if log.planned or _is_too_large(log):
        return per_element(log)
    best, rivals = deepest_valleys(log, vague_prior(log.elements, log.codes))
    found = fit(best, _ROUNDS)
    posterior, structured = per_element(log, _offsets(found.point)), Estimate.of(found)
    require_a_firm_answer(structured)
    estimate, live = posterior.estimate, np.repeat(posterior.live, log.codes)
    tables = (PlainTable.ramp(log, _offsets(each)).states for each in (found.point, *rivals))
    others = [np.where(live, turned_to(estimate.states * live, each), estimate.states) for each in tables]
    estimate = estimate.widened((structured.variance - estimate.variance).clip(0))
    return replace(posterior, estimate=spanning(estimate, others))


def _offsets(point: Point) -> Complexes:
    """Each element's part on the ramp."""
    log = point.log
    return point.table.states.reshape(log.elements, -1) @ ideal_ramp(log.codes, -log.phase_sense) / log.codes


def _structured_table(found: Fit) -> StructuredTable:
    assert isinstance(found.point.table, StructuredTable)
    return found.point.table


def _grown(log: Log, known: Known, growth: float, *, closely: bool = False) -> Point:
    """A start that grows as a run does, from its singles and pairs on, which keeps a faulty element from trapping it.

    Unless it follows the run `closely`, the noise is held high: a thin log can be fitted exactly in many wrong ways.
    """
    so_far = int(np.argmax(log.count_on > 2)) or len(log)
    grows = log.planned and is_anchored(log.only(slice(so_far)))
    first = log.only(slice(so_far) if grows else log.count_on <= 2)
    prior = known.prior or vague_prior(log.elements, log.codes)
    point = softly(structured_start(on_the_ramp(first, spectral_offsets(first)), prior), _FIRST_ROUNDS)
    while grows and (so_far := math.ceil(growth * so_far)) < len(log):
        point = _with_terms(point, log.only(slice(so_far)), known)
        point = fit(softened(point), _ROUNDS_WHILE_GROWING).point if closely else softly(point, _ROUNDS_WHILE_GROWING)
    return point


def _from_its_pairs(log: Log, known: Known) -> Fit:
    """A fit that its own repeats refute may be trapped, so then other starts are tried, and the quietest is kept."""
    fits = []
    for growth, closely in _GROWTHS if log.planned and len(log) < _LONG else _GROWTHS[:1]:
        fits.append(_fitted(_with_terms(_grown(log, known, growth, closely=closely), log, known), known))
        if not is_refuted_by_repeats(fits[-1]):
            break
    return min(fits, key=lambda each: each.point.noise.size)


def _structured(log: Log, known: Known, *, every_state: bool) -> Posterior:
    determinacy.require_every_element(log)
    rivals: list[Point] = []
    if log.keep(is_anchored):
        found = _from_its_pairs(log, known)
    else:
        best, rivals = deepest_valleys(log, known.prior or vague_prior(log.elements, log.codes))
        found = _fitted(_with_terms(best, log, known), known)
    findings = tuple(unusual(table := _structured_table(found)))
    if every_state:  # readings that were left out come back, since one bad state may be all that was wrong with them
        found = fit(replace(found.point, table=table.freed(), used=np.ones(len(log), bool)), _ROUNDS)
    found = finished(found)
    determinacy.require_signal(found, 1, max(found.freedom, _LEAST_FREEDOM))
    estimate = Estimate.of(found)
    inferred = _inferred(found, estimate.variance / estimate.widening)
    estimate = _with_a_doubted_origin(found, estimate)
    if not log.keep(is_anchored):
        require_a_firm_answer(estimate)
        estimate = spanning(estimate, [each.table.states for each in rivals])
    posterior = replace(Posterior.of(found, estimate), inferred=inferred, findings=findings)
    return _with_other_places(posterior, other_places(found, estimate.variance)).tested()


def _with_a_doubted_origin(found: Fit, estimate: Estimate) -> Estimate:
    """Every phase is given against the origin. If that is weak, its error bar reaches to where its readings put it."""
    table, live = _structured_table(found), live_elements(estimate)
    if table.let_go or table.size[first := int(live.argmax())] > _WEAK_ORIGIN * np.median(table.size[live]):
        return estimate
    origin = np.arange(len(table.states)) == first * len(table.ramp)
    freed = replace(found.point, table=table.with_jumps(np.where(origin, FREE_VARIANCE, table.jump_variance))).solved()
    apart = np.abs(freed.table.states - table.states) ** 2
    return estimate.widened(origin * np.maximum(2 * apart, _UNLIKE_THE_REST * freed.covariance()[0]))


def _inferred(found: Fit, variance: Floats) -> Bools:
    """Mostly from the model: the readings alone leave the state over twice as uncertain in variance, or unfixed."""
    point, table, alone = found.point, _structured_table(found), variance
    if not table.let_go:
        alone = replace(point, table=table.freed()).solved().covariance()[0]
    unfixed = alone > _UNFIXED * 2 * FREE_VARIANCE * table.size.max() ** 2
    return np.asarray(unfixed | (alone > 2 * variance) | (point.log.on.T @ point.used == 0))


@one_blas_thread
def updated(earlier: Posterior | None, log: Log, known: Known, rounds: int) -> Posterior:
    """A quick structured fit for choosing readings, which goes on from the one before. No table comes from it."""
    if earlier is None:
        determinacy.require_every_element(log)
    point = _with_terms(earlier.found.point if earlier else _grown(log, known, 2), log, known)
    if earlier:
        point = replace(point, used=np.append(earlier.used, point.used[len(earlier.used) :]))
    found = finished(fit(softened(point), rounds), exactly=False)
    if len(log) > _READINGS_FOR_A_SIGNAL * log.elements:
        determinacy.require_signal(found, 1, max(found.freedom, _LEAST_FREEDOM))
    return Posterior.of(found, Estimate.of(found))
