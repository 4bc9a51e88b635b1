"""Mock power meters."""

import struct
from collections.abc import Callable, Mapping
from typing import Protocol

from labcal.core.units import dbm_to_watts, watts_to_dbm
from labcal.mock_instruments.physics.clock import MockClock
from labcal.mock_instruments.scpi.device import ScpiDevice, ScpiError

__all__ = ["KeysightMeter", "MockMeter", "Port"]

_SENSOR_TOP_DBM = 20
_CAL_FACTOR_DB_PER_GHZ = 0.02
"""How wrong a sensor is when it is told the wrong frequency. The figure is the mock's own."""
_PEAK_MODE_FLOOR_DBM = -30


class Port(Protocol):
    """What a meter is connected to."""

    @property
    def clock(self) -> MockClock: ...

    @property
    def frequency_hz(self) -> float | None: ...

    @property
    def lit(self) -> bool: ...

    def measure(self, *, gain: float = 1, noise: float = 1, response_s: float = 0) -> float: ...


class MockMeter(ScpiDevice):
    automatic: tuple[str, ...] = ()
    """Settings that, while any is on, make it pause to adjust itself."""
    pause_every, pause_s = 100, 3.0
    """In readings, and longer than a usual timeout. The figures are the mock's own."""

    def __init__(self, port: Port) -> None:
        super().__init__(port.clock)
        self.port = port
        self.last_w: float | None = None
        self.measurements = self.zeroings = self.pauses = 0
        self.reading_s = 0.0
        self.spoil: Callable[[Callable[[], float]], float] = lambda measure: measure()
        """Stands between the detector and the result, for faults."""

    @property
    def top_w(self) -> float:
        """Where it clips."""
        return dbm_to_watts(_SENSOR_TOP_DBM)

    @property
    def tuned_hz(self) -> float | None:
        """None for a meter that is told no frequency."""
        return next((self.number(key) for key in ("FREQ", "FREQ:CENT") if key in self.settings), None)

    def show_overload(self, *, present: bool) -> None:
        """Not every meter does."""

    def sensor_gain(self) -> float:
        apart_hz = abs(self.number("FREQ") - (self.port.frequency_hz or self.number("FREQ")))
        return float(10 ** (-_CAL_FACTOR_DB_PER_GHZ * apart_hz / 1e9 / 20))

    def detect(self) -> float:
        return self.port.measure()

    def zero(self, _: str) -> None:
        if self.port.lit:
            raise ScpiError('-231,"Data questionable;ZERO ERROR"')
        self.zeroings += 1

    def measure(self) -> None:
        self.measurements += 1
        if self.measurements % self.pause_every == 0 and any(self.settings[each] != "0" for each in self.automatic):
            self.pauses += 1
            self.clock.wait(self.pause_s)
        self.last_w = self.spoil(self._clipped)
        self.clock.spend(self.reading_s)

    def _clipped(self) -> float:
        power_w = self.detect()
        self.show_overload(present=power_w > self.top_w)
        return min(power_w, self.top_w)


class KeysightMeter(MockMeter):
    """It wakes in dBm and in free run, where READ? is refused. Its four display measurements share one unit.

    A reset puts it in the peak sensors' mode, which has 30 dB less range, and sets it calibrating itself.
    """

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
        "DET:FUNC": "NORM",
        "CAL:AUTO": "1",
        "CAL:ZERO:TYPE": "EXT",
        "CAL:ZERO:AUTO": "1",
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

    automatic = ("CAL:AUTO", "CAL:ZERO:AUTO")

    def __init__(self, port: Port) -> None:
        super().__init__(port)
        self.settings["DET:FUNC"] = "AVER"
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

    def detect(self) -> float:
        power_w = self.port.measure(gain=self.sensor_gain())
        if not self.number("TRIG:DEL:AUTO") and self.last_w is not None:  # the filter still holds the last power
            power_w = (self.last_w + power_w) / 2
        return max(power_w, dbm_to_watts(_PEAK_MODE_FLOOR_DBM)) if self.settings["DET:FUNC"] == "NORM" else power_w

    def show_overload(self, *, present: bool) -> None:
        if present:
            self.queue('-231,"Data questionable;Input Overload"')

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
