"""A power meter that speaks SCPI."""

from labcal.core.errors import BenchError
from labcal.core.units import dbm_to_watts
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.families import FAMILIES, family_of, recipe_for
from labcal.drivers.scpi.instrument import Instrument
from labcal.drivers.scpi.link import Link

__all__ = ["ScpiMeter"]


class ScpiMeter(Instrument):
    def __init__(self, link: Link, config: MeterConfig, frequency_hz: float) -> None:
        super().__init__(link)
        self._config, self._frequency_hz = config, frequency_hz

    def _set_up(self) -> None:
        config = self._config
        family = family_of(config.model) if config.model else family_of(self.identity["model"], self.identity["maker"])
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

    def read_watts(self) -> float:
        with self._in_step():
            self._send(self._recipe.trigger)
            value = self._number(self._recipe.read)
            self._require_no_errors(self._recipe.read)
        return value if self._recipe.unit == "w" else dbm_to_watts(value)
