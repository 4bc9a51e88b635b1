"""The Pluto's transmitters, and the tone generators (DDS) that feed them."""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable
from itertools import product

from labcal.mock_instruments.iio.devices import Attribute, Channel, IioDevice, Stored, constant, decimal, whole
from labcal.mock_instruments.physics.air import Tone

__all__ = ["Transmitter"]

_STOPPED_DB = -88
"""The gain at which the kit's software takes a transmitter to be off."""
_NOMINAL_SCALE = 0.9
"""Of the kit's software's tone."""
_PHASE_STEPS = 0xFFFF
"""In a turn of a DDS, whose frequency is therefore a multiple of the sample rate over this."""
_FAINTEST = 1e-9
"""An amplitude below this is what rounding leaves of a sideband that I and Q cancel."""


class _Dds:
    """It gives scale sin(2π frequency t + phase) to I or to Q."""

    def __init__(self, rate_hz: Callable[[], int], scale: float) -> None:
        self._rate_hz = rate_hz
        self.asked_hz = Stored(9_280_000, lambda text: whole(0, rate_hz() / 2)(text))
        self.millidegrees, self.scale = Stored(0, whole(0, 360_000)), Stored(scale, decimal(0, 1), "{:.6f}")

    @property
    def hz(self) -> float:
        return self.asked_hz.value * _PHASE_STEPS // self._rate_hz() * self._rate_hz() / _PHASE_STEPS


class Transmitter:
    """Only the second output leads anywhere, as on a Phaser."""

    def __init__(self, rate_hz: Callable[[], int], nominal_db: float | None, reference_error_ppm: float) -> None:
        """`nominal_db` is the gain at which the field has its stated strength, if this is the bench's source.

        It then wakes with every DDS running, as a last user might have left it.
        """
        self._nominal_db, self._reference = nominal_db or 0, 1 + 1e-6 * reference_error_ppm
        self.lo, self.powerdown = Stored(2_450_000_000, whole(46_875_001, 6e9)), Stored(0, whole(0, 1))
        self.gains = [Stored(-10.0, _quarter_db, "{:.6f} dB") for _ in range(2)]
        self._enabled = Stored(1, whole(0, 1))
        """One switch, which every DDS shows as its `raw`."""
        scale = 0.0 if nominal_db is None else 0.25
        self._dds = {place: _Dds(rate_hz, scale) for place in product((1, 2), "IQ", (1, 2))}
        channels = [
            Channel("OUTPUT", f"altvoltage{n}", self._attributes(dds, rate_hz), "TX{}_{}_F{}".format(*place))
            for n, (place, dds) in enumerate(self._dds.items())
        ]
        self.device = IioDevice("cf-ad9361-dds-core-lpc", channels)

    def _attributes(self, dds: _Dds, rate_hz: Callable[[], int]) -> dict[str, Attribute]:
        dds.asked_hz.read = lambda: int(dds.hz)
        return {
            "frequency": dds.asked_hz,
            "phase": dds.millidegrees,
            "raw": self._enabled,
            "sampling_frequency": Attribute(rate_hz),
            "scale": dds.scale,
        }

    def output_attributes(self, n: int) -> dict[str, Attribute]:
        return {"hardwaregain": self.gains[n], "hardwaregain_available": constant("[-89.750000 0.250000 0.000000]")}

    @property
    def rf_on(self) -> bool:
        """From either output, wherever that leads."""
        return any(gain.value > _STOPPED_DB and self._lines(n) for n, gain in enumerate(self.gains, 1))

    def tones(self) -> list[Tone]:
        """At the second output."""
        gain = 10 ** ((self.gains[1].value - self._nominal_db) / 20) / _NOMINAL_SCALE
        return [Tone((self.lo.value + hz) / self._reference, gain * size) for hz, size in self._lines(2).items()]

    def _lines(self, output: int) -> dict[float, float]:
        """The amplitudes in I + jQ, by offset from the LO: sin θ = (exp(jθ) - exp(-jθ)) / 2j.

        So I at 90 degrees and Q at 0 give one line above the LO, and any other pair gives one below it as well.
        """
        lines: dict[float, complex] = defaultdict(complex)
        for (own, rail, _), dds in self._dds.items():
            if own == output and dds.scale.value and self._enabled.value and not self.powerdown.value:
                for sign in (1, -1):
                    line = cmath.rect(dds.scale.value, sign * math.radians(dds.millidegrees.value / 1000)) * sign / 2j
                    lines[sign * dds.hz] += line if rail == "I" else 1j * line
        return {hz: abs(line) for hz, line in lines.items() if abs(line) > _FAINTEST}


def _quarter_db(text: str) -> float:
    return math.ceil(4 * decimal(-89.75, 0)(text)) / 4
