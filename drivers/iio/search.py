"""Finding a tone whose frequency is not known, by moving an LO."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from labcal.core.numeric import Floats
from labcal.drivers.iio.pluto import BAND_EDGE
from labcal.drivers.iio.tone import PLACE, SAME_TONE, Peak, Spectrum, Track, fixed_spurs

__all__ = ["Found", "Search", "Tuning", "elements_to_try"]

_STRIDE = 1.9 * BAND_EDGE
"""Of the sample rate, from one look to the next, so that they overlap a little."""
_NUDGE = BAND_EDGE / 6
"""Of the sample rate. The LO is moved by this much to tell the tone, which follows it, from spurs, which stay."""
_ALIAS = 100
"""A peak is an alias if there is one this much stronger a sample rate away. The filters reject by 60 dB or more."""
_MOST_ELEMENTS = 4


class Tuning(Protocol):
    """Whichever LO is moved. Aimed at f, the receiver has a tone at f + Δ at PLACE + direction x Δ / sample rate."""

    @property
    def direction(self) -> int: ...

    def nearest_hz(self, tone_hz: float) -> float:
        """That it can be aimed at."""

    def aim(self, tone_hz: float) -> None: ...


class Found(NamedTuple):
    tone_hz: float
    track: Track


def elements_to_try(elements: int) -> list[int]:
    """From both ends, in case an element, a chip or a channel is dead."""
    inwards = sorted(range(elements), key=lambda n: min(n, elements - 1 - n))
    return inwards[:_MOST_ELEMENTS]


class Search:
    def __init__(self, look: Callable[[int, float], Spectrum], tuning: Tuning, rate_hz: float) -> None:
        """`look(element, tone_hz)` aims the tuning, and captures with that element alone on."""
        self._look, self._tuning, self._rate_hz = look, tuning, rate_hz
        self.glimpsed = False
        """Whether any peak has been seen that was not a spur."""

    def find(self, elements: Sequence[int], first_hz: float, band_hz: tuple[float, float] | None) -> Found | None:
        """Outwards from `first_hz` over any band, with each element in turn. The tuning is left aimed at the tone."""
        first_hz = self._tuning.nearest_hz(first_hz)
        nudged_hz = self._tuning.nearest_hz(first_hz - _NUDGE * self._rate_hz)
        spurs = fixed_spurs(self._look(elements[0], nudged_hz), self._look(elements[0], first_hz))
        for turn, element in enumerate(elements):
            for aimed_hz in self._looks(first_hz, band_hz, between=turn % 2 == 1):
                if (peak := self._look(element, aimed_hz).peak(spurs)) and (
                    found := self._proved(element, self._tone_hz(aimed_hz, peak), peak, spurs)
                ):
                    return found
        return None

    def _looks(self, first_hz: float, band_hz: tuple[float, float] | None, *, between: bool) -> list[float]:
        """Each look is blind at DC. Those `between` the others cover the gaps."""
        stride_hz = _STRIDE * self._rate_hz
        start_hz = first_hz + (stride_hz / 2 if between else 0)
        lowest, highest = (round((edge_hz - start_hz) / stride_hz) for edge_hz in band_hz or (start_hz, start_hz))
        steps = sorted(range(lowest, highest + 1), key=abs)
        return list(dict.fromkeys(self._tuning.nearest_hz(start_hz + step * stride_hz) for step in steps))

    def _tone_hz(self, aimed_hz: float, peak: Peak) -> float:
        return aimed_hz + self._tuning.direction * (peak.at - PLACE) * self._rate_hz

    def _proved(self, element: int, tone_hz: float, seen: Peak, spurs: Floats) -> Found | None:
        """It must be no alias of a stronger tone, and must come to its place when the tuning is aimed at it."""
        self.glimpsed = True
        for side in (-1, 1):
            aimed_hz = self._tuning.nearest_hz(tone_hz + side * self._rate_hz)
            if (other := self._look(element, aimed_hz).peak(spurs)) and other.power > _ALIAS * seen.power:
                return self._proved(element, self._tone_hz(aimed_hz, other), other, spurs)
        aimed_hz = self._tuning.nearest_hz(tone_hz)
        peak = self._look(element, aimed_hz).peak(spurs)
        if peak is None or abs((now_hz := self._tone_hz(aimed_hz, peak)) - tone_hz) > SAME_TONE * self._rate_hz:
            return None
        return Found(now_hz, Track(peak, spurs, lambda: self._look(element, aimed_hz)))
