"""A SCPI signal generator, with RF on only between `rf_on` and `rf_off`."""

from labcal.core.errors import BenchError, TransientError
from labcal.drivers.scpi.config import SourceConfig
from labcal.drivers.scpi.instrument import Instrument
from labcal.drivers.scpi.link import Link, VisaLink

__all__ = ["ScpiSource", "make_source"]


class ScpiSource(Instrument):
    def __init__(self, link: Link, config: SourceConfig, frequency_hz: float) -> None:
        super().__init__(link)
        self._config, self._frequency_hz = config, config.frequency or frequency_hz
        self._wanted_on = False

    def _set_up(self) -> None:
        level_dbm = self._config.level_dbm
        self._configure(("OUTP:STAT OFF", f"SOUR:FREQ {self._frequency_hz:.0f}", f"SOUR:POW {level_dbm:g}"))
        for query, wanted, within in (("SOUR:FREQ?", self._frequency_hz, 1e3), ("SOUR:POW?", level_dbm, 0.051)):
            if abs((got := self._number(query)) - wanted) > within:
                raise BenchError(f"{self.link.name} answers {query} with {got:g}, not {wanted:g}. Check its range.")
        if self._wanted_on:
            self._switch(on=True)

    def _switch(self, *, on: bool) -> None:
        self.link.write(f"OUTP:STAT {'ON' if on else 'OFF'}")
        self._require_state(on=on)

    def _require_state(self, *, on: bool) -> None:
        if self._number("OUTP:STAT?") != on:
            raise TransientError(f"{self.link.name} has RF {'off' if on else 'on'}. Check its interlock and panel.")

    def rf_on(self) -> None:
        with self._in_step():
            self._wanted_on = True
            self._switch(on=True)

    def rf_off(self) -> None:
        """Needs nothing else to work, so it skips the set-up."""
        self._wanted_on = False
        for tries_left in (2, 1, 0) if self.identity else ():
            try:
                self._switch(on=False)
                return
            except TransientError as error:
                self.link.close()
                if not tries_left:
                    raise BenchError(f"RF MAY STILL BE ON; switch it off by hand. {error}") from None

    def confirm(self) -> None:
        """After a reading: a generator that restarted has its RF off."""
        sound = self._sound
        with self._in_step():
            self._require_state(on=self._wanted_on)
        if not sound:
            raise TransientError(f"{self.link.name} had to be set up again. Check its link.")

    def close(self) -> None:
        try:
            self.rf_off()
        finally:
            super().close()


def make_source(config: SourceConfig, frequency_hz: float) -> ScpiSource:
    """Nothing is opened until `start`."""
    return ScpiSource(VisaLink("source", config), config, frequency_hz)
