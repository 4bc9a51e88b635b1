"""A Pluto as the Phaser ships it: an AD9361 with two receivers and two transmitters."""

import math
from functools import partial

import numpy as np

from labcal.core.numeric import Complexes
from labcal.files.simulation import Simulation
from labcal.mock_instruments.iio.devices import (
    Attribute,
    Channel,
    Errno,
    IioDevice,
    Refusal,
    Stored,
    choice,
    constant,
    decimal,
    whole,
)
from labcal.mock_instruments.iio.protocol import IiodServer, Stream
from labcal.mock_instruments.iio.signal import Signal, Tuning
from labcal.mock_instruments.iio.transmitter import Transmitter
from labcal.mock_instruments.physics.clock import MockClock

__all__ = ["MockPluto"]

_RECEIVER = "cf-ad9361-lpc"
_GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
_GAIN_TABLES = ((1.3e9, -1, 73), (4e9, -3, 71), (math.inf, -10, 62))
"""The highest LO of each band, and its least and most gain in dB."""
_LO_RANGE_HZ = (70_000_000, 6_000_000_000)
_RATE_RANGE_HZ = (2_083_333, 30_720_000)
"""With no FIR filter loaded, and with two channels."""
_FILTERED_RATE_RANGE_HZ = (520_834, 20_000_000)
"""With the FIR filter that the kit's software loads for its slower rates."""
_BANDWIDTH_RANGE_HZ = (200_000, 56_000_000)
_LO_STEP_HZ = 2.4
"""The synthesiser is fractional, so what is read back is up to this much below what was written."""
_LINK_BYTES_PER_S = 8e6
"""Of the network over its USB port. The figure is the mock's own, like the next."""
_RECALIBRATION_S = 0.1
"""After a change of sample rate or bandwidth."""


class MockPluto(IiodServer):
    """It wakes under automatic gain control, at its highest gain, with four kernel buffers."""

    def __init__(self, signal: Signal, clock: MockClock, simulation: Simulation, transmit_db: float | None) -> None:
        """`transmit_db` is None unless its transmitter is the bench's source."""
        self._signal, self._jump_deg = signal, simulation.channel_jump_deg
        self.captures = 0
        """Buffers filled, whether they were read or not."""
        self.between_channels_deg = 0.0
        """What the jumps so far have added to the phase of the second channel."""
        self._lo = Stored(2_400_000_000, _synthesised, changed=self._jump)
        self._powerdown = Stored(0, whole(0, 1))
        self._rate = Stored(_RATE_RANGE_HZ[1], self._allowed_rate, changed=self._recalibrate)
        self._fir = Stored(0, self._allowed_fir)
        self._bandwidth = Stored(18_000_000, whole(*_BANDWIDTH_RANGE_HZ), changed=self._recalibrate)
        self._modes = [Stored("slow_attack", choice(_GAIN_MODES)) for _ in range(2)]
        self._gains = [Stored(71, partial(self._manual_gain, n), "{:.6f} dB") for n in range(2)]
        self.transmitter = Transmitter(lambda: self._rate.value, transmit_db, simulation.reference_error_ppm)
        self.stream = Stream(4, self._fill)
        self._phy = self._make_phy()
        rate = {"sampling_frequency": self._rate}
        converters = [Channel("INPUT", f"voltage{n}", rate, scan=(n, "le:S12/16>>0")) for n in range(4)]
        facts = {
            "hw_model": "SIMULATED PlutoSDR Rev.C (Z7010-AD9361)",
            "hw_serial": "SIMULATED",
            "fw_version": "v0.39",
            "ad9361-phy,model": "ad9361",
        }
        devices = [self._phy, self.transmitter.device, IioDevice(_RECEIVER, converters)]
        super().__init__(clock, facts, devices, {_RECEIVER: self.stream})

    def _make_phy(self) -> IioDevice:
        """The switches that the kit's software sets, whose effects are not known, are only kept."""
        transmitter = self.transmitter
        clocked = {
            "sampling_frequency": self._rate,
            "sampling_frequency_available": _range(*_RATE_RANGE_HZ),
            "filter_fir_en": self._fir,
        }
        tracking = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
        inputs = {
            **clocked,
            **{name: Stored(1, whole(0, 1)) for name in tracking},
            "rf_bandwidth": self._bandwidth,
            "rf_bandwidth_available": _range(*_BANDWIDTH_RANGE_HZ),
            "gain_control_mode_available": constant(" ".join(_GAIN_MODES)),
            "hardwaregain_available": Attribute(lambda: _range(*self._gain_range_db).read()),
        }
        outputs = {**clocked, "rf_bandwidth": Stored(18_000_000, whole(200_000, 40_000_000))}
        receiver_lo = {
            "frequency": self._lo,
            "frequency_available": _range(*_LO_RANGE_HZ),
            "powerdown": self._powerdown,
        }
        channels = [
            Channel(
                "OUTPUT", "altvoltage1", {"frequency": transmitter.lo, "powerdown": transmitter.powerdown}, "TX_LO"
            ),
            Channel("OUTPUT", "altvoltage0", receiver_lo, "RX_LO"),
            Channel("INPUT", "out", {"voltage_filter_fir_en": self._fir}),
        ]
        for n in range(2):
            own: dict[str, Attribute] = {"gain_control_mode": self._modes[n], "hardwaregain": self._gains[n]}
            channels.append(Channel("INPUT", f"voltage{n}", inputs | own))
            channels.append(Channel("OUTPUT", f"voltage{n}", outputs | transmitter.output_attributes(n)))
        debug = {
            "adi,frequency-division-duplex-mode-enable": Stored(1, whole(0, 1)),
            "adi,ensm-enable-txnrx-control-enable": Stored(0, whole(0, 1)),
            "initialize": Attribute(lambda: 0, self._initialize),
        }
        return IioDevice("ad9361-phy", channels, {"ensm_mode": Stored("fdd", choice(["fdd"]))}, debug)

    @property
    def _gain_range_db(self) -> tuple[int, int]:
        return next((least, most) for top_hz, least, most in _GAIN_TABLES if self._lo.value <= top_hz)

    def _manual_gain(self, n: int, text: str) -> int:
        """Any fraction of a dB is dropped."""
        if self._modes[n].value != "manual":
            raise Refusal(Errno.EOPNOTSUPP)
        if (gain_db := int(decimal(*self._gain_range_db)(text))) != self._gains[n].value:
            self._jump()
        return gain_db

    def _allowed_rate(self, text: str) -> int:
        return whole(*(_FILTERED_RATE_RANGE_HZ if self._fir.value else _RATE_RANGE_HZ))(text)

    def _allowed_fir(self, text: str) -> int:
        """The present rate must work both with the filter and without it."""
        whole(_RATE_RANGE_HZ[0], _FILTERED_RATE_RANGE_HZ[1])(str(self._rate.value))
        return whole(0, 1)(text)

    def _jump(self) -> None:
        self.between_channels_deg += self._jump_deg

    def _recalibrate(self) -> None:
        self.clock.spend(_RECALIBRATION_S)
        self._jump()

    def _initialize(self, _: str) -> None:
        self._phy.wake()
        self._recalibrate()

    def restart(self) -> None:
        super().restart()
        self._jump()

    def capture(self, samples: int = 1024) -> Complexes:
        """Two channels x samples, in counts. It is fresh, since it passes through no kernel buffer."""
        self.captures += 1
        lo_hz = None if self._powerdown.value else self._lo.value
        tuning = Tuning(lo_hz, self._rate.value, self._bandwidth.value, self.between_channels_deg)
        inputs = self._signal.at_the_inputs(samples, tuning)
        for mode, gain, channel in zip(self._modes, self._gains, inputs, strict=True):
            if mode.value != "manual":
                gain.value = int(np.clip(self._signal.automatic_gain_db(channel), *self._gain_range_db))
        self.clock.spend(samples / tuning.rate_hz + 8 * samples / _LINK_BYTES_PER_S)
        return self._signal.converted(inputs, np.array([gain.value for gain in self._gains], float))

    def _fill(self, samples: int, mask: int) -> bytes:
        """Each sample is those of I0, Q0, I1 and Q1 that the mask has, as little-endian int16."""
        columns = np.ascontiguousarray(self.capture(samples).T).view(float)
        return columns[:, [n for n in range(4) if mask >> n & 1]].astype("<i2").tobytes()


def _synthesised(text: str) -> int:
    asked_hz = whole(*_LO_RANGE_HZ)(text)
    return math.ceil(asked_hz - asked_hz % _LO_STEP_HZ)


def _range(least: int, most: int) -> Attribute:
    return constant(f"[{least} 1 {most}]")
