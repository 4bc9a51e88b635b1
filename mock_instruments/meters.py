"""Mock power meters."""

from collections.abc import Callable, Mapping

from labcal.core.units import watts_to_dbm
from labcal.mock_instruments.scpi import ScpiDevice, ScpiError

__all__ = ["KeysightMeter", "MockMeter"]


class MockMeter(ScpiDevice):
    def __init__(self, measure: Callable[[], float]) -> None:
        super().__init__()
        self._measure = measure
        self.last_w: float | None = None
        self.measurements = self.zeroings = 0
        self.rf_present: Callable[[], bool] = lambda: False

    def zero(self, _: str) -> None:
        if self.rf_present():
            raise ScpiError('-231,"Data questionable;ZERO ERROR"')
        self.zeroings += 1

    def measure(self) -> None:
        self.measurements += 1
        self.last_w = self._measure()


class KeysightMeter(MockMeter):
    """It wakes in dBm and in free run, where READ? is refused."""

    idn = "Keysight Technologies,U2049XA,SIMULATED,A0.00.00"
    defaults: Mapping[str, str] = {
        "UNIT:POW": "DBM",
        "FREQ": "50E6",
        "INIT:CONT": "1",
        "TRIG:SOUR": "IMM",
        "TRIG:DEL:AUTO": "1",
        "CORR:GAIN2:STAT": "0",
        "AVER:STAT": "1",
        "AVER:COUN": "4",
        "AVER:COUN:AUTO": "1",
        "AVER:SDET": "1",
        "MRAT": "NORM",
    }

    def __init__(self, measure: Callable[[], float]) -> None:
        super().__init__(measure)
        self.actions |= {
            "SYST:PRES": self.actions["*RST"],
            "INIT": self._initiate,
            "CAL:ZERO:AUTO": self.zero,
            "FETC?": self._fetch,
            "READ?": self._read,
        }

    def reset(self) -> None:
        super().reset()
        self.last_w = None

    def changed(self, header: str) -> None:
        self.last_w = None
        if header == "AVER:COUN":
            self.settings["AVER:COUN:AUTO"] = "0"
            if not 1 <= self.number(header) <= 1024:
                self.settings[header] = self.defaults[header]
                raise ScpiError('-222,"Data out of range"')

    def _initiate(self, _: str) -> None:
        if self.number("INIT:CONT"):
            raise ScpiError('-213,"Init ignored"')
        self.measure()

    def _read(self, value: str) -> str:
        if self.settings["TRIG:SOUR"] == "BUS":
            raise ScpiError('-214,"Trigger deadlock"')
        self._initiate(value)
        return self._fetch(value)

    def _fetch(self, _: str) -> str:
        if self.number("INIT:CONT"):
            self.measure()
        if self.last_w is None:
            raise ScpiError('-230,"Data corrupt or stale"')
        value = self.last_w
        if self.settings["UNIT:POW"] != "W":
            value = watts_to_dbm(value) if value > 0 else 9.91e37
            if self.last_w <= 0:
                self.errors.append('-231,"Data questionable;CALC1 log error"')
        mantissa, exponent = f"{value:+.8E}".split("E")
        return f"{mantissa}E{int(exponent):+04d}"
