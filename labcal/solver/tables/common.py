"""What the fits of all three tables do around the loop."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from labcal.core.numeric import Bools, Complexes, Ints
from labcal.core.prior import Prior
from labcal.model.gains import GainTable
from labcal.model.log import Log
from labcal.model.structured import StructuredTable
from labcal.model.terms import terms_for
from labcal.solver.estimate import Estimate
from labcal.solver.findings.unit import live_elements
from labcal.solver.fit import fit, softened, softly
from labcal.solver.gain_start import with_a_first_curve
from labcal.solver.other_places import OtherPlaces, around_nulls
from labcal.solver.point import Fit, Point
from labcal.solver.posterior import Posterior
from labcal.solver.priors import on_its_own_ramp
from labcal.solver.span import span_of_readings
from labcal.solver.starts import anchor_of, with_leakage

__all__ = [
    "LONG",
    "MOST_STRUCTURED",
    "ROUNDS",
    "ROUNDS_WHILE_GROWING",
    "Known",
    "fitted",
    "is_too_large",
    "offsets_of",
    "with_gain_readings",
    "with_its_span",
    "with_other_places",
    "with_terms",
]

MOST_STRUCTURED = (256, 256, 256 * 64)
"""Elements, codes and states."""
LONG = 1000
"""Readings."""
ROUNDS, _ROUNDS_WHEN_LONG = 30, 14
"""At most. A long run shows its variances well, and settles sooner."""
ROUNDS_WHILE_GROWING, _FIRST_GAIN_ROUNDS = 2, 6
"""A start need only be in the right valley. The gain table begins from nothing, on a log that is still short."""
_FASTER_FOR_GAINS = 1.4
"""Times the growth of a start at full gain, since each of its steps is slower."""
_CHANCE_AFTER_A_GLITCH, _IN_DOUBT = 0.3, 0.05
"""The chance given to another place that blames another reading, and the chance that puts a state in doubt."""


@dataclass(frozen=True, eq=False)
class Known:
    """All that a solution takes from outside the journal."""

    neighbours: Ints
    """A row for each pair of elements that stand side by side."""
    prior: Prior | None = None


def is_too_large(log: Log) -> bool:
    return bool((np.array([log.elements, log.codes, log.states]) > MOST_STRUCTURED).any())


def with_its_span(log: Log, known: Known) -> tuple[Log, Known]:
    """For the free and the structured table. Earlier units have shown the span far better than a short log can."""
    if known.prior is None:
        return replace(log, span_deg=span_of_readings(log)), known
    prior, span_deg = on_its_own_ramp(known.prior, log.phase_sense)
    return replace(log, span_deg=span_deg), replace(known, prior=prior)


def with_terms(point: Point, log: Log, known: Known, live: Bools | None = None) -> Point:
    """The same point for this log, which may be longer, with all the terms that it can show."""
    live = np.ones(log.elements, bool) if live is None else live
    bench, table = point.bench.carried_to(terms_for(log, known.neighbours, live)), point.table
    anchor = anchor_of(log, table) if isinstance(table, StructuredTable) else 0
    if (gains := point.gains) is None and log.gain_codes > 1:
        gains = GainTable.unread(log, known.prior.by_gain if known.prior else None)
    return replace(Point.at(log, table, bench, point.noise, anchor), gains=gains)


def with_gain_readings(point: Point, log: Log, known: Known, growth: float = 2) -> Point:
    """From a start at full gain to one for the whole log. It grows as a run does, singles and pairs first."""
    if not len(rows := np.flatnonzero(log.reduced)):
        return point
    few_on = log.count_on[rows] <= 2
    rows, count = np.append(rows[few_on], rows[~few_on]), max(int(np.argmin(np.append(few_on, False))), log.elements)

    def with_the_first(count: int) -> Point:
        so_far = ~log.reduced
        so_far[rows[:count]] = True
        return softened(with_terms(point, log.only(so_far), known))

    start = with_the_first(count)
    assert start.gains is not None
    point = softly(with_a_first_curve(replace(start, gains=start.gains.curve_alone())), _FIRST_GAIN_ROUNDS)
    assert point.gains is not None
    point = replace(point, gains=replace(point.gains, fitted=start.gains.fitted).centred())
    while (count := math.ceil(_FASTER_FOR_GAINS * growth * count)) < len(rows):
        point = softly(with_the_first(count), ROUNDS_WHILE_GROWING)
    return point


def fitted(start: Point, known: Known) -> Fit:
    """In use, dead elements are off. Which those are is only known after a first fit."""
    rounds = ROUNDS if len(start.log) < LONG else _ROUNDS_WHEN_LONG
    found = fit(with_leakage(start), rounds)
    if found.point.bench.is_clean or (live := live_elements(Estimate.of(found))).all():
        return found
    return fit(with_terms(found.point, start.log, known, live), rounds)


def offsets_of(point: Point) -> Complexes:
    assert isinstance(point.table, StructuredTable)
    return point.table.offsets


def with_other_places(posterior: Posterior, others: OtherPlaces) -> Posterior:
    """Each adds its squared distance, times its chance, to its state's variance."""
    estimate = posterior.estimate
    chance = np.where(others.after_glitch, _CHANCE_AFTER_A_GLITCH, special.expit(-others.extra_cost / 2))
    apart, (variance, pseudo) = others.places - estimate.states[others.states], around_nulls(posterior.found)
    np.add.at(variance, others.states, chance * abs(apart) ** 2)
    np.add.at(pseudo, others.states, chance * apart**2)
    doubtful = np.isin(np.arange(len(variance)), others.states[chance > _IN_DOUBT])
    return replace(posterior, estimate=estimate.widened(variance, pseudo), doubtful=doubtful)
