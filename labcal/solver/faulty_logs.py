"""Refusals for a user's log of a faulty array. Its pattern may fix a sound array's table and yet not this one's.

- A dead element ties no phases together.
- An element that is unlike the rest cannot be inferred from them, so each of its states needs three settings.
- If all are always on, a stuck element adds the same field c to every reading: |c + Σ x|². That reads just as if it
  were dead and the other elements' states held c between them.
"""

import numpy as np

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Bools
from labcal.model.log import Log
from labcal.model.structured import StructuredTable
from labcal.solver.determinacy import LEAST_SETTINGS, settings_of_states, unlinked_elements
from labcal.solver.starts import OFF_THE_RAMP

__all__ = ["require_a_pattern_that_suits_the_faults"]

_MANY_JUMPS = 1.5
"""An element with more bad states than one is unlike the rest as a whole."""
_COULD_BE_AN_ELEMENT = 0.5
"""Of the typical amplitude. A smaller mean field is no stuck element's."""


def require_a_pattern_that_suits_the_faults(log: Log, table: StructuredTable, live: Bools) -> None:
    _require_links_past_the_dead(log, live)
    _require_readings_of_the_odd(log, table, live)
    if log.lit.all():
        _require_no_stuck_field(log, table)


def _require_links_past_the_dead(log: Log, live: Bools) -> None:
    working = np.flatnonzero(live)
    if len(cut_off := unlinked_elements(log, working)):
        raise UndeterminedError(
            f"Element {live.argmin()} is dead, and without it no reading ties the phase of element {cut_off[0]} to "
            f"that of element {np.setdiff1d(working, cut_off)[0]}. Read those two together, at two codes about 90 "
            "degrees apart."
        )


def _require_readings_of_the_odd(log: Log, table: StructuredTable, live: Bools) -> None:
    jumps = table.jump_chance.reshape(log.elements, -1).sum(axis=1)
    thin = np.median(settings_of_states(log).reshape(log.elements, -1), axis=1) < LEAST_SETTINGS
    if len(odd := np.flatnonzero(((table.odd > 0) | (jumps > _MANY_JUMPS)) & thin & live)):
        raise UndeterminedError(
            f"Element {odd[0]} does not follow its codes as the others do, as when a shifter or a bit is stuck, so its "
            "states cannot be inferred. Read each of them alone, and with two references about 90 degrees apart."
        )


def _require_no_stuck_field(log: Log, table: StructuredTable) -> None:
    on_ramp, mean_field = np.abs(table.offsets), abs(np.mean(log.on @ table.states))
    if on_ramp.min() < OFF_THE_RAMP * np.median(on_ramp) and mean_field > _COULD_BE_AN_ELEMENT * np.median(on_ramp):
        raise UndeterminedError(
            f"Element {on_ramp.argmin()} hardly follows its codes. With every element always on, these readings cannot "
            "say whether it is weak or stuck, and the others' table depends on that. Add readings with it off, or "
            "sweep each element through its codes with the others held, as REV does."
        )
