"""Where the elements are. Boresight is +z; azimuth turns towards +x and elevation towards +y."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats, Ints

__all__ = ["Geometry", "as_directions", "unit_vectors"]

_NEXT_DOOR = 1.3
"""Times an element's distance to its nearest. That takes in an uneven grid's rows, but not a square one's diagonals."""
_MOST_NEIGHBOURS = 6
"""As on a triangular grid."""


def as_directions(directions_deg: ArrayLike) -> Floats:
    """Azimuths, or (azimuth, elevation) pairs, as beams x 2."""
    try:
        given = np.atleast_1d(np.asarray(directions_deg, float))
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.ndim == 1:
        given = np.column_stack([given, np.zeros_like(given)])
    if given.shape[1:] != (2,) or not len(given) or not (np.abs(given) <= [180, 90]).all():
        raise InputError("Give directions in degrees: azimuths within ±180, or all with an elevation within ±90.")
    return given


def unit_vectors(directions_deg: Floats) -> Floats:
    azimuth, elevation = np.radians(directions_deg).T
    return np.column_stack(
        [np.cos(elevation) * np.sin(azimuth), np.sin(elevation), np.cos(elevation) * np.cos(azimuth)]
    )


@dataclass(frozen=True, eq=False)
class Geometry:
    positions: Floats
    """Elements x 3, in wavelengths."""
    cosine_power: float = 0
    """An element's power goes as cos^n from boresight; 0 is the same in all directions."""
    probe: tuple[float, float, float] = (0, 0, 1)
    """The unit vector from the array's centre to the probe."""
    probe_distance: float | None = None
    """In wavelengths; None for the far field."""

    @classmethod
    def line(cls, elements: int, spacing_wavelengths: float = 0.5) -> "Geometry":
        return cls(np.outer(np.arange(elements) * spacing_wavelengths, [1.0, 0, 0]))

    @property
    def is_line(self) -> bool:
        return not np.ptp(self.positions[:, 1:], axis=0).any()

    def neighbours(self) -> Ints:
        """The pairs of elements that stand side by side, a row for each."""
        pairs = []
        for element, place in enumerate(self.positions):
            apart = np.linalg.norm(self.positions - place, axis=1)
            apart[element] = np.inf
            near = np.flatnonzero(apart <= _NEXT_DOOR * apart.min(where=apart > 0, initial=np.inf))
            near = near[np.argsort(apart[near], kind="stable")][:_MOST_NEIGHBOURS]
            pairs += [sorted((element, other)) for other in near.tolist() if other != element]
        return np.unique(np.array(pairs, np.intp).reshape(-1, 2), axis=0)

    def steering(self, towards: Floats) -> Complexes:
        """Directions x elements: what multiplies each response in the field towards these unit vectors."""
        amplitude = np.maximum(towards[:, 2:], 0) ** (self.cosine_power / 2)
        return np.asarray(amplitude * np.exp(2j * np.pi * towards @ self.positions.T))

    def without_probe(self, response: Complexes) -> Complexes:
        """The table as a far probe at boresight of a flat array would have found it."""
        probe, offsets = np.array(self.probe), self.positions - self.positions.mean(axis=0)
        nearer = offsets @ probe
        if self.probe_distance is not None:
            nearer = self.probe_distance - np.linalg.norm(self.probe_distance * probe - offsets, axis=1)
        turn = np.exp(-2j * np.pi * nearer).reshape(-1, *[1] * (response.ndim - 1))
        return np.asarray(response * turn / probe[2] ** (self.cosine_power / 2))
