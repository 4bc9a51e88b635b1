"""A power meter or analyser that speaks SCPI."""

from collections.abc import Callable

from labcal.core.errors import BenchError, TransientError
from labcal.core.units import dbm_to_watts
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.families import FAMILIES, family_of, named_family, recipe_for
from labcal.drivers.scpi.instrument import Instrument
from labcal.drivers.scpi.link import Link

__all__ = ["ScpiMeter"]

_ZERO_TIMEOUT_S = 60.0


class ScpiMeter(Instrument):
    def __init__(self, link: Link, config: MeterConfig, frequency_hz: float) -> None:
        commands = config.commands
        super().__init__(link, *((commands.identify, commands.errors) if commands else ()))
        self._config, self._frequency_hz = config, frequency_hz
        self._last: float | None = None
        self.on_note: Callable[[str], None] = lambda note: None

    def _set_up(self) -> None:
        config = self._config
        family = named_family(config) or family_of(self.identity["model"], self.identity["maker"])
        if family is None:
            raise BenchError(
                f"{self.link.name} is {self.identity['idn']!r}, which labcal does not know. "
                f"Set meter.model to one of {', '.join(FAMILIES)}."
            )
        self._recipe = recipe_for(family, config, self._frequency_hz)
        self.link.timeout_s = config.timeout or 2 + 2 * self._recipe.seconds
        self._configure(self._recipe.setup)
        for query, wanted in self._recipe.expect:
            self._expect(query, wanted)

    def zero(self) -> None:
        """The caller has RF off."""
        with self._in_step():
            if not self._recipe.zero:
                raise BenchError(f"{self.link.name} has no zeroing. Remove meter.zero.")
            usual_s, self.link.timeout_s = self.link.timeout_s, max(self.link.timeout_s, _ZERO_TIMEOUT_S)
            self._send(self._recipe.zero)
            self.link.timeout_s = usual_s
            self._require_no_errors("zeroing, which needs all RF off")

    def read_watts(self) -> float:
        """A value equal to the last may be stale. It stands only if repeats agree, as a coarse meter's do."""
        value = self._measure()
        for _ in range(3):
            if value != self._last:
                break
            self.on_note(f"{self.link.name} repeated its last value, which may be stale; measuring again")
            value = self._measure()
        self._last = value
        power_w = value if self._recipe.unit == "w" else dbm_to_watts(min(value, 200))
        if abs(power_w) >= dbm_to_watts(self._config.max_power_dbm):
            raise TransientError(f"{self.link.name} read {power_w:.3g} W, past meter.max_power_dbm. Lower the level.")
        return power_w * 10 ** ((self._config.path_loss_db or 0) / 10)

    def _measure(self) -> float:
        with self._in_step():
            self._send(self._recipe.trigger)
            value = self._number(self._recipe.read)
            self._require_no_errors(self._recipe.read)
        return value
