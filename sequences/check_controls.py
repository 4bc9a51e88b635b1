"""Whether each element's phase and gain controls act on the element that its enable switches on."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from labcal.core.events import Note
from labcal.core.numeric import Floats, decibels
from labcal.core.setting import Setting
from labcal.sequences.check_survey import Keys, Survey, amplitude, named, quarters, read, read_amplitudes, shift, swing
from labcal.sequences.plan import Plan

__all__ = ["gain_curve", "gain_line", "one_axis_only", "only_together", "phase_line"]

Acts = Callable[[int, int], Plan[bool | None]]
"""Whether the first element's control changes a reading in which it and the second are on. None if in doubt."""

_SWINGS = 0.6
"""Of the weaker amplitude in a pair. A full turn swings the sum by 2, and turning a leak 15 dB down by 0.36."""
_SWINGS_FULLY = 1.1
"""What it takes to say that a control goes with another enable. One that only turns too little falls short of it."""
_GAIN_ACTS = 0.25
"""Of an element's amplitude: the weakest gain code must change it by 2.5 dB."""
_LIGHTS_UP = 0.3
"""Of the strongest element's amplitude. What two dead elements cease to leak when they are switched on is less."""
_TRIALS_EACH = 4
"""For each suspect, in the search for whose control is whose. That keeps it linear in the elements."""
_MOST_FRUITLESS = 3
"""Controls for which every enable is tried in vain, before that search ends."""
_MOST_LISTED = 16
_CURVE_POINTS = 9
_FLOOR = 2
"""Standard deviations of an amplitude. Below that, only a bound on a gain is known."""


def one_axis_only(survey: Survey, keys: Keys) -> Note | None:
    """If a vector modulator's I or Q stays at zero, the element goes dark at two opposite codes."""
    for dark, (moving, when) in enumerate((("Q", "0 and 180"), ("I", "90 and 270"))):
        is_dark = survey.dark_axes[survey.testable, dark]
        if np.count_nonzero(is_dark) > max(len(is_dark) / 2, 1):
            text = (
                f"only {moving} moves: {named(np.compress(is_dark, survey.testable).tolist())} go dark at {when} deg. "
                f"Check the address and source of {keys.phase}."
            )
            return Note("phase", text, "bench")
    return None


def only_together(survey: Survey, silent: Sequence[int], keys: Keys) -> Plan[Note | None]:
    """On a chip whose off also zeroes the weight, an enable that is crossed with another's weight gives nothing.

    It takes both elements to light one. Power cannot say which of the two gave the enable.
    """
    least = max(_LIGHTS_UP * float(survey.strength.max()), _FLOOR * survey.noise)

    def lights_up(a: int, b: int) -> Plan[bool | None]:
        pair = yield from read_amplitudes([Setting({a: 0, b: code}) for code in quarters(survey.array)[:2]])
        in_phase = math.sqrt(max(survey.off_w, 0)) + survey.strength[[a, b]].sum()
        return survey.is_clear(float(pair.max() - in_phase), least)

    if not (found := (yield from _owners(silent, lights_up))):
        return None
    pairs = sorted({(min(pair), max(pair)) for pair in found.items()})[:_MOST_LISTED]
    text = (
        f"the enable and the phase act on different elements: there is nothing from {named(silent)} alone, but there "
        f"is from {', '.join(f'{a} with {b}' for a, b in pairs)}. {_check_the_order(keys.phase, keys)}"
    )
    return Note("phase", text, "bench")


def phase_line(survey: Survey, keys: Keys) -> Plan[Note]:
    """Each element is swept against two partners in turn, since a stray control may be turning one of them."""
    outcomes: dict[int, bool | None] = {}
    for element in survey.testable:
        for partner in [other for other in survey.testable[:3] if other != element][:2]:
            outcomes[element] = yield from _turns(survey, _SWINGS, element, partner)
            if not outcomes[element]:
                break
    flat = sorted(element for element, outcome in outcomes.items() if outcome is False)
    sound = [element for element, outcome in outcomes.items() if outcome]
    if owners := (yield from _owners(flat, partial(_turns, survey, _SWINGS_FULLY))):
        return _crossed("phase", flat, owners, keys.phase, keys)
    if len(flat) > len(sound):
        text = (
            f"the sweep is flat on {named(flat)}: the codes do not reach them. Check the address, stride and bit of "
            f"{keys.phase}, and {keys.latch}. Inverted on and off in {keys.enable}, or a meter that is far "
            "overloaded, can look the same."
        )
        return Note("phase", text, "bench")
    if flat:
        return Note("phase", f"stuck on {named(flat)}, while the others follow their codes. Check the unit.", "unit")
    if not sound:
        return Note("phase", "not tested: it takes two elements that stand clear of the noise")
    return Note("phase", f"each code turns its own element{_but_for(survey, sound)}")


def _turns(survey: Survey, share: float, element: int, partner: int) -> Plan[bool | None]:
    """It ends as soon as the sum has clearly swung. If not, the partner is also tried a quarter turn on."""
    least = share * float(survey.strength[[element, partner]].min())
    sweep, seen = survey.at_quarters(element, {partner: 0}), np.zeros(0)
    for setting in sweep:
        seen = np.append(seen, (yield from read_amplitudes([setting])))
        if survey.is_clear(float(np.ptp(seen)), least):
            return True
    sweep += survey.at_quarters(element, {partner: quarters(survey.array)[2]})
    return (yield from survey.exceeds(sweep, swing, least))


def gain_line(survey: Survey, keys: Keys) -> Plan[tuple[Note, list[int]]]:
    """Each element alone at its weakest gain code. Also returns those whose gain follows, the strongest first."""
    dims = partial(_dims, survey)
    weakest_w, outcomes = np.zeros_like(survey.alone_w), {}
    for element in survey.testable:
        weakest_w[element] = yield from read(*survey.at_quarters(element, {}, {element: 0}))
        change = float(np.abs(amplitude(weakest_w[element]) - amplitude(survey.alone_w[element])).max())
        clear = survey.is_clear(change, 2 * _GAIN_ACTS * survey.strength[element])  # twice, to allow for drift
        outcomes[element] = clear or (yield from dims(element, element))
    flat = sorted(element for element, outcome in outcomes.items() if outcome is False)
    sound = [element for element, outcome in outcomes.items() if outcome]
    if owners := (yield from _owners(flat, dims)):
        return _crossed("gain", flat, owners, keys.gain, keys), []
    if len(flat) > len(sound):
        text = f"the gain code does nothing to {named(flat)}. Check the address and stride of {keys.gain}."
        return Note("gain", text, "bench"), []
    if flat:
        text = f"stuck on {named(flat)}, while the others follow their gain codes. Check the unit."
        return Note("gain", text, "unit"), sound
    if not sound:
        return Note("gain", "not tested: no element stands clear of the noise"), []
    full, low, floor = _own(survey, survey.alone_w[sound]), _own(survey, weakest_w[sound]), _FLOOR * survey.noise
    drop_db = decibels(np.maximum(full, floor)) - decibels(np.maximum(low, floor))
    if np.median(low - full) > _GAIN_ACTS * survey.typical:
        text = f"reversed: the first gain code is {-np.median(drop_db):.0f} dB above the last. Check {keys.gain}"
        return Note("gain", f"{text}, and its sense.", "bench"), []
    by = f"{drop_db.min():.0f} dB or more" if low.min() < floor else f"{drop_db.min():.1f} to {drop_db.max():.1f} dB"
    return Note("gain", f"each gain code lowers its own element, by {by}{_but_for(survey, sound)}"), sound


def _own(survey: Survey, quarters_w: Floats) -> Floats:
    """An element's amplitude without the leakage, whose product with it averages out over a turn."""
    return amplitude(quarters_w.mean(axis=-1) - survey.off_w)


def _dims(survey: Survey, element: int, lit: int) -> Plan[bool | None]:
    settings = [each for gains in ({}, {element: 0}) for each in survey.at_quarters(lit, {element: 0}, gains)]
    return (yield from survey.exceeds(settings, shift, _GAIN_ACTS * float(survey.strength[lit])))


def gain_curve(survey: Survey, element: int) -> Plan[Note]:
    """Over the upper half of the gain codes, which on an ADAR1000 is its VGA with the attenuator out."""
    count = survey.array.gain_codes
    codes = np.unique(np.linspace(count // 2, count - 1, _CURVE_POINTS).round().astype(int))
    settings = [each for code in codes.tolist() for each in survey.at_quarters(element, {}, {element: code})]
    own = _own(survey, (yield from read(*settings)).reshape(len(codes), -1))
    full = max(float(own[-1]), survey.noise)
    bow = np.abs(own - np.interp(codes, codes[[0, -1]], own[[0, -1]])).max()
    text = f"{own[0] / full:.0%} at code {codes[0]}; {bow / full:.0%} off a line (noise {survey.noise / full:.0%})"
    return Note("gain curve", text)


def _owners(suspects: Sequence[int], acts: Acts) -> Plan[dict[int, int]]:
    """For controls that miss their own element: the element whose enable they go with, as far as that is found.

    A swap, a shift and a reversal each repeat what has been found already, so those partners are tried first.
    """
    owners: dict[int, int] = {}
    trials, fruitless = _TRIALS_EACH * len(suspects), 0
    for control in suspects:
        likely = [other for other, owner in owners.items() if owner == control]
        for other, owner in reversed(owners.items()):
            likely += [owner + other - control, owner - other + control]
        nearest = sorted(suspects, key=lambda other: abs(other - control))
        free = set(suspects) - {control, *owners.values()}
        for enable in (each for each in dict.fromkeys(likely + nearest) if each in free):
            if (trials := trials - 1) < 0:
                return owners
            # Twice, so that one glitch cannot turn a unit's fault into the profile's.
            if (yield from acts(control, enable)) and (yield from acts(control, enable)):
                owners[control] = enable
                break
        else:
            if (fruitless := fruitless + 1) == _MOST_FRUITLESS and not owners:
                break
    return owners


def _crossed(kind: str, suspects: Sequence[int], owners: dict[int, int], where: str, keys: Keys) -> Note:
    pairs = ", ".join(f"{kind} {control} goes with enable {owners[control]}" for control in [*owners][:_MOST_LISTED])
    text = f"the enable and the {kind} act on different elements, for {named(suspects)}: {pairs}."
    return Note(kind, f"{text} {_check_the_order(where, keys)}", "bench")


def _check_the_order(where: str, keys: Keys) -> str:
    return f"Check the order of the channels (bit, address, stride) in {keys.enable} against {where}."


def _but_for(survey: Survey, sound: Sequence[int]) -> str:
    untested = set(range(survey.array.elements)) - set(sound)
    return f"; too weak to test: {named(untested)}" if untested else ""
