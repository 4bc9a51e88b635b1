"""The first readings below full gain, which show the gain curve well enough for a plan to choose the rest."""

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np

from labcal.core.numeric import Ints
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.model.gain_shapes import bits_of
from labcal.sequences.plan import Plan, Request
from labcal.solver.posterior import Posterior

__all__ = ["SURVEY_STEP", "further_survey", "gain_readings", "gain_survey", "least_gain_readings"]

SURVEY_STEP = "gains: survey"
_EVENLY_SPACED = 6
"""Gain codes. With them a smooth curve is known to about a dB, which is enough to start from."""
_FOR_A_SURVEYED_CODE = 3
"""Readings."""
_STRONG = 1 / 4
"""Of the second strongest element's power. A weaker one would show little of its low gain codes."""
_LEAST_FOR_EACH_ELEMENT, _FOR_EACH_ELEMENT, _FOR_EACH_GAIN_CODE = 4, 20, 2
"""Chosen readings, where no budget is given. An element has about 16 values of its own, and a gain code two."""
_MOST_COUNTED = 64
"""Gain codes. A finer control is nearly always smooth, and then needs no more readings."""


def _surveyed(gain_codes: int) -> Ints:
    """Some evenly spaced, and each bit on its own, since an attenuator's steps may each turn the phase."""
    last = gain_codes - 1
    evenly = np.arange(_EVENLY_SPACED) * last // _EVENLY_SPACED
    return np.union1d(evenly, [last - 2**bit for bit in bits_of(gain_codes)])[::-1]


def least_gain_readings(elements: int, gain_codes: int) -> int:
    """The survey, and enough that each element is read below full gain several times."""
    return _FOR_A_SURVEYED_CODE * len(_surveyed(gain_codes)) + _LEAST_FOR_EACH_ELEMENT * elements


def gain_readings(elements: int, gain_codes: int) -> int:
    """What gain codes add to a plan that has no budget."""
    return (
        least_gain_readings(elements, gain_codes)
        + _FOR_EACH_ELEMENT * elements
        + _FOR_EACH_GAIN_CODE * min(gain_codes, _MOST_COUNTED)
    )


def _surveying(gains: Ints, codes: int, gain_codes: int, log: Sequence[Reading]) -> Iterator[Setting]:
    """Each of these alone, and with a reference at two phases. Elements take turns, in case one is faulty.

    `log` has every element alone at code 0.
    """
    alone_w: dict[int, float] = {}
    for reading in log:
        if list(reading.setting.values()) == [0] and not reading.setting.gains:
            alone_w.setdefault(next(iter(reading.setting)), reading.power_w)
    second_w = sorted(alone_w.values())[-2]
    reference, *others = (n for n in sorted(alone_w) if alone_w[n] >= min(_STRONG * second_w, second_w))
    for element, gain in zip(cycle(others), gains.tolist(), strict=False):
        for setting in ({element: 0}, {reference: 0, element: 0}, {reference: 0, element: round(codes / 4)}):
            yield Setting(setting, {reference: gain_codes - 1, element: gain})


def gain_survey(codes: int, gain_codes: int, log: Sequence[Reading]) -> Plan[None]:
    for setting in _surveying(_surveyed(gain_codes), codes, gain_codes, log):
        yield Request(setting, SURVEY_STEP)


def further_survey(posterior: Posterior, log: Sequence[Reading], most_readings: int) -> list[Request]:
    """On a jagged control, the codes that have been surveyed say little of the others. Those are then surveyed too."""
    done = [gain for reading in log if reading.step == SURVEY_STEP for gain in reading.setting.gains.values()]
    unknown = posterior.unknown_gain_codes()
    wanted = unknown[~np.isin(unknown, done)][: most_readings // _FOR_A_SURVEYED_CODE]
    settings = _surveying(wanted, posterior.codes, len(posterior.gain_amplitudes), log) if len(wanted) else ()
    return [Request(setting, SURVEY_STEP, replay=False) for setting in settings]
