"""A SCPI signal generator, with RF on only between `rf_on` and `make_safe`."""

from labcal.core.errors import BenchError, LabcalError, TransientError, UnreachedError
from labcal.drivers.scpi.config import SourceConfig
from labcal.drivers.scpi.instrument import BUSY_S, Offer, ScpiInstrument
from labcal.drivers.scpi.link import Link
from labcal.drivers.scpi.prologix import make_link

__all__ = ["ScpiSource", "make_source"]

_OFFSET, _MULTIPLIER = "SOUR:POW:OFFS?", "SOUR:FREQ:MULT?"
_WITHIN_HZ, _WITHIN_DB = 1e3, 0.051
"""A generator may round to 1 kHz and to 0.1 dB."""


class ScpiSource(ScpiInstrument):
    """`level_dbm` is the level at the connector: a generator shows, and answers with, that level plus its offset."""

    def __init__(self, link: Link, config: SourceConfig, frequency_hz: float) -> None:
        super().__init__(link)
        self._level_dbm, self._frequency_hz = config.level_dbm, frequency_hz
        self._multiplier = config.multiplier
        self._wanted_on = False

    def _set_up(self) -> None:
        """A reset ends sweeps, lists and modulation. The offers repeat what a model might keep through one."""
        self._configure(["OUTP:STAT OFF"])
        self._require_nothing_downstream()
        modulation = "SOUR:MOD:ALL:STAT" if "rohde" in self.identity["maker"].lower() else "OUTP:MOD"
        plain_tone = ("SOUR:FREQ:MODE CW", f"{modulation} OFF", "UNIT:POW DBM", "SOUR:POW:OFFS 0")
        self._configure(["*RST", "OUTP:STAT OFF", "*OPC?", *map(Offer, plain_tone)])
        self._configure([f"SOUR:FREQ {self._frequency_hz:.0f}", f"SOUR:POW {self._level_dbm:g}"])
        self._require_tone()
        if self._wanted_on:
            self._switch_on()

    def _require_nothing_downstream(self) -> None:
        """Settings that stand for hardware after the generator, which the bench file must know of before they go."""
        if (offset_db := self._offset_db()) > _WITHIN_DB:
            raise BenchError(
                f"{self.link.name} has a level offset of {offset_db:+g} dB, as for an amplifier. Clearing it would put "
                "that much more on the array. Clear it yourself, and give source.level_dbm at its connector."
            )
        reply = self._ask_if_known(_MULTIPLIER)
        if (times := self._parse(_MULTIPLIER, reply) if reply else 1) not in (1, self._multiplier):
            raise BenchError(
                f"{self.link.name} is set for a frequency multiplier of {times:g}. "
                "If one is fitted, give it as source.multiplier; if not, clear it on the panel."
            )

    def _offset_db(self) -> float:
        reply = self._ask_if_known(_OFFSET)
        return self._parse(_OFFSET, reply, "dB") if reply else 0.0

    def _require_tone(self) -> None:
        if abs(offset_db := self._offset_db()) > _WITHIN_DB:
            raise TransientError(f"{self.link.name} has a level offset of {offset_db:+g} dB. Clear it on its panel.")
        for query, unit, wanted, within in (
            ("SOUR:FREQ?", "Hz", self._frequency_hz, _WITHIN_HZ),
            ("SOUR:POW?", "dBm", self._level_dbm, _WITHIN_DB),
        ):
            if abs((got := self._number(query, unit)) - wanted) > within:
                raise TransientError(f"{self.link.name} answers {query} with {got:g}, not {wanted:g}. Check its range.")

    def tune(self, frequency_hz: float) -> None:
        self._frequency_hz = frequency_hz
        if self._sound:
            with self._in_step(), self._waiting(BUSY_S):
                self._configure([f"SOUR:FREQ {self._frequency_hz:.0f}", "*OPC?"])

    def rf_on(self) -> None:
        """The tone is read back first, since anybody may have used the panel while the RF was off."""
        with self._in_step():
            self._queued_errors()
            self._require_tone()
            self._wanted_on = True
            self._switch_on()

    def _switch_on(self) -> None:
        self._send(["OUTP:STAT ON", "*OPC?"])
        self._require_state(on=True)
        self._require_no_errors("OUTP:STAT ON")

    def _require_state(self, *, on: bool) -> None:
        if self._number("OUTP:STAT?") != on:
            raise TransientError(f"{self.link.name} has RF {'off' if on else 'on'}. Check its interlock and panel.")

    def confirm(self) -> None:
        """A generator that restarted has its RF off."""
        with self._in_step():
            self._require_state(on=self._wanted_on)

    def make_safe(self) -> None:
        """Needs nothing else to work, so it skips the set-up."""
        self._wanted_on = False
        try:
            self.link.write("OUTP:STAT OFF")
            self._require_state(on=False)
        except LabcalError as error:
            self.close()
            if self.identity:
                raise
            raise UnreachedError(str(error)) from None


def make_source(config: SourceConfig, frequency_hz: float) -> ScpiSource:
    """Nothing is opened until `start`."""
    return ScpiSource(make_link("source", config), config, frequency_hz)
