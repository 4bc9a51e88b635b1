"""Verifying a table: settings with many elements on, that it was not fitted to."""

from collections.abc import Sequence

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.envelope import LEVEL_RISE, Envelope
from labcal.core.errors import InputError
from labcal.core.numeric import OFF_CODE, Ints, weights
from labcal.core.setting import Setting
from labcal.sequences.plan import Plan, read_each

__all__ = ["verify_plan"]

_LEAST_SETTINGS = 4
_SINGLES = 8
_DRAWS_PER_SETTING = 50
_DRAWS_PER_STEP = 10
"""After this many draws the scatter grows as if one had been taken, or a low ceiling would refuse them all."""
_FIRST_SCATTER, _MORE_SCATTER, _RARE_SCATTER = 0.03, 0.25, 0.1
"""Rms, in turns: from nearly a beam to phases that are almost random. The last adds variety where codes are few."""
_THINNING = 0.75
"""The share of the elements that stays on, each time that a setting is over the ceiling."""


def verify_plan(
    cal: Calibration, beam: Ints, seen: Sequence[Setting], count: int, envelope: Envelope, *, can_switch_off: bool
) -> Plan[None]:
    """From the `beam` on the probe, which shows compression, to scattered settings, which show phase errors.

    Elements alone come last. They tell a moved level from compression.
    """
    settings = _unseen(cal, beam, seen, count, envelope, can_switch_off=can_switch_off)
    if can_switch_off:
        settings += [Setting({int(n): 0}) for n in np.resize(np.flatnonzero(cal.live), min(_SINGLES, len(settings)))]
    yield from read_each(settings, "verify", predicted=True)


def _unseen(
    cal: Calibration, beam: Ints, seen: Sequence[Setting], count: int, envelope: Envelope, *, can_switch_off: bool
) -> list[Setting]:
    """As many elements are on as the envelope allows. Settings that it refuses make later draws more scattered."""
    (elements, codes), rng = cal.response.shape, np.random.default_rng(0)
    taken, chosen = set(seen), list[Setting]()
    for draw in range(_DRAWS_PER_SETTING * count):
        progress = max(len(chosen), draw / _DRAWS_PER_STEP) / count
        rms_turns = _FIRST_SCATTER + _MORE_SCATTER * progress + _RARE_SCATTER * rng.uniform() ** 4
        scatter = rng.normal(0, rms_turns, elements)
        row = (beam + rng.integers(codes) + np.round(codes * scatter).astype(int)) % codes
        order, on = rng.permutation(elements), min(envelope.max_on, elements)
        row[order[on:]] = OFF_CODE
        while not _fits(cal, row, envelope) and can_switch_off and on > 2:
            on = int(_THINNING * on)
            row[order[on:]] = OFF_CODE
        setting = Setting((element, code) for element, code in enumerate(row) if code != OFF_CODE)
        if _fits(cal, row, envelope) and setting not in taken:
            taken.add(setting)
            chosen.append(setting)
        if len(chosen) == count:
            break
    if len(chosen) < _LEAST_SETTINGS:
        raise InputError("verify has no setting left that is new and under the ceiling. Lower the level.")
    return chosen


def _fits(cal: Calibration, row: Ints, envelope: Envelope) -> bool:
    parts = weights(cal.response, row)
    return bool(LEVEL_RISE * abs(parts.sum()) ** 2 < envelope.ceiling_w and envelope.holds_while_switching(parts))
