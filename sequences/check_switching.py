"""Whether elements switch off."""

import math

import numpy as np

from labcal.core.events import Note
from labcal.core.setting import OFF, Setting
from labcal.sequences.check_survey import Keys, Survey, amplitude, named, quarters, read_amplitudes, shift, swing
from labcal.sequences.plan import Plan

__all__ = ["switching_fault"]

_UNCHANGED = 0.2
"""Of a typical element's amplitude. One that changes the all-off reading by less, at code 0, gets a closer look."""
_TURNS = 0.6
"""Of the same. A sweep that moves by more shows that the element is there, and is not a weak one among leakage."""
_SWITCHES = 0.15
"""Of what its sweep moves by, which is twice its amplitude. So an enable worth under 3 dB counts as none."""
_LEAST_ISOLATION_DB = 6
"""Of each element, if the leaks add in power. At 15 dB, chance brings their sum this high once in 3000 arrays."""
_LIT_OVER_OFF = 3
"""In power, a quarter turn from code 0. An element that stays on would be in the all-off reading too."""
_STILL_ON = "They may stay on after labcal stops, and max_on cannot hold."


def switching_fault(survey: Survey, floor_w: float, keys: Keys) -> Plan[Note | None]:
    """`floor_w` is what the meter reads with RF off, as far as that is known."""
    if not survey.has_signal:
        return None
    at_code_0 = np.abs(amplitude(survey.alone_w[:, 0]) - math.sqrt(max(survey.off_w, 0)))
    stuck = []
    for element, change in enumerate(at_code_0.tolist()):
        if survey.dark_axes[element, 0] and survey.off_w < survey.alone_w[element, 2:].mean() / _LIT_OVER_OFF:
            continue  # it gives nothing at code 0, and so has nothing to switch there
        if not survey.is_clear(change, _UNCHANGED * survey.typical) and (yield from _stays_on(survey, element)):
            stuck.append(element)
    if stuck:
        text = (
            f"no switching off on {named(stuck)}: the enable changes nothing, though the phase code does. "
            f"Check the address, bit, on and off of {keys.enable}. {_STILL_ON}"
        )
        return Note("switching", text, "bench")
    return _poor_isolation(survey, floor_w, keys)


def _stays_on(survey: Survey, element: int) -> Plan[bool]:
    """An element that is off rests at code 0. If it is on all the same, naming it at code 0 changes no reading.

    Another field can hide one change, so this is tried alone, and against two partners at four phases. A dead element
    changes nothing either, but neither does its sweep.
    """
    codes, partners = quarters(survey.array), [other for other in survey.strongest_first[:3] if other != element][:2]
    without = [OFF, *(Setting({partner: code}) for partner in partners for code in codes)]
    both = without + [Setting({**setting, element: 0}) for setting in without]
    sweeps = [each for code in codes[:2] for each in survey.at_quarters(element, {partners[0]: code})]
    swung = swing((yield from read_amplitudes(sweeps)))
    if not survey.is_clear(swung, _TURNS * survey.typical):
        return False
    return (yield from survey.exceeds(both, shift, _SWITCHES * swung)) is False


def _poor_isolation(survey: Survey, floor_w: float, keys: Keys) -> Note | None:
    """With on and off exchanged, the element that is named is the only one off, so its code changes nothing."""
    one_w = max(survey.typical**2, float(np.median(survey.alone_w.mean(axis=1))) - survey.off_w)
    leak = (survey.off_w - floor_w) / one_w
    if leak < survey.array.elements * 10 ** (-_LEAST_ISOLATION_DB / 10):
        return None
    text = f"the elements do not switch off: all-off reads {10 * math.log10(leak):+.0f} dB against one element"
    if survey.is_clear(float(np.median(np.ptp(amplitude(survey.alone_w), axis=1))), _UNCHANGED * survey.typical):
        cure = f". The isolation is poor, or the signal goes round the array. Check the off of {keys.enable}."
    else:
        cure = f", and one that is named ignores its code. On and off may be inverted in {keys.enable}. {_STILL_ON}"
    return Note("switching", text + cure, "bench")
