"""An AD936x receiver at a fixed gain: its settings, and fresh captures."""

from collections.abc import Callable

import numpy as np

from labcal.core.errors import BenchError, TransientError
from labcal.core.instrument import Identity
from labcal.core.numeric import Complexes
from labcal.core.retry import unless_stale
from labcal.drivers.iio.context import Attribute, Device
from labcal.drivers.iio.instrument import IioInstrument, Wanted
from labcal.drivers.iio.link import IiodLink
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.link import USUAL_TIMEOUT_S

__all__ = ["BAND_EDGE", "FULL_SCALE", "PHY", "Pluto", "lo_powered", "pluto_link"]

PHY, _SAMPLER = "ad9361-phy", "cf-ad9361-lpc"
FULL_SCALE = 2048
"""Counts, of I and of Q."""
BAND_EDGE = 0.3
"""Of the sample rate, on each side of the receiver's LO. The digital filters droop beyond it."""
_SAMPLE_FORMAT = "le:S12/16>>0"
_STOCK_BANDWIDTH_HZ = 20e6
"""The most that a stock Pluto, with one channel, is made for."""
_RECEIVER_LO, _FIR = "altvoltage0", ("out", "voltage_filter_fir_en")
_EITHER_WAY_HZ = 3_000_000
"""A rate that works with any of that software's filters, and with none."""
_RETUNE_HZ = 100e6
"""Far enough for the synthesiser to calibrate itself afresh."""


def pluto_link(role: str, config: MeterConfig) -> IiodLink:
    return IiodLink(role, "meter.resource", config.resource, config.timeout or USUAL_TIMEOUT_S)


def lo_powered(phy: Device, channel: str) -> Wanted:
    """Only later firmware can power an LO down."""
    return {phy.output(channel, "powerdown"): 0} if phy.has(channel, "powerdown") else {}


class Pluto(IioInstrument):
    """Nobody knows that the phase between its channels survives a retune or a restart, so `hold` forbids both."""

    def __init__(self, config: MeterConfig, lo_hz: float, least_channels: int, note: Callable[[str], None]) -> None:
        super().__init__(pluto_link("meter", config))
        self._keys, self._least_channels, self._note = config.pluto_keys, least_channels, note
        self._lo_hz, self.channels = lo_hz, 0
        self.hold = False
        """While this is true, a Pluto that is found with other settings ends the run."""
        self._last = b""

    def _identity(self) -> Identity:
        return {"receiver": "AD936x", **self.link.context.facts, "gain": f"{self._keys.gain_db} dB"}

    @property
    def _gains(self) -> Wanted:
        phy = self.link.device(PHY)
        return {phy.input(f"voltage{n}", "hardwaregain"): self._keys.gain_db for n in range(self.channels)}

    @property
    def _settings(self) -> Wanted:
        """A gain is refused until its control is manual. The analogue filter is wide, to be flat as a tone drifts."""
        phy, rate_hz = self.link.device(PHY), self._keys.sample_rate
        bandwidth_hz = rate_hz if self.channels == 2 else min(rate_hz, _STOCK_BANDWIDTH_HZ)
        return {
            **{phy.input(f"voltage{n}", "gain_control_mode"): "manual" for n in range(self.channels)},
            phy.input("voltage0", "sampling_frequency"): round(rate_hz),
            phy.input("voltage0", "rf_bandwidth"): round(bandwidth_hz),
            **lo_powered(phy, _RECEIVER_LO),
            self._lo: round(self._lo_hz),
            **self._gains,
        }

    @property
    def _lo(self) -> Attribute:
        return self.link.device(PHY).output(_RECEIVER_LO, "frequency")

    def _free_the_rate(self) -> None:
        """Other software leaves a FIR filter that suits only its own rate. One that suits this rate can stay."""
        phy = self.link.device(PHY)
        rate, fir = phy.input("voltage0", "sampling_frequency"), phy.input(*_FIR)
        if phy.has(*_FIR) and not self._holds(rate, self._keys.sample_rate) and self._holds(fir, 1):
            self._ensure({rate: _EITHER_WAY_HZ, fir: 0})

    def _set_up(self) -> None:
        self.channels = self._count_channels()
        if not self.hold:
            self._free_the_rate()
            self._ensure(self._settings)
        elif changed := next(iter(self._unmet(self._settings)), None):
            raise BenchError(
                f"{self.link.name} has restarted, or another program has changed its {changed.title}. The phase "
                "between its channels may have moved, so the run cannot simply go on; a resume tests for that."
            )
        self.link.open_buffer(self.link.device(_SAMPLER), self._keys.samples, self._mask)
        self._last = self._read_buffer()  # it was filled as it was opened

    def _count_channels(self) -> int:
        formats = [each.scan_format for each in self.link.device(_SAMPLER).channels if each.scan_format is not None]
        if other := {each for each in formats if each.lower() != _SAMPLE_FORMAT.lower()}:
            raise BenchError(f"{self.link.name} has samples of {other.pop()!r}, unlike a Pluto. Check the address.")
        if (channels := min(len(formats) // 2, 2)) < self._least_channels:
            raise BenchError(
                f"{self.link.name} receives on {channels} of the {self._least_channels} channels that are needed. "
                "Put it in 2r2t mode, as an ad9361."
            )
        return channels

    @property
    def _mask(self) -> int:
        """A bit for the I and a bit for the Q of each channel."""
        return (1 << 2 * self.channels) - 1

    def _read_buffer(self) -> bytes:
        size = self._keys.samples * self.channels * 2 * np.dtype("<i2").itemsize
        return self.link.read_buffer(self.link.device(_SAMPLER), size, self._mask)

    def capture(self) -> Complexes:
        """Channels x samples, as shares of full scale."""
        repeated = f"{self.link.name} repeated its last capture, which may be stale; capturing again"
        with self._in_step():
            data = unless_stale(self._read_buffer, self._last, lambda: self._note(repeated))
        self._last, counts = data, np.frombuffer(data, "<i2").astype(float)
        if np.abs(counts).max() >= FULL_SCALE - 1:
            raise TransientError(
                f"{self.link.name} clipped at a gain of {self._keys.gain_db} dB. "
                "Lower meter.pluto.gain_db, or move the source away."
            )
        return np.asarray(counts.view(complex).reshape(-1, self.channels).T / FULL_SCALE)

    def tune(self, frequency_hz: float) -> None:
        """Only while it is not held."""
        if frequency_hz != self._lo_hz:
            self._lo_hz = frequency_hz
            with self._in_step():
                self._ensure(self._settings)

    def disturb(self) -> None:
        """Retune it and change its gain, and then put both back, as other software would between two uses."""
        held, self.hold = self.hold, False
        with self._in_step():
            other_db = self._keys.gain_db + (-1 if self._keys.gain_db > 0 else 1)
            self._ensure({self._lo: round(self._lo_hz + _RETUNE_HZ), **dict.fromkeys(self._gains, other_db)})
            self._ensure(self._settings)
        self.hold = held

    def confirm(self) -> None:
        with self._in_step():
            self._require({self._lo: round(self._lo_hz), **self._gains}, "Close any other program that uses it")
