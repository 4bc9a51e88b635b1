"""How simulated elements depart from their table: they share a supply, load each other, warm up and wander."""

import math
from collections.abc import Mapping

import numpy as np

from labcal.core.numeric import Complexes, Floats
from labcal.files.simulation import Simulation

__all__ = ["Elements"]

_NEXT_DOOR = 1.1
"""Times the shortest distance between two elements."""
_HEATING_SPREAD = 0.25
"""Elements cool unequally, so each one's shift lies within this share of the stated one."""
_WANDER_PERSISTS = 3.0
"""An element keeps its rate of wander for about this many times `wander_readings`."""


def _adjacent(positions: Floats) -> list[list[int]]:
    def apart(place: Floats) -> Floats:
        distance = np.linalg.norm(positions - place, axis=1)
        return np.where(distance > 0, distance, np.inf)

    pitch = min(apart(place).min() for place in positions)
    return [np.flatnonzero(apart(place) < _NEXT_DOOR * pitch).tolist() for place in positions]


class Elements:
    def __init__(
        self, simulation: Simulation, shape: tuple[int, int], positions: Floats | None, rng: np.random.Generator
    ) -> None:
        """Without `positions` the elements stand in a line."""
        count, codes = shape
        self._simulation, self._rng = simulation, rng
        self._neighbours = [[m for m in (n - 1, n + 1) if 0 <= m < count] for n in range(count)]
        if positions is not None and (simulation.coupling_db is not None or simulation.pair_coupling_db is not None):
            self._neighbours = _adjacent(positions)
        self.common_pull = 0j
        """What `coupling_db` stands for, the same between all neighbours."""
        self._pulls: dict[tuple[int, int], complex] = {}
        if simulation.pair_coupling_db is not None:
            size = 10 ** (simulation.pair_coupling_db / 20)
            pairs = [(n, m) for n in range(count) for m in self._neighbours[n] if n < m]
            for n, m in pairs:
                self._pulls[n, m] = self._pulls[m, n] = size * np.exp(2j * np.pi * rng.uniform())
        self._hot_rad = math.radians(simulation.heating_deg) * (1 + _HEATING_SPREAD * rng.uniform(-1, 1, count))
        self._warmth = np.zeros(count)
        self._span = simulation.wander_readings or 3 * count * codes
        self._rate, self._wander_rad = rng.normal(size=count), np.zeros(count)

    def pass_one_reading(self, on: Mapping[int, object]) -> None:
        simulation = self._simulation
        if simulation.heating_deg:
            powered = np.isin(np.arange(len(self._warmth)), list(on))
            self._warmth += (powered - self._warmth) * -math.expm1(-1 / simulation.heating_readings)
        if simulation.wander_deg:
            kept = math.exp(-1 / (_WANDER_PERSISTS * self._span))
            self._rate = kept * self._rate + math.sqrt(1 - kept**2) * self._rng.normal(size=len(self._rate))
            self._wander_rad += self._rate * math.radians(simulation.wander_deg) / self._span

    def disturbed(self, fields: Mapping[int, complex]) -> Mapping[int, complex]:
        """The fields of the elements that are on, as they are now."""
        simulation = self._simulation
        if simulation.droop_db or simulation.heating_deg or simulation.wander_deg or self._pulls or self.common_pull:
            return {n: field * self._factor(n, fields, self._warmth[n]) for n, field in fields.items()}
        return fields

    def in_use(self, live: list[int]) -> Complexes:
        """Each element's factor with these on, and warm."""
        on = dict.fromkeys(live)
        return np.array([self._factor(n, on, 1) for n in range(len(self._warmth))])

    def _factor(self, element: int, on: Mapping[int, object], warmth: float) -> complex:
        lit = [other for other in self._neighbours[element] if other in on]
        load = (1 + self.common_pull * len(lit)) * math.prod(1 + self._pulls.get((element, m), 0) for m in lit)
        supply = 10 ** (-self._simulation.droop_db * (len(on) - 1) / 20)
        return complex(load * supply * np.exp(1j * (self._hot_rad[element] * warmth + self._wander_rad[element])))
