"""Verifying a table: settings with many elements on, that it was not fitted to."""

from collections.abc import Sequence

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.envelope import LEVEL_RISE, MOST_LEVEL_DB, Envelope
from labcal.core.errors import InputError
from labcal.core.numeric import OFF_CODE, Ints, flat_codes, weights
from labcal.core.setting import Setting
from labcal.core.units import watts_to_dbm
from labcal.sequences.plan import Plan, read_each

__all__ = ["beam_settings", "verify_plan"]

_LEAST_SETTINGS = 4
_SINGLES = 8
_DRAWS_PER_SETTING = 50
_DRAWS_PER_STEP = 10
"""After this many draws the scatter grows as if one had been taken, or a low ceiling would refuse them all."""
_FIRST_SCATTER, _MORE_SCATTER, _RARE_SCATTER = 0.03, 0.25, 0.1
"""Rms, in turns: from nearly a beam to phases that are almost random. The last adds variety where codes are few."""
_THINNING = 0.75
"""The share of the elements that stays on, each time that a setting is over the ceiling."""
_GAIN_STRIDE = (5**0.5 - 1) / 2
"""Of the working range, from one shared gain code to the next. Any number of such steps covers it evenly."""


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
    taken, chosen, working = set(seen), list[Setting](), np.flatnonzero(cal.working_gain_codes)[::-1]
    for draw in range(_DRAWS_PER_SETTING * count):
        progress = max(len(chosen), draw / _DRAWS_PER_STEP) / count
        rms_turns = _FIRST_SCATTER + _MORE_SCATTER * progress + _RARE_SCATTER * rng.uniform() ** 4
        scatter = rng.normal(0, rms_turns, elements)
        row = (beam + rng.integers(codes) + np.round(codes * scatter).astype(int)) % codes
        order, on = rng.permutation(elements), min(envelope.max_on, elements)
        if cal.gain_table:
            row = flat_codes(row, _gain_codes(cal, working, draw, rng), codes)
        row[order[on:]] = OFF_CODE
        while not _fits(cal, row, envelope) and can_switch_off and on > 2:
            on = int(_THINNING * on)
            row[order[on:]] = OFF_CODE
        setting = _setting(cal, row)
        if _fits(cal, row, envelope) and setting not in taken:
            taken.add(setting)
            chosen.append(setting)
        if len(chosen) == count:
            break
    if len(chosen) < _LEAST_SETTINGS:
        raise InputError("verify has no setting left that is new and under the ceiling. Lower the level.")
    return chosen


def _gain_codes(cal: Calibration, working: Ints, draw: int, rng: np.random.Generator) -> Ints:
    """In turn: one for all elements, starting at full gain, and one for each.

    An error in the curve that all share adds up in the first kind. The second shows how gain moves each one's phase.
    """
    if draw % 2:
        return np.asarray(rng.choice(working, len(cal.live)))
    return np.full(len(cal.live), working[int(draw // 2 * _GAIN_STRIDE % 1 * len(working))])


def beam_settings(cal: Calibration, beams: Ints, envelope: Envelope) -> list[Setting]:
    """A codebook's beams, whole. One that had to be thinned to fit the envelope would be another beam."""
    settings = [_setting(cal, row) for row in beams]
    for beam, (row, setting) in enumerate(zip(beams, settings, strict=True)):
        if len(setting) > envelope.max_on:
            raise InputError(
                f"Beam {beam} has {len(setting)} elements on, but max_on is {envelope.max_on}. "
                "Verify without --codebook, or use a run and a bench that allow them all."
            )
        if not _fits(cal, row, envelope):
            raise InputError(
                f"Beam {beam} could pass the ceiling of {watts_to_dbm(envelope.ceiling_w):.1f} dBm at the probe, or "
                f"come within {MOST_LEVEL_DB:g} dB of it. Verify without --codebook, or run again at a lower level."
            )
    return settings


def _setting(cal: Calibration, row: Ints) -> Setting:
    """From a row of states, as `flat_codes` numbers them. Full gain needs no gain code."""
    on = {
        element: divmod(state, cal.response.shape[1]) for element, state in enumerate(row.tolist()) if state != OFF_CODE
    }
    gains = {element: gain for element, (gain, _) in on.items() if gain < cal.gain_codes - 1}
    return Setting({element: code for element, (_, code) in on.items()}, gains)


def _fits(cal: Calibration, row: Ints, envelope: Envelope) -> bool:
    parts = weights(cal.response_by_gain.reshape(len(row), -1), row)
    return bool(LEVEL_RISE * abs(parts.sum()) ** 2 < envelope.ceiling_w and envelope.holds_while_switching(parts))
