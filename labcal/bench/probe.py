"""Who moves the probe: the operator at the terminal, or in a dry run the simulation."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from labcal.beams.geometry import Geometry, unit_vectors
from labcal.bench import operator
from labcal.core.errors import InputError

if TYPE_CHECKING:
    from labcal.mock_instruments.physics.world import World

__all__ = ["SimulatedProbe", "operator_at_the_terminal"]


def operator_at_the_terminal() -> Callable[[str], None]:
    """Gives a function that asks for something, and returns when it has been done."""
    if not operator.is_present():
        raise InputError(
            "Somebody has to move the probe, and there is nobody to ask. Run this at a terminal, or take a run at each "
            "place and give their folders: labcal orient FRONT MOVED --side right"
        )
    return lambda text: operator.ask(f"{text} Then press Enter.", "the probe is in place")


class SimulatedProbe:
    """It starts far away at boresight. `geometry` has the simulated elements' true places."""

    def __init__(self, geometry: Geometry) -> None:
        self._offsets = geometry.positions - geometry.positions.mean(axis=0)
        self._factor = np.ones(len(self._offsets), complex)

    def put(self, world: "World", azimuth_deg: float = 0, elevation_deg: float = 0, distance: float = math.inf) -> None:
        """`distance` is in wavelengths. An element that is nearer than the centre leads by as many turns."""
        towards = unit_vectors(np.array([[azimuth_deg, elevation_deg]]))[0]
        nearer = self._offsets @ towards
        if math.isfinite(distance):
            nearer = distance - np.linalg.norm(distance * towards - self._offsets, axis=1)
        factor = np.exp(2j * np.pi * nearer)
        world.truth, self._factor = world.truth * (factor / self._factor)[:, None], factor
