"""A Pluto as the meter: the power of the tone in the sum of its channels."""

from collections.abc import Callable
from functools import partial

import numpy as np

from labcal.core.errors import BenchError
from labcal.core.events import Note
from labcal.core.instrument import Identity, Lit
from labcal.core.numeric import Complexes
from labcal.core.setting import Setting
from labcal.core.units import format_hertz
from labcal.drivers.iio.channels import channel_phase_note
from labcal.drivers.iio.lo import PhaserLo
from labcal.drivers.iio.pluto import BAND_EDGE, Pluto
from labcal.drivers.iio.search import Found, Search, Tuning, elements_to_try
from labcal.drivers.iio.tone import PLACE, Follower, Spectrum, SteadyTone
from labcal.drivers.scpi.config import MeterConfig

__all__ = ["PlutoMeter"]

_FULL_SCALE_W = 1e-3
"""What a tone at full scale reads, so that a level in dBm is one in dBFS."""
_OWN_TONE_WITHIN = 0.002
"""Of the sample rate. The transmitter shares the receiver's clock, so only its rounding moves it from its place."""
_TONE_STEP_HZ = 1e3
"""A free-running source is recorded to this, which is less than it drifts."""


class _OwnLo:
    """Without a Phaser, the search moves the receiver's own LO."""

    direction = 1

    def __init__(self, pluto: Pluto, rate_hz: float) -> None:
        self._pluto, self._rate_hz = pluto, rate_hz

    def nearest_hz(self, tone_hz: float) -> float:
        return tone_hz

    def aim(self, tone_hz: float) -> None:
        self._pluto.tune(tone_hz - PLACE * self._rate_hz)


class _BoardLo:
    """The receiver stays at the IF. The Phaser's mixers mirror the spectrum, so a higher tone comes out lower."""

    direction = -1

    def __init__(self, lo: PhaserLo, rate_hz: float) -> None:
        self._lo, self._offset_hz = lo, PLACE * rate_hz

    def nearest_hz(self, tone_hz: float) -> float:
        return self._lo.nearest_hz(tone_hz + self._offset_hz) - self._offset_hz

    def aim(self, tone_hz: float) -> None:
        self._lo.aim(tone_hz + self._offset_hz)


class PlutoMeter:
    """The tone is found once for each unit and frequency. From then on it is followed, and nothing is retuned."""

    def __init__(
        self,
        config: MeterConfig,
        frequency_hz: float,
        lo: PhaserLo | None = None,
        band_hz: tuple[float, float] | None = None,
        note: Callable[[str], None] = lambda note: None,
    ) -> None:
        """`frequency_hz` is that at the Pluto's input. `band_hz` is where to seek a Phaser's free-running source."""
        self._keys, self._averages, self._lo, self._band_hz = config.pluto_keys, config.averages, lo, band_hz
        self._frequency_hz, self._discard, rate_hz = frequency_hz, config.discard, self._keys.sample_rate
        self._pluto = Pluto(config, frequency_hz, least_channels=2 if lo else 1, note=note)
        self._tuning: Tuning = _BoardLo(lo, rate_hz) if lo else _OwnLo(self._pluto, rate_hz)
        self._follower: Follower | None = None
        self._found: Found | None = None
        self._looks = 0

    @property
    def tone_hz(self) -> float | None:
        if self._found is None or self._band_hz is None:
            return None
        return round(self._found.tone_hz / _TONE_STEP_HZ) * _TONE_STEP_HZ

    def start(self) -> Identity:
        return self._pluto.start()

    def tune(self, frequency_hz: float) -> None:
        """The LO moves when the tone is next sought."""
        self._frequency_hz, self._follower, self._found = frequency_hz, None, None

    def capture(self) -> Complexes:
        """Channels x samples, as shares of full scale."""
        return self._pluto.capture()

    def find_tone(self, lit: Lit, elements: int) -> None:
        if self._follower is None:
            self._pluto.hold, self._looks = False, 0
            seek = self._seek if self._keys.transmit_db is None else self._seek_own_tone
            self._follower = seek(lit, elements_to_try(elements))
            self._pluto.hold = True

    @property
    def _expected_hz(self) -> float:
        return self._lo.tone_hz if self._lo else self._frequency_hz

    def _look(self, lit: Lit, element: int, tone_hz: float) -> Spectrum:
        def look() -> Spectrum:
            self._tuning.aim(tone_hz)
            return Spectrum(self._fresh(self.capture))

        self._looks += 1 + self._discard
        return lit(Setting({element: 0}), look)

    def _fresh(self, take: Callable[[], Complexes]) -> Complexes:
        """A run discards readings for every meter alike, but not the captures that this driver takes for itself."""
        for _ in range(self._discard):
            self.capture()
        return take()

    def _seek(self, lit: Lit, elements: list[int]) -> Follower:
        """It begins where the last unit had the tone."""
        search = Search(partial(self._look, lit), self._tuning, self._keys.sample_rate)
        self._found = search.find(elements, self._found.tone_hz if self._found else self._expected_hz, self._band_hz)
        if self._found is None and search.glimpsed:
            raise BenchError(
                f"{self._pluto.link.name} sees a tone that does not follow the LO. Its captures may be stale: set "
                f"meter.discard = {self._discard + 1}, or more. Or else the tone is a stray signal: check the source."
            )
        if self._found is None:
            raise self._no_tone(elements, self._where_sought())
        return self._found.track

    def _where_sought(self) -> str:
        if self._band_hz is None:
            return f"near {format_hertz(self._expected_hz)}. Check the source and its frequency"
        reach_hz = (BAND_EDGE + PLACE) * self._keys.sample_rate
        lowest, highest = (self._tuning.nearest_hz(each) for each in self._band_hz)
        beyond = "; to reach higher, lower meter.frequency" if self._band_hz[1] > highest + reach_hz else ""
        span = " to ".join(format_hertz(round(each, -7)) for each in (lowest, highest))
        return f"from {span} (meter.pluto.search{beyond}). Check that the source has power and faces the array"

    def _seek_own_tone(self, lit: Lit, elements: list[int]) -> Follower:
        """It is always at its place. To aim the LO is to put it at the right frequency in the air."""
        near = PLACE - _OWN_TONE_WITHIN, PLACE + _OWN_TONE_WITHIN
        for element in elements:
            if peak := self._look(lit, element, self._expected_hz).peak(within=near):
                return SteadyTone(peak.at)
        raise self._no_tone(
            elements,
            "from its own transmitter. Check that the antenna faces the array, and try the other meter.pluto.tx_switch",
        )

    def _no_tone(self, elements: list[int], where: str) -> BenchError:
        tried = ", ".join(map(str, sorted(elements)))
        return BenchError(
            f"No signal: with each of the elements {tried} on, {self._pluto.link.name} sees no tone {where}. "
            "If it is only weak, raise meter.pluto.gain_db or meter.pluto.samples."
        )

    def _fields(self) -> Complexes:
        """Of each channel, in the tone's own bin."""
        if self._follower is None:
            raise BenchError("the Pluto was read before RF was on, so it has not found the tone.")
        spectrum = Spectrum(self.capture())
        return spectrum.fields(self._follower.follow(spectrum))

    def read_watts(self) -> float:
        """|X_0 + X_1|², as the mean over `averages` captures."""
        return _FULL_SCALE_W * float(np.mean([abs(self._fields().sum()) ** 2 for _ in range(self._averages)]))

    def own_checks(self, lit: Lit, elements: int) -> list[Note]:
        notes = []
        if self.tone_hz:
            notes.append(Note("source", f"runs free at {format_hertz(self.tone_hz)}; found in {self._looks} captures"))
        if self._lo:
            notes.append(channel_phase_note(lit, elements, partial(self._fresh, self._fields), self._pluto.disturb))
        return notes

    def zero(self) -> None:
        """The bench file cannot ask for it."""

    def confirm(self) -> None:
        self._pluto.confirm()

    def make_safe(self) -> None:
        """A receiver endangers nothing. The unit is done, so the next may retune."""
        self._follower, self._pluto.hold = None, False

    def close(self) -> None:
        self._pluto.close()
