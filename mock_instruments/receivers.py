"""Mock R&S sensors, spectrum analysers and user-described meters; and a mock generator."""

from collections.abc import Callable, Mapping
from typing import Any

from labcal.core.units import watts_to_dbm
from labcal.mock_instruments.meters import KeysightMeter, MockMeter
from labcal.mock_instruments.scpi import ScpiDevice, ScpiError

__all__ = ["MockSource", "make_mock_meter"]

Measure = Callable[[], float]


class _Triggered(MockMeter):
    """Without a new INIT it repeats its last result, with no error."""

    no_error, complete = '0,"No error"', "1"

    def __init__(self, measure: Measure) -> None:
        super().__init__(measure)
        self.actions["INIT"] = self._initiate

    def _initiate(self, _: str) -> None:
        if self.number("INIT:CONT"):
            raise ScpiError('28,"Sensor not Idle"')
        self.measure()

    def result(self, *, in_watts: bool = False) -> str:
        if self.last_w is None or self.last_w > 9e37 or (self.last_w <= 0 and not in_watts):
            return "9.91e37"
        return f"{self.last_w if in_watts else watts_to_dbm(self.last_w):.9e}"


class Nrp(_Triggered):
    idn = "ROHDE&SCHWARZ,NRP40T,SIMULATED,0.0"
    defaults: Mapping[str, str] = {
        **{"UNIT:POW": "W", "FREQ": "50E6", "INIT:CONT": "1", "TRIG:SOUR": "IMM", "FUNC": '"POW:AVG"'},
        **{"AVER:COUN:AUTO": "1", "AVER:COUN": "4", "AVER:STAT": "1", "AVER:TCON": "MOV"},
    }

    def __init__(self, measure: Measure) -> None:
        super().__init__(measure)
        self.actions["FETC?"] = lambda _: self.result(in_watts=self.settings["UNIT:POW"] == "W")
        self.actions["CAL:ZERO:AUTO"] = self.zero

    def measure(self) -> None:
        before = self.last_w
        super().measure()
        if self.settings["AVER:TCON"] == "MOV" and before is not None and self.last_w is not None:
            self.last_w = (before + self.last_w) / 2


class _Analyser(_Triggered):
    common: Mapping[str, str] = {
        "FREQ:CENT": "1E9",
        "FREQ:SPAN": "1E9",
        "BAND": "3E6",
        "SWE:TIME": "1",
        "INIT:CONT": "1",
    }

    def marker(self, ready: bool) -> str:
        return self.result() if ready and not self.number("FREQ:SPAN") else "9.91e37"


class XSeries(_Analyser):
    idn = "Keysight Technologies,N9030B,SIMULATED,A.00.00"
    defaults: Mapping[str, str] = {
        **_Analyser.common,
        **{"DET:TRAC": "NORM", "AVER:TYPE": "LOG", "CALC:MARK:MODE": "NONE", "CALC:MARK:FUNC": "NONE"},
    }

    def __init__(self, measure: Measure) -> None:
        super().__init__(measure)
        self.actions["CALC:MARK:Y?"] = lambda _: self.marker(self.settings["CALC:MARK:MODE"] == "POS")


class Fsw(_Analyser):
    idn = "Rohde&Schwarz,FSW-43,SIMULATED,0.00"
    defaults: Mapping[str, str] = {
        **_Analyser.common,
        **{"DISP:TRAC:Y:RLEV": "0", "CALC:MARK:FUNC:SUMM:STAT": "0", "CALC:MARK:FUNC:SUMM:RMS": "0"},
    }

    def __init__(self, measure: Measure) -> None:
        super().__init__(measure)
        self.actions["CALC:MARK:FUNC:SUMM:RMS:RES?"] = lambda _: self.marker(self.number("CALC:MARK:FUNC:SUMM:RMS") > 0)


class Described(_Triggered):
    """Answers the commands of a bench file's [meter.commands], as whole messages."""

    idn = "labcal,generic meter,SIMULATED,0"

    def __init__(self, measure: Measure, commands: Mapping[str, Any]) -> None:
        super().__init__(measure)
        self._commands, self.ends = commands, (commands["write_end"], commands["read_end"])

    def handle(self, message: str) -> str | None:
        message, commands = message.strip(), self._commands
        if message == (commands["trigger"] or [commands["read"]])[0]:
            self.measure()
        if message == commands["read"]:
            return self.result(in_watts=commands["unit"] == "w")
        if message == commands["errors"]:
            return self.errors.pop(0) if self.errors else self.no_error
        return self.idn if message == commands["identify"] else "1" if message.endswith("?") else None


def make_mock_meter(family: str, measure: Measure, commands: Mapping[str, Any] | None = None) -> MockMeter:
    if commands is not None:
        return Described(measure, commands)
    return {"keysight": KeysightMeter, "nrp": Nrp, "x-series": XSeries, "fsw": Fsw}[family](measure)


class MockSource(ScpiDevice):
    idn = "Agilent Technologies, E8257D, SIMULATED, C.00.00"
    defaults: Mapping[str, str] = {"FREQ": "1E9", "POW": "-135", "OUTP:STAT": "0"}

    @property
    def rf_on(self) -> bool:
        return bool(self.number("OUTP:STAT"))
