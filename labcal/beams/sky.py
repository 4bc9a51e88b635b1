"""An array's pattern on a grid of direction cosines, and its lobes.

The grid is a square that holds the front half of the sphere as a disc, or one row for a line. Its axes are the
aperture's own, so that a long, thin lobe lies along the grid. For a flat array the field is then separable:

    F(a, b) = Σ w_n · exp(j·2π·a·p_n) · exp(j·2π·b·q_n)

which is one product of two small matrices. A line's long row is folded into a coarse a and a fine b in the same way.
"""

import math
from functools import cached_property

import numpy as np

from labcal.beams.geometry import Geometry
from labcal.core.numeric import TINY, Bools, Complexes, Floats, Ints

__all__ = ["Sky"]

_PER_LOBE_IN_A_LINE, _PER_LOBE_IN_A_PLANE = 12, 6
"""Samples between two nulls. They miss a lobe's top by at most 0.07 dB, and by 0.3 dB along each axis of a plane."""
_LINE_SAMPLES, _PLANE_SAMPLES = (225, 65536), (41, 385)
"""The least and the most along an axis. The most are enough for 4096 elements at half a wavelength."""
_HALVINGS = 9
"""Of the grid's step, in finding a peak. The coarsest grid then gives its direction to 0.01°."""
_FLAT_WAVELENGTHS = 1e-6
_MOST_AT_ONCE = 2**21
"""Numbers in a block of the steering matrix of an array that is not flat."""


class Sky:
    """Arrays over its points are flat. Weights are for the elements of `geometry`, which should be the live ones."""

    def __init__(self, geometry: Geometry) -> None:
        self._cosine_power = geometry.cosine_power
        self.positions: Floats = geometry.positions - geometry.positions.mean(axis=0)
        across = self.positions[:, :2]
        self._axes = np.linalg.eigh(across.T @ across)[1].T[::-1]
        """Rows: the aperture's long axis and its short one, in x and y."""
        places, depth = across @ self._axes.T, np.ptp(self.positions[:, 2])
        lengths, self._is_flat = np.ptp(places, axis=0) + depth, depth < _FLAT_WAVELENGTHS
        self.is_line = bool(lengths[1] < _FLAT_WAVELENGTHS)
        self.along: Floats = places[:, 0]
        """Each element's place on the long axis, from the centre."""
        if self.is_line:
            side = math.isqrt(int(np.clip(2 * _PER_LOBE_IN_A_LINE * lengths[0], *_LINE_SAMPLES)))
            along = np.linspace(-1, 1, side**2)
            first, second, places = along[::side], along[:side] + 1, places[:, [0, 0]]
            self._shape, self._cosines = (side**2, 1), np.column_stack([along, 0 * along])
        else:
            counts = np.clip(2 * _PER_LOBE_IN_A_PLANE * lengths, *_PLANE_SAMPLES).astype(int)
            first, second = (np.linspace(-1, 1, count | 1) for count in counts)
            self._shape = len(first), len(second)
            self._cosines = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1).reshape(-1, 2)
        self._first, self._second = (
            np.exp(2j * np.pi * np.outer(cosines, place)).astype(np.complex64)
            for cosines, place in zip((first, second), places.T, strict=True)
        )
        self.towards = self._unit_vectors(self._cosines)
        self.element = self.element_amplitude(self.towards) * (np.hypot(*self._cosines.T) <= 1)
        """One element's amplitude at each point. It is zero outside the disc, where no direction lies."""

    def _unit_vectors(self, cosines: Floats) -> Floats:
        return np.column_stack([cosines @ self._axes, np.sqrt(np.maximum(1 - (cosines**2).sum(axis=1), 0))])

    def element_amplitude(self, towards: Floats) -> Floats:
        return np.asarray(towards[..., 2] ** (self._cosine_power / 2))

    def seen_as(self, towards: Floats) -> Floats:
        """The grid's direction for a unit vector: its mirror image in front, or for a line one on the same cone."""
        return np.asarray(self._unit_vectors((self._axes @ towards[:2] * [1, not self.is_line])[None])[0])

    def steering(self, towards: Floats) -> Complexes:
        """Directions x elements, without the element's own pattern."""
        return np.asarray(np.exp(2j * np.pi * towards @ self.positions.T))

    @cached_property
    def _whole_steering(self) -> Complexes:
        return self.steering(self.towards)

    def factor(self, weights: Complexes) -> Floats:
        """The array factor's magnitude at every point, for one row of weights or for several."""
        if not self._is_flat:
            if (count := 1 + len(self.towards) * len(self.positions) // _MOST_AT_ONCE) == 1:
                return np.asarray(np.abs(weights @ self._whole_steering.T))
            blocks = np.array_split(self.towards, count)
            return np.concatenate([np.abs(weights @ self.steering(block).T) for block in blocks], axis=-1)
        unit = max(float(np.abs(weights).max()), TINY)  # single precision has no room for very small fields
        field = (self._first * (weights[..., None, :] / unit).astype(np.complex64)) @ self._second.T
        return np.asarray(np.abs(field), np.float64).reshape(*weights.shape[:-1], -1) * unit

    def lobes(self, factor: Floats) -> Ints:
        """For each point, the top of its lobe: where one ends by always stepping to the highest neighbour."""
        rows, columns = self._shape
        height, number = np.full((rows + 2, columns + 2), -1.0), np.zeros((rows + 2, columns + 2), np.intp)
        height[1:-1, 1:-1], number[1:-1, 1:-1] = factor.reshape(self._shape), np.arange(len(factor)).reshape(rows, -1)
        highest, top = height[1:-1, 1:-1], number[1:-1, 1:-1]
        for row in range(3):
            for column in (1,) if self.is_line else range(3):
                beside = np.s_[row : row + rows, column : column + columns]
                higher = (height[beside] > highest) | ((height[beside] == highest) & (number[beside] > top))
                highest, top = np.where(higher, height[beside], highest), np.where(higher, number[beside], top)
        top = top.ravel()
        while (top[top] != top).any():
            top = top[top]
        return top

    def nearest(self, towards: Floats) -> int:
        return int(((self.towards[:, :2] - towards[:2]) ** 2).sum(axis=1).argmin())

    def main_lobe(self, factor: Floats, aim: Floats) -> Bools:
        lobes = self.lobes(factor)
        return np.asarray(lobes == lobes[self.nearest(aim)])

    def summit(self, weights: Complexes, point: int) -> tuple[Floats, float]:
        """The direction and the amplitude of the pattern's peak near a point, from ever finer grids about it."""
        at, step = self._cosines[point], 2 / np.array(self._shape) * [1, not self.is_line]
        around = np.mgrid[-1:2, 0:1] if self.is_line else np.mgrid[-1:2, -1:2]
        for _ in range(_HALVINGS):
            near = at + step * around.reshape(2, -1).T
            near /= np.maximum(np.hypot(*near.T), 1)[:, None]
            towards = self._unit_vectors(near)
            amplitude = np.abs(self.steering(towards) @ weights) * self.element_amplitude(towards)
            at, step = near[amplitude.argmax()], step / 2
        return towards[amplitude.argmax()], float(amplitude.max())
