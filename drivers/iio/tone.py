"""One tone in a capture: where it is, and its field. Frequencies here are in cycles a sample."""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from statistics import median
from typing import NamedTuple, Protocol

import numpy as np

from labcal.core.errors import TransientError
from labcal.core.numeric import Complexes, Floats
from labcal.drivers.iio.pluto import BAND_EDGE, FULL_SCALE

__all__ = ["PLACE", "SAME_TONE", "Follower", "Peak", "Spectrum", "SteadyTone", "Track", "fixed_spurs"]

PLACE = -BAND_EDGE / 2
"""Where the tone is put: as far from DC as from the band's edge, so that it can drift either way."""
_NEAR_DC = 0.012
"""DC offset and flicker noise lie within this. It is three bins of the shortest capture."""
_LANE = (-BAND_EDGE + _NEAR_DC, -2 * _NEAR_DC)
"""A tone that leaves this is noticed before it is lost in DC or beyond the edge."""
_CLEAR = 25
"""Times the median of the bins, or 13 dB over their mean. Noise puts a bin there in one capture of 50,000."""
_OVER_A_SPUR = 4
"""A bin that holds a spur counts as the tone only if it is 6 dB stronger."""
SAME_TONE = 0.01
"""How far a source may stray between two captures, and still be taken for the same tone without a second look."""
_DRIFT_STEPS = 9
"""The drift is the median of this many, so that one jump of the source does not count."""


class Peak(NamedTuple):
    at: float
    power: float


class Spectrum:
    """X_c(f) = Σ w_n x_cn exp(-2πi f n) / Σ w_n, for channel c and a Hann window w."""

    def __init__(self, capture: Complexes) -> None:
        window = np.hanning(capture.shape[1] + 1)[:-1]
        self._windowed = capture * window / window.sum()
        self._bins = np.fft.fftfreq(len(window))
        self._in_band = (np.abs(self._bins) > _NEAR_DC) & (np.abs(self._bins) < BAND_EDGE)

    def fields(self, at: float) -> Complexes:
        """X_c at this frequency, which need not be that of a bin."""
        return np.asarray(self._windowed @ np.exp(-2j * np.pi * at * np.arange(len(self._bins))))

    @cached_property
    def power(self) -> Floats:
        """Σ_c |X_c|² in each bin. Unlike the power of the sum, it stays strong when the channels cancel."""
        return np.asarray((np.abs(np.fft.fft(self._windowed)) ** 2).sum(axis=0))

    @cached_property
    def clear_level(self) -> float:
        """What a peak must pass. No receiver is quieter than its rounding, which is 1/12 count² in I and in Q."""
        rounding = 2 / 12 / FULL_SCALE**2 / len(self._bins)
        return _CLEAR * max(float(np.median(self.power[self._in_band])), rounding)

    @property
    def faint_level(self) -> float:
        """A spur that is stronger than this could be clear in another capture."""
        return self.clear_level / _OVER_A_SPUR

    def peak(self, spurs: Floats | float = 0, within: tuple[float, float] = (-1, 1)) -> Peak | None:
        """The strongest that is clear of the noise and the spurs.

        Under a Hann window, a tone lies 2 (c - a) / (a + 2b + c) bins from the middle one of three amplitudes a, b, c.
        """
        allowed = self._in_band & (within[0] <= self._bins) & (self._bins <= within[1])
        allowed &= (self.power >= np.roll(self.power, 1)) & (self.power >= np.roll(self.power, -1))  # no tone's flank
        excess = np.where(allowed, self.power - _OVER_A_SPUR * spurs, 0)
        if excess[top := int(np.argmax(excess))] < self.clear_level:
            return None
        a, b, c = np.sqrt(self.power.take([top - 1, top, top + 1], mode="wrap")).tolist()
        return Peak(float(self._bins[top]) + 2 * (c - a) / (a + 2 * b + c) / len(self._bins), b**2)


def fixed_spurs(one: Spectrum, other: Spectrum) -> Floats:
    """The power that stayed in its bin through a retune, which the tone would not."""
    stayed = np.minimum(one.power, other.power)
    return np.where(stayed > one.faint_level, stayed, 0)


class Follower(Protocol):
    def follow(self, spectrum: Spectrum) -> float:
        """Where the tone is in this capture. It may raise TransientError."""


class SteadyTone(NamedTuple):
    """One that shares the receiver's clock."""

    at: float

    def follow(self, spectrum: Spectrum) -> float:
        return self.at


class Track:
    """Follows a free-running tone. A peak in a weak capture would be noise, and would read a null too high.

    So only a clear peak near the track moves it. Between those, the tone is taken to drift on as it has of late.
    """

    def __init__(self, found: Peak, spurs: Floats, look_again: Callable[[], Spectrum]) -> None:
        """`look_again` captures with the element on that the tone was found with. That changes the array's setting."""
        self.at, self._spurs, self._look_again = found.at, spurs, look_again
        self._steps: deque[float] = deque(maxlen=_DRIFT_STEPS)
        self._captures_since = 0

    def follow(self, spectrum: Spectrum) -> float:
        self._captures_since += 1
        expected = self.at + self._captures_since * median(self._steps or [0.0])
        near = expected - SAME_TONE, expected + SAME_TONE
        if peak := spectrum.peak(self._spurs, near):
            self._steps.append((peak.at - self.at) / self._captures_since)
            return self._move_to(peak)
        if spectrum.peak(self._spurs):
            raise TransientError(self._tell_apart(spectrum, near))
        return expected

    def _tell_apart(self, doubtful: Spectrum, near: tuple[float, float]) -> str:
        """A peak far from an empty track is the source after a jump, or else a stray signal seen in a null."""
        known = self._look_again()
        if known.peak(self._spurs, near):
            self._spurs = np.maximum(self._spurs, np.where(doubtful.power > doubtful.faint_level, doubtful.power, 0))
            return "The receiver hears a stray signal beside the source, and now ignores it. Shield the bench."
        if peak := known.peak(self._spurs):
            self._move_to(peak)
            return "The source has jumped in frequency. Check its supply, and keep things near it still."
        return "The source has gone, or the receiver hears only a stray signal. Check the source's supply."

    def _move_to(self, peak: Peak) -> float:
        if not _LANE[0] <= peak.at <= _LANE[1]:
            raise TransientError(
                "The source has drifted out of the receiver's band, which is never retuned within a run. "
                "Let the source warm up, or raise meter.pluto.sample_rate."
            )
        self.at, self._captures_since = peak.at, 0
        return self.at
