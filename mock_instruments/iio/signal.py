"""What an AD9361's two converters make of the tones at its inputs. Sizes are plausible, not measured."""

import cmath
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats
from labcal.core.units import dbm_to_watts
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.air import Air

__all__ = ["Signal", "Tuning"]

_FULL_SCALE = 2048
"""Counts, of 12 bits."""
_NOMINAL_GAIN_DB, _FULL_SCALE_FIELD = 6, math.sqrt(dbm_to_watts(0))
"""At this gain a field of 1 mW is at full scale, so that X dBm reads X dBFS."""
_NOISE_PER_SAMPLE = math.sqrt(1024 / 1.5 / 2)
"""Over the noise in the tone's bin, in amplitude. A Hann window over N samples passes 1.5 / N of the noise power, and
`snr_db` is for N = 1024 and the sum of two channels."""
_CONVERTER_NOISE = 0.3
"""Counts rms in each of I and Q, at any gain. With the rounding it holds the SNR of a -20 dBFS tone to 76 dB."""
_DC = np.array([[22 - 9j], [7 + 19j]])
"""Counts, for each channel. Their sum is at -36 dBFS."""
_IMAGE = 0.01
"""The amplitude of a tone's mirror image."""
_SPUR_COUNTS, _SPUR_CYCLES_PER_SAMPLE = 10, 0.31
"""In each channel, so that the sum is at -40 dBFS. It stays where it is when an LO moves."""
_ANALOGUE_CORNER, _ANALOGUE_ORDER = 0.7, 3
"""Of the Butterworth filter ahead of the converters, as a share of `rf_bandwidth`."""
_DIGITAL_CORNER, _DIGITAL_ORDER = 0.45, 12
"""Of the decimating filters, as a share of the sample rate. What they let through beyond a half is aliased."""
_AGC_TARGET_DBFS = -12
_JITTER = 0.2
"""The rms by which a free-running source strays from its steady drift, as a share of one capture's drift."""
_OF_A_DETECTOR = ("detector_noise_dbm", "meter_slope", "meter_memory")


class Tuning(NamedTuple):
    """A receiver's settings during one capture."""

    lo_hz: float | None
    """None if it is not receiving."""
    rate_hz: float
    bandwidth_hz: float
    between_channels_deg: float


class Signal:
    def __init__(self, air: Air, groups: Sequence[Sequence[int]], simulation: Simulation) -> None:
        """`groups` are the elements that feed each of the two channels."""
        for key in _OF_A_DETECTOR:
            if getattr(simulation, key) != Simulation.model_fields[key].default:
                raise InputError(f"simulation.{key} describes a power detector, which a pluto has not. Remove the key.")
        self._air, self._groups, self._simulation = air, groups, simulation
        self._rng = np.random.default_rng([simulation.seed, 9361])
        self._jitter_hz = 0.0
        self._noise = air.noise_amplitude * _NOISE_PER_SAMPLE / _FULL_SCALE_FIELD
        """The rms of each channel's samples, as a share of full scale at the nominal gain."""

    def at_the_inputs(self, samples: int, tuning: Tuning) -> Complexes:
        """Channels x samples, as shares of full scale at the nominal gain, before any noise.

        A tone at f gives channel c the samples E_c H(f - LO) exp(j (2π (f - LO) n / rate + θ)), where E_c is the field
        of its elements and θ is new in each capture. The image is a small multiple of their conjugate.
        """
        self._drift()
        fields = self._disturbed(np.array(self._air.fields(self._groups)))
        fields[1] *= cmath.rect(1, math.radians(tuning.between_channels_deg))
        wave = np.zeros(samples, complex)
        for tone in self._air.tones() if tuning.lo_hz else ():
            offset_hz = tone.hz * (1 + 1e-6 * self._simulation.reference_error_ppm) - (tuning.lo_hz or 0)
            turns = offset_hz / tuning.rate_hz * np.arange(samples) + self._rng.uniform()
            wave += tone.amplitude * _passband(offset_hz, tuning) * np.exp(2j * np.pi * turns)
        tones = fields[:, None] / _FULL_SCALE_FIELD * wave
        return np.asarray(tones + _IMAGE * tones.conj())

    def _drift(self) -> None:
        if self._air.tone_hz is not None:
            drift_hz, last_hz = 1e3 * self._simulation.source_drift_khz, self._jitter_hz
            self._jitter_hz = _JITTER * drift_hz * self._rng.standard_normal()
            self._air.tone_hz += drift_hz + self._jitter_hz - last_hz

    def _disturbed(self, fields: Complexes) -> Complexes:
        """The simulation's effects on power, of which the field takes the root. Each channel compresses by itself."""
        simulation, rng, power = self._simulation, self._rng, np.ones(2)
        if simulation.compression_dbm is not None:  # 1 dB low at that power
            power /= 1 + (10**0.1 - 1) * np.abs(fields) ** 2 / dbm_to_watts(simulation.compression_dbm)
        if simulation.relative_noise:
            power *= max(1 + simulation.relative_noise * rng.standard_normal(), 0)
        if simulation.glitch_rate and rng.uniform() < simulation.glitch_rate:
            power *= 10 ** (simulation.glitch_db * rng.choice([-1, 1]) / 10)
        return np.asarray(fields * np.sqrt(power))

    def automatic_gain_db(self, inputs: Complexes) -> float:
        """What brings one channel to the level that the gain control aims for, whatever the array does."""
        power = max(float(np.mean(np.abs(inputs) ** 2)) + self._noise**2, 1e-30)
        return _NOMINAL_GAIN_DB + _AGC_TARGET_DBFS - 10 * math.log10(power)

    def converted(self, inputs: Complexes, gains_db: Floats) -> Complexes:
        """In whole counts, with white noise, and with I and Q each clipped to 12 bits."""
        samples = inputs.shape[1]
        gains = _FULL_SCALE * 10 ** ((gains_db[:, None] - _NOMINAL_GAIN_DB) / 20)
        spur = _spur(samples) * cmath.rect(_SPUR_COUNTS, math.tau * self._rng.uniform())
        rails = (gains * inputs + _DC + spur).view(float)
        rails += np.hypot(gains * self._noise / math.sqrt(2), _CONVERTER_NOISE) * self._rng.standard_normal(rails.shape)
        return np.asarray(np.rint(rails).clip(-_FULL_SCALE, _FULL_SCALE - 1).view(complex))


@lru_cache(maxsize=1)
def _spur(samples: int) -> Complexes:
    return np.asarray(np.exp(2j * np.pi * _SPUR_CYCLES_PER_SAMPLE * np.arange(samples)))


def _passband(offset_hz: float, tuning: Tuning) -> float:
    """|H(f)| of two Butterworth filters in a row, each 1 / sqrt(1 + (f / corner)^(2 order))."""
    analogue = (offset_hz / (_ANALOGUE_CORNER * tuning.bandwidth_hz)) ** (2 * _ANALOGUE_ORDER)
    digital = (offset_hz / (_DIGITAL_CORNER * tuning.rate_hz)) ** (2 * _DIGITAL_ORDER)
    return 1 / math.sqrt((1 + analogue) * (1 + digital))
