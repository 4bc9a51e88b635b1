"""The codeword of greatest power, exactly, in O(NK log NK).

The fields that the array can make are the Minkowski sum of its elements' points, and the largest is a vertex of that
sum's convex hull. Walking all the elements' hull edges in order of direction visits every such vertex.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labcal.beams.geometry import Geometry, as_directions, unit_vectors
from labcal.core.arguments import is_finite, require
from labcal.core.errors import InputError
from labcal.core.numeric import OFF_CODE, Bools, Complexes, Floats, Ints, weights

__all__ = ["Codebook", "Hulls", "design_codebook"]


@dataclass(frozen=True, eq=False)
class Codebook:
    codes: Ints
    """Beams x elements; -1 for an element that is left off."""
    directions_deg: Floats
    """Beams x (azimuth, elevation)."""
    power: Floats
    """Of each beam in its direction, in the square of the response's unit."""


def _hull(points: Complexes) -> list[int]:
    """Anticlockwise, by Andrew's monotone chain, which copes with repeated and collinear points."""
    order, at = np.unique(points, return_index=True)[1].tolist(), points.tolist()
    hull: list[int] = []
    for half in (order, order[::-1]):
        chain: list[int] = []
        for index in half:
            while (
                len(chain) > 1 and ((at[chain[-1]] - at[chain[-2]]).conjugate() * (at[index] - at[chain[-1]])).imag <= 0
            ):
                chain.pop()
            chain.append(index)
        hull += chain[:-1]
    return hull or order


class Hulls:
    """Steering only turns each element's hull, so the hulls are found once for all beams."""

    def __init__(self, response: Complexes, live: Bools) -> None:
        hulls = [_hull(row) for row in response[live]]
        self._live, self._response = live, response
        self._owner = np.repeat(np.flatnonzero(live), [len(hull) for hull in hulls])
        self._start, self._end = np.concatenate(hulls), np.concatenate([np.roll(hull, -1) for hull in hulls])
        self._edges = response[self._owner, self._end] - response[self._owner, self._start]

    def best(self, steering: Complexes) -> Ints:
        edges = self._edges * steering[self._owner]
        order = np.argsort(np.angle(edges), kind="stable")
        codes = np.full(len(self._live), OFF_CODE)
        elements, first = np.unique(self._owner[order], return_index=True)
        codes[elements] = self._start[order[first]]
        vertices = weights(self._response, codes) @ steering + edges[order].cumsum()
        walked = order[np.abs(vertices).argmax() :: -1]
        elements, last = np.unique(self._owner[walked], return_index=True)
        codes[elements] = self._end[walked[last]]
        return codes


def design_codebook(
    response: ArrayLike,
    directions_deg: ArrayLike,
    spacing_wavelengths: float = 0.5,
    *,
    geometry: Geometry | None = None,
    live: ArrayLike | None = None,
) -> Codebook:
    """For a line, the field towards θ is Σ response[i, code_i] · exp(+j·2π·spacing·i·sinθ).

    `geometry` replaces the line. Elements that are false in `live` (a calibration's `.live`) are left off.
    """
    try:
        table = np.asarray(response, complex)
    except (TypeError, ValueError):
        table = np.zeros(0, complex)
    is_table = table.ndim == 2 and table.size and np.isfinite(table).all()
    require(is_table, "design_codebook(): response", response, "a finite table of elements x codes, as cal.response is")
    require(
        is_finite(spacing_wavelengths), "design_codebook(): spacing_wavelengths", spacing_wavelengths, "a finite number"
    )
    require(
        isinstance(geometry, Geometry | None), "design_codebook(): geometry", geometry, "a labcal.Geometry, or None"
    )
    directions = as_directions(directions_deg)
    geometry = geometry or Geometry.line(len(table), spacing_wavelengths)
    on = np.ones(len(table), bool) if live is None else np.asarray(live, bool)
    if len(geometry.positions) != len(table) or on.shape != (len(table),) or not on.any():
        raise InputError(f"The table has {len(table)} elements. Give as many positions and flags, with one live.")
    table, steering = geometry.without_probe(table), geometry.steering(unit_vectors(directions))
    hulls = Hulls(table, on)
    codes = np.array(
        [hulls.best(each) for each in np.exp(2j * np.pi * unit_vectors(directions) @ geometry.positions.T)]
    )
    return Codebook(codes, directions, np.abs((weights(table, codes) * steering).sum(axis=1)) ** 2)
