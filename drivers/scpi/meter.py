"""A power meter or analyser that speaks SCPI."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from labcal.core.errors import BenchError, LabcalError, TransientError
from labcal.core.retry import retrying, unless_stale
from labcal.core.units import dbm_to_watts
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.families import FAMILIES, Recipe, family_of, named_family, recipe_for
from labcal.drivers.scpi.instrument import BUSY_S, Offer, ScpiInstrument
from labcal.drivers.scpi.link import USUAL_TIMEOUT_S, Link

__all__ = ["ScpiMeter"]

_log = logging.getLogger("labcal")
_ZERO_TIMEOUT_S = 60.0
_MOST_DBM = 200
"""Keeps nonsense finite; it is above any ceiling."""


class ScpiMeter(ScpiInstrument):
    def __init__(
        self, link: Link, config: MeterConfig, frequency_hz: float, note: Callable[[str], None] = lambda note: None
    ) -> None:
        commands = config.commands
        super().__init__(link, *((commands.identify, commands.errors) if commands else ()))
        self._config, self._frequency_hz, self._note = config, frequency_hz, note
        self._recipes: dict[float, Recipe] = {}
        self._last: float | None = None
        self._suspended: dict[str, str] = {}
        """The automatic adjustments that were switched off, each with the value that it had."""
        self._overload_queries: list[str] | None = None

    @property
    def _recipe(self) -> Recipe:
        """For the present frequency. Without meter.model, it is known only once the meter has said what it is."""
        if self._frequency_hz not in self._recipes:
            self._recipes[self._frequency_hz] = recipe_for(self._family(), self._config, self._frequency_hz)
        return self._recipes[self._frequency_hz]

    def _family(self) -> str:
        family = named_family(self._config) or family_of(self.identity["model"], self.identity["maker"])
        if family is None:
            raise BenchError(
                f"{self.link.name} is {self.identity['idn']!r}, which labcal does not know. "
                f"Set meter.model to one of {', '.join(FAMILIES)}."
            )
        return family

    def _set_up(self) -> None:
        self._usual_timeout_s = self._config.timeout or USUAL_TIMEOUT_S + 2 * self._recipe.seconds
        self._queued_errors()
        found = {each: self._ask_if_known(f"{each}?") for each in self._recipe.automatic if each not in self._suspended}
        self._suspended |= {header: value or "ON" for header, value in found.items()}
        self._configure(self._recipe.setup)
        for header in self._recipe.automatic:
            if not self._offer(Offer(f"{header} OFF")):
                del self._suspended[header]
        for query, wanted in self._recipe.expect:
            self._require_answer(query, self.link.query(query), wanted)
        if overload := self._recipe.overload:
            known = [query for query in overload.queries if self._ask_if_known(query)]  # which clears old events too
            if not known and self._overload_queries is None:
                _log.warning("labcal: %s cannot report an overload. Set meter.max_power_dbm.", self.link.name)
            self._overload_queries = known

    def tune(self, frequency_hz: float) -> None:
        self._frequency_hz = frequency_hz
        if self._sound:
            with self._in_step(), self._waiting(BUSY_S):
                self._configure(self._recipe.tune)

    def zero(self) -> None:
        with self._in_step(), self._waiting(_ZERO_TIMEOUT_S):
            if not self._recipe.zero:
                raise BenchError(f"{self.link.name} has no zeroing. Remove meter.zero.")
            self._send(self._recipe.zero)
            self._require_no_errors("zeroing, which needs all RF off")

    def read_watts(self) -> float:
        repeated = f"{self.link.name} repeated its last value, which may be stale; measuring again"
        value = self._last = unless_stale(self._measure, self._last, partial(self._note, repeated))
        return value if self._recipe.unit == "w" else dbm_to_watts(min(value, _MOST_DBM))

    def _measure(self) -> float:
        with self._in_step():
            self._send(self._recipe.trigger)
            reply = self.link.query(self._recipe.read)
            self._require_no_overload()
            value = self._parse(self._recipe.read, reply, {"w": "W", "dbm": "dBm"}[self._recipe.unit])
            self._require_no_errors(self._recipe.read)
        return value

    def _require_no_overload(self) -> None:
        if (overload := self._recipe.overload) is None:
            return
        for query in self._overload_queries or ():
            status = int(self._number(query))
            if meanings := [meaning for bit, meaning in overload.bits.items() if status >> bit & 1]:
                raise TransientError(
                    f"{self.link.name} reports an overload: {', '.join(meanings)}. "
                    "Lower the level, or raise meter.attenuation_db."
                )

    def confirm(self) -> None:
        """Each reading has checked the error queue already."""

    def make_safe(self) -> None:
        """A meter endangers nothing."""

    def close(self) -> None:
        suspended, self._suspended = self._suspended, {}
        commands = [f"{header} {value}" for header, value in suspended.items() if value not in ("0", "+0", "OFF")]
        self.link.timeout_s = min(self._usual_timeout_s, USUAL_TIMEOUT_S)
        try:
            for command in commands:
                retrying(partial(self.link.write, command), lambda note: None)
            with suppress(LabcalError):  # an analyser may begin to align, and that need not be waited for
                self._send(["*OPC?"] if commands else [])
        except LabcalError:
            _log.warning("labcal: %s may no longer adjust itself. Send it %s.", self.link.name, " and ".join(commands))
        finally:
            super().close()
