"""From a log to its posterior. The readings decide which table is fitted, whichever plan took them.

- Ramp: sweeps of each element with all the others on, as in REV.
- Free: every state read alone and in two pairs, as in the paper's plan; or a long log that reads each many times over.
- Structured: anything else, such as the optimal plan's readings, and logs too thin to fix each state on its own.

Readings below full gain add the gain table to either of the last two.
"""

from dataclasses import replace

import numpy as np

from labcal.model.log import Log
from labcal.solver import determinacy
from labcal.solver.algebra.groups import groups_of
from labcal.solver.algebra.threads import one_blas_thread
from labcal.solver.posterior import Posterior
from labcal.solver.ramp_search import is_anchored
from labcal.solver.span import span_of_sweeps
from labcal.solver.sweeps import Sweeps
from labcal.solver.tables.common import LONG, Known, is_too_large, with_its_span
from labcal.solver.tables.free import free_posterior, is_mostly_pairs
from labcal.solver.tables.ramp import are_sweeps, ramp_posterior
from labcal.solver.tables.structured import structured_posterior

__all__ = ["solve"]

_MOST_TIED = 6100
"""Readings in one group. The structured fit's cost grows with their cube, and no plan of ours has more."""
_MANY_TIMES = 6
"""Settings for each state. A prior then adds little."""


@one_blas_thread
def solve(log: Log, known: Known, *, every_state: bool = False, first_look: bool = False) -> Posterior:
    """With `every_state` the structured prior is let go of at the end, and the table rests on the readings alone.

    A `first_look` only serves to choose further readings, and so may leave out checks that a table needs.
    """
    if log.reduced.any():
        determinacy.require_a_start_at_full_gain(log)
    if are_sweeps(log):
        return ramp_posterior(replace(log, span_deg=span_of_sweeps(log.keep(Sweeps))))
    log, known = with_its_span(log, known)
    if _reads_every_state(log.at_full_gain):
        return free_posterior(log, known, first_look=first_look)
    return structured_posterior(log, known, every_state=every_state)


def _reads_every_state(log: Log) -> bool:
    """Also true where the structured table is out of reach, so that the free one's refusal says what is missing."""
    settings, alone = determinacy.settings_of_states(log), len(np.unique(log.with_count(1)[0])) == log.states
    if alone and settings.min() >= determinacy.LEAST_SETTINGS and is_mostly_pairs(log):
        return True
    if is_too_large(log):
        return True
    if len(log) <= LONG or log.planned:
        return False
    tied = max(len(group.rows) for group in groups_of(log, int(np.bincount(log.element).argmax()))[1])
    return tied > (LONG if settings.min() >= _MANY_TIMES and not log.keep(is_anchored) else _MOST_TIED)
