"""The free table's posterior. Each state x is an unknown of its own, and rests on its readings alone.

    reading = |Σ x|², through the bench's terms

With no prior to lean on, readings that leave any state loose, or leave many with a twin, are refused.
"""

from functools import partial

from labcal.model.log import Log
from labcal.model.structured import vague_prior
from labcal.solver import determinacy
from labcal.solver.estimate import Estimate
from labcal.solver.fit import finished
from labcal.solver.other_places import other_places
from labcal.solver.point import Point
from labcal.solver.posterior import Posterior
from labcal.solver.ramp_search import is_anchored, spectral_offsets
from labcal.solver.rivals import spanning
from labcal.solver.starts import free_start, on_the_ramp
from labcal.solver.stuck_gains import with_stuck_gains_tried
from labcal.solver.tables.common import (
    LONG,
    Known,
    fitted,
    is_too_large,
    offsets_of,
    with_gain_readings,
    with_other_places,
    with_terms,
)
from labcal.solver.traps import with_nulls_retried
from labcal.solver.valleys import deepest_valleys

__all__ = ["free_posterior", "is_mostly_pairs"]


def is_mostly_pairs(log: Log) -> bool:
    """Whether singles and pairs alone give every state its three settings."""
    return bool(determinacy.settings_of_states(log.only(log.count_on <= 2)).min() >= determinacy.LEAST_SETTINGS)


def free_posterior(log: Log, known: Known, *, first_look: bool) -> Posterior:
    whole, log = log, log.at_full_gain
    determinacy.require_every_state(log)
    rivals: list[Point] = []
    if log.keep(is_anchored):  # singles and pairs are the least disturbed, and the quickest to fit
        few = log.only(log.count_on <= 2) if is_mostly_pairs(log) else log
        ramp = on_the_ramp(few, spectral_offsets(few))
    elif is_too_large(log):
        ramp = on_the_ramp(log, spectral_offsets(log))
    else:
        best, rivals = deepest_valleys(log, vague_prior(log.elements, log.codes))
        ramp = on_the_ramp(log, offsets_of(best))
    found = fitted(with_terms(free_start(ramp), log, known), known)
    if len(log) < LONG and not first_look:
        found = with_nulls_retried(found, partial(fitted, known=known))
    if whole.reduced.any():
        start = with_terms(with_gain_readings(found.point, whole, known), whole, known)
        found = with_stuck_gains_tried(fitted(start, known))
    found = finished(found)
    estimate = Estimate.of(found)
    determinacy.require_signal(found, found.scatter, found.freedom)
    determinacy.require_freedom(found.freedom)
    others = other_places(found, estimate.variance)
    determinacy.require_one_answer(found, estimate, others)
    estimate = spanning(estimate, [each.table.states for each in rivals])
    posterior = with_other_places(Posterior.of(found, estimate), others)
    return posterior if first_look else posterior.tested()
