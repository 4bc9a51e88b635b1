"""A simulated array and meter in one object, with no wires between them."""

import cmath
import math
from collections.abc import Mapping

import numpy as np

from labcal.core.units import dbm_to_watts
from labcal.mock_instruments.drive import Drive
from labcal.mock_instruments.simulation import Simulation
from labcal.mock_instruments.truth import draw_truth

__all__ = ["World"]


class World:
    """Fits the Array and Meter protocols, and is the Field behind the wire-level mocks."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        truth_rng, self._rng = np.random.default_rng(simulation.seed).spawn(2)
        nominal = math.sqrt(dbm_to_watts(simulation.level_dbm))
        self.truth = nominal * draw_truth(simulation, truth_rng)
        """Elements x codes, in sqrt(W) at the meter."""
        self.elements: int = self.truth.shape[0]
        self.codes: int = self.truth.shape[1]
        spectrum = np.abs(np.fft.fft(self.truth)).sum(axis=0)
        self.phase_sense: int = simulation.phase_sense or (1 if spectrum[1] >= spectrum[-1] else -1)
        self._rows: list[list[complex]] = self.truth.tolist()
        self._noise = nominal * 10 ** (-simulation.snr_db / 20) / math.sqrt(2)
        self._setting: Mapping[int, int] = {}

    def apply(self, setting: Mapping[int, int]) -> None:
        self._setting = setting

    def read_watts(self) -> float:
        return self._detect(sum(self._rows[element][code] for element, code in self._setting.items()))

    def measure(self, drives: Mapping[int, Drive]) -> float:
        """A chip with finer codes than the truth turns the nearest state by the difference."""
        field = 0j
        for element, (turns, amplitude) in drives.items():
            code = round(turns * self.codes)
            turn = cmath.exp(2j * math.pi * self.phase_sense * (turns - code / self.codes))
            field += amplitude * turn * self._rows[element][code % self.codes]
        return self._detect(field)

    def _detect(self, field: complex) -> float:
        return abs(field + self._noise * complex(*self._rng.standard_normal(2))) ** 2
