"""Mock R&S sensors, spectrum analysers and user-described meters."""

import math
import re
from collections.abc import Mapping
from typing import Any

from labcal.core.units import dbm_to_watts, watts_to_dbm
from labcal.mock_instruments.scpi.device import ScpiError
from labcal.mock_instruments.scpi.meters import KeysightMeter, MockMeter, Port

__all__ = ["make_mock_meter"]

_NO_VALUE = "9.91e37"
_THERMAL_S = 2e-3
"""A thermal sensor's time constant. The figure is the mock's own."""
_MIXER_DBM = -7.0
"""An analyser overloads at this level after its attenuator. The figure is the mock's own."""
_NOISE_DBM_PER_HZ = -141
"""With no attenuation; a test limit of the N9038A at 30 GHz."""
_MARKER_SHARE = 0.05
_DBUV = 107
"""0 dBm in 50 ohms."""


class _Triggered(MockMeter):
    """Without a new INIT it repeats its last result, with no error."""

    no_error, complete = '0,"No error"', "1"

    def __init__(self, port: Port) -> None:
        super().__init__(port)
        self.actions["INIT"] = self._initiate

    def _initiate(self, _: str) -> None:
        if self.number("INIT:CONT"):
            raise ScpiError('28,"Sensor not Idle"')
        self.measure()

    def result(self, unit: str) -> str:
        if self.last_w is None or self.last_w > 9e37 or (self.last_w <= 0 and unit != "W"):
            return _NO_VALUE
        return f"{self.last_w if unit == 'W' else watts_to_dbm(self.last_w) + _DBUV * (unit == 'DBUV'):.9e}"


class Nrp(_Triggered):
    """A thermal sensor. It does not wait to settle unless told to, and it clips without a word."""

    idn = "ROHDE&SCHWARZ,NRP40T,SIMULATED,0.0"
    defaults: Mapping[str, str] = {
        **{"UNIT:POW": "W", "FREQ": "50E6", "INIT:CONT": "1", "TRIG:SOUR": "IMM", "FUNC": '"POW:AVG"'},
        **{"AVER:COUN:AUTO": "1", "AVER:COUN": "4", "AVER:STAT": "1", "AVER:TCON": "MOV", "TRIG:DEL:AUTO": "0"},
    }
    choices: Mapping[str, tuple[str, ...]] = {
        "UNIT:POW": ("W", "DBM", "DBUV"),
        "TRIG:SOUR": ("HOLD", "IMM", "INT", "BUS", "EXT", "EXT2"),
        "AVER:TCON": ("MOV", "REP"),
    }
    ranges: Mapping[str, tuple[float, float]] = {"FREQ": (0, 1e12), "AVER:COUN": (1, 65536)}

    def __init__(self, port: Port) -> None:
        super().__init__(port)
        self.actions["FETC?"] = lambda _: self.result(self.settings["UNIT:POW"])
        self.actions["CAL:ZERO:AUTO"] = self.zero

    def detect(self) -> float:
        response_s = 0 if self.number("TRIG:DEL:AUTO") else _THERMAL_S
        power_w = self.port.measure(gain=self.sensor_gain(), response_s=response_s)
        if self.settings["AVER:TCON"] == "MOV" and self.last_w is not None:
            return (self.last_w + power_w) / 2
        return power_w


class _Analyser(_Triggered):
    """It shows an overload in a status register alone. Its reference need not be the generator's."""

    common: Mapping[str, str] = {
        **{"FREQ:CENT": "1E9", "FREQ:SPAN": "1E9", "BAND": "3E6", "SWE:TIME": "1"},
        **{"INIT:CONT": "1", "UNIT:POW": "DBM"},
    }
    ranges: Mapping[str, tuple[float, float]] = {"BAND": (1, 1e7), "POW:ATT": (0, 70), "INP:ATT": (0, 79)}
    attenuator = status_register = spectrum_mode = ""
    overload_bits = 0

    def __init__(self, port: Port) -> None:
        super().__init__(port)
        self.reference_error_ppm = 0.0
        self._condition = self._event = 0
        self.actions[f"{self.status_register}?"] = self._read_event
        self.actions[f"{self.status_register}:COND?"] = lambda _: str(self._condition)

    @property
    def top_w(self) -> float:
        return dbm_to_watts(_MIXER_DBM + self.number(self.attenuator))

    def show_overload(self, *, present: bool) -> None:
        """Only a change makes an event."""
        before, self._condition = self._condition, self.overload_bits if present else 0
        self._event |= self._condition & ~before

    def _read_event(self, _: str) -> str:
        event, self._event = self._event, 0
        return str(event)

    def filter_gain(self) -> float:
        """A Gaussian filter, 3 dB down at half its bandwidth from its centre."""
        centre_hz = self.number("FREQ:CENT")
        tone_hz = (self.port.frequency_hz or centre_hz) * (1 + 1e-6 * self.reference_error_ppm)
        return math.pow(2, -2 * ((tone_hz - centre_hz) / self.number("BAND")) ** 2)

    def marker_noise(self) -> float:
        return 1.0

    def detect(self) -> float:
        floor_w = dbm_to_watts(_NOISE_DBM_PER_HZ + self.number(self.attenuator)) * self.number("BAND")
        return self.port.measure(gain=self.filter_gain(), noise=self.marker_noise()) + floor_w

    def marker(self, *, ready: bool) -> str:
        ready = ready and self.settings["INST:SEL"] == self.spectrum_mode and not self.number("FREQ:SPAN")
        return self.result(self.settings["UNIT:POW"]) if ready else _NO_VALUE


class XSeries(_Analyser):
    """It wakes in another mode and aligning itself, and a reset changes neither."""

    idn = "Keysight Technologies,N9030B,SIMULATED,A.00.00"
    defaults: Mapping[str, str] = {
        **_Analyser.common,
        **{"DET:TRAC": "NORM", "AVER:TYPE": "LOG", "POW:ATT": "10", "INST:SEL": "BASI", "CAL:AUTO": "1"},
        **{"CALC:MARK:MODE": "NONE", "CALC:MARK:FUNC": "NONE", "CALC:MARK:X": "0", "CALC:MARK:FUNC:BAND:SPAN": "0"},
    }
    choices: Mapping[str, tuple[str, ...]] = {
        "UNIT:POW": ("W", "DBM", "DBUV"),
        "INST:SEL": ("SA", "BASI"),
        "CAL:AUTO": ("0", "1", "LIGH", "PART"),
        "DET:TRAC": ("NORM", "AVER", "POS", "SAMP", "NEG"),
        "AVER:TYPE": ("LOG", "RMS", "SCAL"),
    }
    kept = ("INST:SEL", "CAL:AUTO")
    automatic = ("CAL:AUTO",)
    attenuator, status_register, spectrum_mode, overload_bits = "POW:ATT", "STAT:QUES:INT", "SA", 1 << 4

    def __init__(self, port: Port) -> None:
        super().__init__(port)
        self.actions["CALC:MARK:Y?"] = lambda _: self.marker(ready=self.settings["CALC:MARK:MODE"] == "POS")

    def changed(self, header: str) -> None:
        if header == "CALC:MARK:MODE":
            self.settings["CALC:MARK:X"] = str(self.number("SWE:TIME") / 2)

    def marker_noise(self) -> float:
        """Noise falls as the root of the time that the marker covers."""
        sweep_s, at_s = self.number("SWE:TIME"), self.number("CALC:MARK:X")
        span_s = self.number("CALC:MARK:FUNC:BAND:SPAN") or _MARKER_SHARE * sweep_s
        covered_s = min(at_s + span_s / 2, sweep_s) - max(at_s - span_s / 2, 0)
        return math.sqrt(sweep_s / max(covered_s, 1e-3 * sweep_s))


class Fsw(_Analyser):
    """Like an FSWP, it is no spectrum analyser after a reset."""

    idn = "Rohde&Schwarz,FSW-43,SIMULATED,0.00"
    defaults: Mapping[str, str] = {
        **_Analyser.common,
        **{"DISP:TRAC:Y:RLEV": "0", "INP:ATT": "10", "INST:SEL": "PNO"},
        **{"CALC:MARK:FUNC:SUMM:STAT": "0", "CALC:MARK:FUNC:SUMM:RMS": "0"},
    }
    choices: Mapping[str, tuple[str, ...]] = {"UNIT:POW": ("W", "DBM", "DBUV"), "INST:SEL": ("SAN", "PNO")}
    attenuator, status_register, spectrum_mode, overload_bits = "INP:ATT", "STAT:QUES:POW", "SAN", 1 << 2

    def __init__(self, port: Port) -> None:
        super().__init__(port)
        self._attenuator_coupled = True
        self.actions["CALC:MARK:FUNC:SUMM:RMS:RES?"] = lambda _: self.marker(
            ready=self.number("CALC:MARK:FUNC:SUMM:RMS") > 0
        )

    def reset(self) -> None:
        super().reset()
        self._attenuator_coupled = True

    def changed(self, header: str) -> None:
        if header == "INP:ATT":
            self._attenuator_coupled = False
        elif header == "DISP:TRAC:Y:RLEV" and self._attenuator_coupled:
            self.settings["INP:ATT"] = str(max(self.number(header) + 10, 10))


class Described(_Triggered):
    """Answers the commands of a bench file's [meter.commands], as whole messages, and no others."""

    idn = "labcal,generic meter,SIMULATED,0"

    def __init__(self, port: Port, commands: Mapping[str, Any]) -> None:
        super().__init__(port)
        self._commands, self.ends = commands, (commands["write_end"], commands["read_end"])
        listed = (*commands["setup"], *commands["trigger"], *commands["zero"])
        self._known = re.compile("|".join(re.sub(r"\\{\w+\\}", r"\\d+", re.escape(each)) for each in listed))

    def handle(self, message: str) -> str | None:
        message, commands = message.strip(), self._commands
        if message == (commands["trigger"] or [commands["read"]])[0]:
            self.measure()
        if message == commands["read"]:
            return self.result(commands["unit"].upper())
        if message == commands["errors"]:
            return self.errors.pop(0) if self.errors else self.no_error
        if message == commands["identify"]:
            return self.idn
        if not self._known.fullmatch(message):
            self.queue('-113,"Undefined header"')
            return None
        return "1" if message.endswith("?") else None


def make_mock_meter(
    family: str, port: Port, commands: Mapping[str, Any] | None = None, reference_error_ppm: float = 0
) -> MockMeter:
    if commands is not None:
        return Described(port, commands)
    meter = {"keysight": KeysightMeter, "nrp": Nrp, "x-series": XSeries, "fsw": Fsw}[family](port)
    if isinstance(meter, _Analyser):
        meter.reference_error_ppm = reference_error_ppm
    return meter
