"""The shapes from which a gain control's effect is built. No law is assumed: together they span every curve.

Each part is a set of shapes over the gain codes times a set over the phase codes. Parts overlap on purpose. Each has
variances of its own that are learnt, so a smooth amplifier and a jagged attenuator each get the parts that suit.

    s   the share of the codes that lie above this one: 0 at the last code and 1 at the first
    t   how far the level is down, 1 - √(amplitude). It does not depend on the order of the codes.
"""

from typing import NamedTuple

import numpy as np

from labcal.core.calibration import WORKING_RANGE_DB
from labcal.core.numeric import Bools, Floats, Ints, decibels
from labcal.model.structured import harmonics

__all__ = ["GainPart", "bits_of", "gain_parts", "is_working"]

_SINES, _BROAD = 12, 3
"""Of s, at most. The straight line and the first two have a variance apart from the finer ones."""
_TWO_STAGES = 16
"""With fewer codes, the top bit is not taken to be a stage of its own, since single codes are then cheap to learn."""
_FINE = 64
"""Gain codes. A control with more is seldom jagged from one to the next, beyond what its bits do."""
_LARGE_BITS = 2
"""An element's errors in these top bits have a variance apart from the rest, since an error grows with its step."""
_OF_LEVEL = 3
"""Sines of t. A channel departs from the others slowly, as its bias does."""
_LOW_WAVES, _MOST_WAVES = 4, 32
"""Cosines and sines of the phase code. A mismatch between gain stage and shifter shows in the first two harmonics."""
_MOST_ROUNDED, _WEAKEST_ROUNDED = 512, 1 / 16
"""Pairs of a weak gain code and a phase code, at most; and the amplitude below which a weight's rounding is taken to
matter no more than it does there. Both are those of an I/Q weight of six bits, which has few gain codes to give."""


class GainPart(NamedTuple):
    name: str
    by_gain: Floats
    """Gain codes x shapes."""
    by_code: Floats
    """Phase codes x shapes."""
    plausible: Floats
    """A row for each of its bands: the standard deviation to start from, in nepers and in radians.

    With one column, gain and phase share their variance, as for a reflection or a leak, which may have any phase.
    """
    band: Ints
    """Which of those each value has. Values run through `by_code` first."""
    own: bool = False
    """Whether each element has values of its own."""
    rare: bool = False
    """Whether it stays out of the fit until the readings call for it, since it has very many values."""

    @property
    def is_of_the_curve(self) -> bool:
        """Whether it is the same for every element and every phase code."""
        return not self.own and not np.ptp(self.by_code)


def bits_of(gain_codes: int) -> range:
    return range((gain_codes - 1).bit_length())


def is_working(amplitude: Floats) -> Bools:
    """Which of these gain codes lie in the working range."""
    return decibels(amplitude / amplitude.max()) >= -WORKING_RANGE_DB


def _smooth(place: Floats, codes: int) -> tuple[Floats, Ints]:
    """A straight line and sines that fall as 1/i, over that many codes; and each one's band."""
    orders = np.arange(1, min(_SINES, codes // 2) + 1)
    shapes = np.column_stack([place, np.sin(np.pi * np.outer(place, orders)) / orders])
    return shapes, (np.arange(shapes.shape[1]) >= _BROAD).astype(np.intp)


def _part(
    name: str, by_gain: Floats, by_code: Floats, plausible: list[tuple[float, ...]], band: Ints | None = None
) -> GainPart:
    band = np.zeros(by_gain.shape[1] * by_code.shape[1], np.intp) if band is None else band
    return GainPart(name, by_gain, by_code, np.array(plausible), band)


def gain_parts(amplitude: Floats, codes: int) -> tuple[GainPart, ...]:
    """`amplitude` is that of each gain code on a typical element, as far as it is known. The last part is b's.

    The plausible sizes are those of a fair chip: 0.01 is 0.09 dB, or 0.6 degrees. They are only where learning starts.
    """
    count, same = len(amplitude), np.ones((codes, 1))
    gain, top = np.arange(count), 2 ** bits_of(count)[-1]
    bits = (gain[:, None] >> np.array(bits_of(count)) & 1).astype(float)
    orders = np.arange(_OF_LEVEL) + 0.5
    level = np.sin(np.pi * np.outer(1 - np.sqrt(amplitude / amplitude.max()), orders)) / (2 * orders)
    waves = harmonics(codes)[:, :_MOST_WAVES] * np.sqrt(codes / 2)
    low, high = waves[:, :_LOW_WAVES], waves[:, _LOW_WAVES:]

    whole, whole_band = _smooth(1 - gain / (count - 1), count)
    stage, stage_band = _smooth(1 - gain % top / max(top - 1, 1), top)
    each_bit = np.array(bits_of(count))
    is_large = (each_bit >= len(each_bit) - _LARGE_BITS).astype(np.intp)
    parts = [
        _part("smooth", whole, same, [(2, 0.5), (0.3, 0.1)], whole_band),
        _part("bits", bits, same, [(0.05, 0.05)] * len(each_bit), each_bit),
        _part("each code", np.eye(count), same, [(0.02, 0.02)])._replace(rare=count > _FINE),
        _part("with the phase code", level, low, [(0.02,)]),
        _part("finely with the phase code", level[:, :1], high, [(0.004,)]),
        _part("bits with the phase code", bits, low, [(0.003,)]),
        _part("own smooth", level, same, [(0.03, 0.02)])._replace(own=True),
        _part("own bits", bits, same, [(0.002, 0.002), (0.004, 0.004)], is_large)._replace(own=True),
        _part("own codes", np.eye(count), same, [(0.02, 0.02)])._replace(own=True, rare=True),
        _part("own with the phase code", level[:, :2], low, [(0.01,)])._replace(own=True, rare=True),
    ]
    if count >= _TWO_STAGES:
        parts.append(_part("below the top bit", stage, same, [(0.5, 0.1), (0.05, 0.02)], stage_band))
    if (weak := min(count - 1, _MOST_ROUNDED // codes)) >= count // 2:
        # A gain code that shortens an I/Q weight leaves the same rounding error in it, on a smaller field.
        # All codes below the last have it if there is room, and the weaker half at least.
        share = np.eye(count, weak) / np.maximum(amplitude / amplitude.max(), _WEAKEST_ROUNDED)[:, None]
        parts.append(_part("rounding", share, np.eye(codes), [(0.01,)])._replace(rare=True))
    bypass = _part("bypass", 1 - amplitude[:, None] / amplitude.max(), same, [(0.003,)])._replace(own=True)
    return *(each for each in parts if len(each.band)), bypass
