"""The Phaser's usual calibration, as a baseline: its two channels, each element alone, then nulls between neighbours.

It drives the mock Pi and Pluto through the attributes that the kit's software uses. Where the mock's guesses would hurt
it, or the kit's versions differ, it gets the benefit of the doubt:

- An element is switched off as labcal does it. The kit only turns it down, and the mock would then leak at -32 dB.
- Every peak is sought near the tone's bin. One version's sweep searches all bins, and would find the mock's DC.
- It is told the source's frequency, for which the kit has a separate program.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.signal import get_window

from labcal.beams.phaser import FULL_GAIN, STEP_DEG
from labcal.core.numeric import Floats, Ints, decibels, wrapped_deg
from labcal.drivers.iio.config import PHASER_IF_HZ
from labcal.mock_instruments.iio.pi import MockPi
from labcal.mock_instruments.iio.pluto import MockPluto

__all__ = ["Corrections", "usual_routine"]

_PLACES = [(chip, f"INPUT voltage{n}") for chip in ("BEAM1", "BEAM0") for n in (2, 3, 0, 1)]
_CHANNELS = (range(4, 8), range(4))
"""The elements that feed each of the Pluto's channels."""
_RECEIVING = {0x38: 0x60, 0x34: 0x08, 0x35: 0x55, 0x31: 0x20, 0x2E: 0x7F}
"""Registers: no beam RAM, the two bias currents, receive, and every stage on."""
_SAMPLES, _RATE_HZ, _BANDWIDTH_HZ, _RECEIVER_GAIN_DB = 1024, 30_000_000, 10_000_000, 6
_OFFSET_HZ = 1e6
"""Of the tone from DC."""
_AVERAGES = 4
_NEAR_BINS = 10
_SWEEP_DEG = np.arange(-180, 180, STEP_DEG)


class Corrections(NamedTuple):
    """What the kit's software applies, for each element."""

    phase_deg: Floats
    gain_codes: Ints
    receiver_db: Floats
    """The extra gain of the channel that it feeds."""


class _Kit:
    def __init__(self, pi: MockPi, pluto: MockPluto, tone_hz: float) -> None:
        self._pi, self._pluto = pi, pluto
        self._flat_top, self._near = get_window("flattop", _SAMPLES), np.arange(_SAMPLES)
        for chip in ("BEAM0", "BEAM1"):
            for register, value in _RECEIVING.items():
                pi.write(chip, "DEBUG direct_reg_access", f"{register:#x} {value:#x}")
        for chip, channel in _PLACES:
            pi.write(chip, f"{channel} attenuation", 1)  # which bypasses it
        assert pi.mixers is not None
        for label, level in (("VCTRL_1", 1), ("TR", 0)):
            pi.mixers.pins[label].write(str(level))
        lo = {"ramp_mode": "disabled", "powerdown": 0, "frequency": round((tone_hz + PHASER_IF_HZ - _OFFSET_HZ) / 4)}
        for attribute, setting in lo.items():
            pi.write("adf4159", f"OUTPUT altvoltage0 {attribute}", setting)
        for attribute, setting in {
            "INPUT voltage0 gain_control_mode": "manual",
            "INPUT voltage1 gain_control_mode": "manual",
            "INPUT voltage0 sampling_frequency": _RATE_HZ,
            "INPUT voltage0 rf_bandwidth": _BANDWIDTH_HZ,
            "OUTPUT altvoltage0 frequency": round(PHASER_IF_HZ),
        }.items():
            pluto.write("ad9361-phy", attribute, setting)
        self.boost([0, 0])

    def boost(self, extra_db: list[int]) -> None:
        for channel, each in enumerate(extra_db):
            self._pluto.write("ad9361-phy", f"INPUT voltage{channel} hardwaregain", _RECEIVER_GAIN_DB + each)

    def _set(self, element: int, attribute: str, value: object) -> None:
        chip, channel = _PLACES[element]
        self._pi.write(chip, f"{channel} {attribute}", value)
        self._pi.write(chip, "rx_load_spi", 1)

    def only(self, gain_codes: Mapping[int, int]) -> None:
        """These elements are on, at phase 0."""
        for element in range(len(_PLACES)):
            self._set(element, "powerdown", int(element not in gain_codes))
            self._set(element, "hardwaregain", gain_codes.get(element, 0))
            self.turn(element, 0)

    def turn(self, element: int, phase_deg: float) -> None:
        self._set(element, "phase", phase_deg % 360)

    def _spectrum(self, window: Floats) -> Floats:
        return np.abs(np.fft.fft(self._pluto.capture(_SAMPLES).sum(axis=0) * window))

    def find_bin(self) -> None:
        """With every element on, in one capture. The bins about DC are passed over."""
        self.only(dict.fromkeys(range(len(_PLACES)), FULL_GAIN))
        spectrum = self._spectrum(np.blackman(_SAMPLES))
        spectrum[np.arange(-_NEAR_BINS, _NEAR_BINS)] = 0
        self._near = (spectrum.argmax() + np.arange(-_NEAR_BINS, _NEAR_BINS)) % _SAMPLES

    def amplitude(self) -> float:
        """The mean of several peaks. Ahead of each capture, one is thrown away in case it is stale."""
        peaks = []
        for _ in range(_AVERAGES):
            self._pluto.capture(_SAMPLES)
            peaks.append(self._spectrum(self._flat_top)[self._near].max())
        return float(np.mean(peaks))

    def amplitude_of(self, elements: range) -> float:
        self.only(dict.fromkeys(elements, FULL_GAIN))
        return self.amplitude()


def usual_routine(pi: MockPi, pluto: MockPluto, tone_hz: float) -> Corrections:
    kit = _Kit(pi, pluto, tone_hz)
    extra_db = _match_channels(kit)
    gain_codes = _match_gains(kit)
    receiver_db = np.zeros(len(_PLACES))
    for elements, each in zip(_CHANNELS, extra_db, strict=True):
        receiver_db[elements] = each
    return Corrections(_match_phases(kit, gain_codes), gain_codes, receiver_db)


def _match_channels(kit: _Kit) -> list[int]:
    """The weaker channel is raised by the whole dB that it lacks, with its four elements on together."""
    kit.find_bin()
    level_db = decibels(np.array([kit.amplitude_of(elements) for elements in _CHANNELS]))
    kit.boost(extra_db := [int(level_db.max() - each) for each in level_db])
    return extra_db


def _match_gains(kit: _Kit) -> Ints:
    """Each element is turned down to the weakest, with amplitude taken to be proportional to the code."""
    kit.find_bin()
    amplitude = np.array([kit.amplitude_of(range(element, element + 1)) for element in range(len(_PLACES))])
    return np.asarray(FULL_GAIN * (amplitude.min() / amplitude), np.intp)


def _match_phases(kit: _Kit, gain_codes: Ints) -> Floats:
    """An element is in phase with its neighbour half a turn from the weakest point of its sweep. The steps add up."""
    kit.find_bin()
    steps_deg = [0.0]
    for element in range(1, len(_PLACES)):
        kit.only({each: int(gain_codes[each]) for each in (element - 1, element)})
        sweep = []
        for phase_deg in _SWEEP_DEG:
            kit.turn(element, phase_deg)
            sweep.append(kit.amplitude())
        steps_deg.append(_SWEEP_DEG[np.argmin(sweep)] + 180)
    return wrapped_deg(np.cumsum(steps_deg))
