"""Mock power meters."""

import struct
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
    """It wakes in dBm and in free run, where READ? is refused. Its four display measurements share one unit."""

    idn = "Keysight Technologies,U2049XA,SIMULATED,A0.00.00"
    defaults: Mapping[str, str] = {
        "UNIT:POW": "DBM",
        "FORM": "ASC",
        "FREQ": "50E6",
        "INIT:CONT": "1",
        "TRIG:SOUR": "IMM",
        "TRIG:COUN": "1",
        "TRIG:DEL:AUTO": "1",
        "CORR:GAIN2:STAT": "0",
        "AVER:STAT": "1",
        "AVER:COUN": "4",
        "AVER:COUN:AUTO": "1",
        "AVER:SDET": "1",
        "MRAT": "NORM",
        "DET:FUNC": "AVER",
        "CAL:ZERO:TYPE": "EXT",
        "CAL:ZERO:AUTO": "0",
    }
    choices: Mapping[str, tuple[str, ...]] = {
        "UNIT:POW": ("W", "DBM"),
        "FORM": ("ASC", "REAL"),
        "TRIG:SOUR": ("IMM", "BUS", "EXT", "INT"),
        "MRAT": ("NORM", "DOUB", "FAST"),
        "DET:FUNC": ("AVER", "NORM"),
        "CAL:ZERO:TYPE": ("INT", "EXT"),
        "CAL:ZERO:AUTO": ("0", "1", "ONCE"),
    }
    ranges: Mapping[str, tuple[float, float]] = {"FREQ": (1, 1e12), "AVER:COUN": (1, 1024), "TRIG:COUN": (1, 200)}
    aliases: Mapping[str, str] = {
        "AVER": "AVER:STAT",
        "STAT:QUES:EVEN": "STAT:QUES",
        **{form.format(n): form.format("") for form in ("UNIT{}:POW", "READ{}", "FETC{}") for n in (2, 3, 4)},
    }

    def __init__(self, measure: Callable[[], float]) -> None:
        super().__init__(measure)
        self._results_w: list[float] = []
        self._armed = False
        self._questionable = 0
        self.actions |= {
            "SYST:PRES": self.actions["*RST"],
            "CONF": self._configure,
            "INIT": self._initiate,
            "ABOR": self._abort,
            "*TRG": self._trigger,
            "FETC?": self._fetch,
            "READ?": self._read,
            "MEAS?": self._configure_and_read,
            "STAT:QUES?": self._read_questionable,
        }

    def reset(self) -> None:
        super().reset()
        self._results_w, self._armed = [], False

    def clear(self) -> None:
        super().clear()
        self._questionable = 0

    def queue(self, error: str) -> None:
        super().queue(error)
        if error.startswith(("-230", "-231")):
            self._questionable |= 256 if "ZERO ERROR" in error else 8

    def changed(self, header: str) -> None:
        if header not in ("UNIT:POW", "FORM"):
            self._results_w = []
        if header == "AVER:COUN":
            self.settings["AVER:COUN:AUTO"] = "0"
        elif header == "MRAT" and self.settings[header] == "FAST":
            self.settings["AVER:STAT"] = "0"
        elif header == "CAL:ZERO:AUTO" and self.settings[header] == "ONCE":
            self.settings[header] = "0"
            if self.settings["CAL:ZERO:TYPE"] == "INT":  # the sensor cuts itself off from the RF
                self.zeroings += 1
            else:
                self.zero("")

    def _read_questionable(self, _: str) -> str:
        bits, self._questionable = self._questionable, 0
        return f"{bits:+d}"

    def _configure(self, _: str) -> None:
        self.settings |= {"INIT:CONT": "0", "TRIG:SOUR": "IMM", "AVER:STAT": "1", "AVER:COUN:AUTO": "1"}
        self._results_w, self._armed = [], False

    def _configure_and_read(self, value: str) -> str:
        self._configure(value)
        return self._read(value)

    def _acquire(self) -> None:
        self._results_w, self._armed = [], False
        for _ in range(int(self.number("TRIG:COUN"))):
            self.measure()
            assert self.last_w is not None
            self._results_w.append(self.last_w)

    def _initiate(self, _: str) -> None:
        if self.number("INIT:CONT"):
            raise ScpiError('-213,"Init ignored"')
        if self.settings["TRIG:SOUR"] in ("BUS", "EXT"):  # nothing is wired to the external trigger
            self._results_w, self._armed = [], True
        else:
            self._acquire()

    def _abort(self, _: str) -> None:
        self._armed = False

    def _trigger(self, _: str) -> None:
        if self.settings["TRIG:SOUR"] != "BUS" or not (self._armed or self.number("INIT:CONT")):
            raise ScpiError('-211,"Trigger ignored"')
        self._acquire()

    def _read(self, value: str) -> str:
        if self.settings["TRIG:SOUR"] == "BUS":
            raise ScpiError('-214,"Trigger deadlock"')
        self._initiate(value)
        return self._fetch(value)

    def _fetch(self, _: str) -> str:
        if self.number("INIT:CONT") and self.settings["TRIG:SOUR"] in ("IMM", "INT"):
            self._acquire()
        if not self._results_w:
            raise ScpiError('-230,"Data corrupt or stale"')
        values = [self._in_unit(power_w) for power_w in self._results_w]
        if self.settings["FORM"] == "REAL":  # bare doubles, with no block header
            return struct.pack(f">{len(values)}d", *values).decode("latin-1")
        parts = (f"{value:+.8E}".split("E") for value in values)
        return ",".join(f"{mantissa}E{int(exponent):+04d}" for mantissa, exponent in parts)

    def _in_unit(self, power_w: float) -> float:
        if self.settings["UNIT:POW"] == "W" or power_w > 9e37:
            return power_w
        if power_w > 0:
            return watts_to_dbm(power_w)
        self.queue('-231,"Data questionable;CALC1 log error"')
        return 9.91e37
