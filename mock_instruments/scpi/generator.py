"""A mock signal generator."""

import random
from collections.abc import Mapping

from labcal.mock_instruments.physics.clock import MockClock
from labcal.mock_instruments.scpi.device import ScpiDevice

__all__ = ["MockSource"]

_DEPTH = 0.3
"""Of the amplitude modulation that its last user left on."""


class MockSource(ScpiDevice):
    """It wakes as somebody left it: modulated, and showing 30 dB less than it puts out."""

    idn = "Agilent Technologies, E8257D, SIMULATED, C.00.00"
    defaults: Mapping[str, str] = {
        **{"FREQ": "1E9", "FREQ:MODE": "CW", "FREQ:OFFS": "0", "POW": "-135", "POW:OFFS": "0", "UNIT:POW": "DBM"},
        **{"OUTP:STAT": "0", "OUTP:MOD": "1", "AM:STAT": "0", "FREQ:MULT": "1"},
    }
    choices: Mapping[str, tuple[str, ...]] = {"FREQ:MODE": ("CW", "FIX", "SWE", "LIST"), "UNIT:POW": ("DBM", "DBUV")}
    ranges: Mapping[str, tuple[float, float]] = {"FREQ": (1, 1e12), "POW": (-135, 30)}
    aliases: Mapping[str, str] = {"OUTP": "OUTP:STAT"}

    def __init__(self, clock: MockClock | None = None) -> None:
        super().__init__(clock)
        self.settings |= {"POW:OFFS": "-30", "AM:STAT": "1"}
        self._random = random.Random(0)

    @property
    def rf_on(self) -> bool:
        return bool(self.number("OUTP:STAT"))

    @property
    def output_dbm(self) -> float:
        """At the connector. One microvolt in 50 ohms is -107 dBm."""
        return self.number("POW") - self.number("POW:OFFS") - (107 if self.settings["UNIT:POW"] == "DBUV" else 0)

    @property
    def output_hz(self) -> float:
        sweeping = self.settings["FREQ:MODE"] in ("SWE", "LIST")
        steady_hz = (self.number("FREQ") - self.number("FREQ:OFFS")) / self.number("FREQ:MULT")
        return steady_hz * (self._random.uniform(0.5, 1) if sweeping else 1)

    def amplitude(self, nominal_dbm: float) -> float:
        """For one reading, against a tone of that level."""
        modulated = self.number("OUTP:MOD") and self.number("AM:STAT")
        swing = 1 + self._random.uniform(-_DEPTH, _DEPTH) if modulated else 1
        return swing * 10 ** ((self.output_dbm - nominal_dbm) / 20) if self.rf_on else 0.0
