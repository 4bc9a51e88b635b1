"""Where to put the probe to learn an array's orientation, and what each move does to the elements' phases.

Seen from the probe, facing the array, +x is to the right and +y is up. An element that comes nearer to the probe leads,
as in `Geometry.steering`. So a far probe that turns by θ towards +x adds 2π · x · sin θ, for x in wavelengths.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from labcal.beams.geometry import Geometry
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.numeric import TINY, Bools, Floats

__all__ = ["Change", "Move", "Side", "Slots", "change_between", "curvature_design", "unwrapped"]

Side = Literal["left", "right"]

_SAME_PLACE = 0.05
"""In wavelengths. An array that is no deeper than this along an axis is a line across it."""
_GAP_PITCHES = 2.5
"""What the phases must leave free of a turn. A ramp that wraps can pass for another order, but leaves 2 at most."""
_ROOM = 1.5
"""The advised move may be overdone by this factor."""
_WIDEST_DEG = 25
"""Farther out, the elements' own patterns begin to differ."""
_ALIKE = 0.8
"""The correlation of an element's codes between two runs, below which it did not do the same in both."""
_NOISIER = 4
"""Times the usual uncertainty. An element beyond that is left out, like a dead one."""
_INDEPENDENT_CODES = 4
"""An element's states share their references, so their mean is taken to be no better than that of so many."""


@dataclass(frozen=True)
class Move:
    """From the first place, straight in front of the array."""

    way: Side | Literal["up", "nearer"]
    size: float
    """In degrees. For nearer, it is the new distance in wavelengths."""

    @property
    def axis(self) -> int:
        return 1 if self.way == "up" else 0

    @property
    def sign(self) -> int:
        return -1 if self.way == "left" else 1


class Slots:
    """The places that the geometry has for elements, in wavelengths from its centre, along the axes that it spans."""

    def __init__(self, geometry: Geometry) -> None:
        flat = geometry.positions[:, :2]
        self.axes = [axis for axis in (0, 1) if np.ptp(flat[:, axis]) > _SAME_PLACE]
        self.places: Floats = (flat - (flat.min(axis=0) + flat.max(axis=0)) / 2)[:, self.axes]
        self.pitch = min(float(np.partition(np.linalg.norm(self.places - p, axis=1), 1)[1]) for p in self.places)

    def steepest(self) -> Floats:
        """For each axis, the greatest sin θ at which the order can be told."""
        return np.asarray(1 / (np.ptp(self.places, axis=0) + _GAP_PITCHES * self.pitch))

    def moves(self, side: Side) -> list[Move]:
        """One for each axis."""
        angles_deg = np.degrees(np.arcsin(np.minimum(self.steepest() / _ROOM, 1))).clip(max=_WIDEST_DEG).tolist()
        return [Move("up" if axis else side, angle) for axis, angle in zip(self.axes, angles_deg, strict=True)]

    def nearer(self) -> Move:
        """At a distance R, an element r from the centre lags by π r² / R. This makes that 45° at the edge."""
        if curvature_design(self.places) is None:
            raise InputError("This array is too small to show a nearer probe. Give --first-element instead.")
        return Move("nearer", 4 * float(np.sum(self.places**2, axis=1).max()))


@dataclass(frozen=True)
class Change:
    """Of each element's phase from one table to another, in radians, with any common turn."""

    phase: Floats
    sigma: Floats
    usable: Bools


def _variance(cal: Calibration) -> Floats:
    """Of each element's mean phase. REV's error bars are mostly each code's own error, which all codes average out."""
    states = cal.response.shape[1] if cal.per_element else _INDEPENDENT_CODES
    return np.asarray(np.mean(np.radians(cal.relative_phase_sigma_deg) ** 2, axis=1) / states)


def change_between(first: Calibration, moved: Calibration) -> Change:
    product = np.sum(moved.response * first.response.conj(), axis=1)
    sizes = np.linalg.norm(moved.response, axis=1) * np.linalg.norm(first.response, axis=1)
    sigma = np.sqrt(_variance(first) + _variance(moved))
    usable = first.live & moved.live & (np.abs(product) > _ALIKE * sizes)
    if np.count_nonzero(usable) < 2:
        raise UndeterminedError("The runs have no two elements that are alive and alike. Check the bench and the unit.")
    return Change(np.angle(product), sigma, usable & (sigma <= _NOISIER * np.median(sigma[usable]) + TINY))


def curvature_design(places: Floats) -> Floats | None:
    """Columns of |p|², p and 1. None if these places cannot tell the first from the others."""
    design = np.column_stack([np.sum(places**2, axis=1), places, np.ones(len(places))])
    return design if np.linalg.matrix_rank(design, tol=1e-9) == design.shape[1] else None


def unwrapped(phase: Floats) -> Floats:
    """The circle is cut in the widest gap between these phases."""
    ordered = np.sort(phase % math.tau)
    gaps = np.diff(ordered, append=ordered[0] + math.tau)
    return np.asarray((phase - ordered[np.argmax(gaps)] - gaps.max() / 2) % math.tau)
