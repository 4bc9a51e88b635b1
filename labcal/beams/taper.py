"""Amplitudes that give low sidelobes, for elements that stand anywhere.

    minimise Σ a_n²   such that   Σ a_n = 1   and   |F(u)| ≤ ε outside the main lobe

The least Σ a_n² is the greatest directivity. With a multiplier λ for each direction, the solution is

    a ∝ (I + Σ λ(u)·Re(s(u)·s(u)ᴴ))⁻¹ · 1          s(u): the steering vector, against that of the beam

and each λ is found by multiplying it, again and again, by how far its direction is over or under ε. For an even line
the result is close to Dolph and Chebyshev's. A dead element is simply not there, so the others make up for it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from labcal.beams.sky import Sky
from labcal.core.numeric import TINY, Bools, Floats, Ints, decibels

__all__ = ["Taper", "grating_lobes", "tapers"]

_STEPS = 150
"""A design that can reach its aim nearly always does so in a third of these."""
_CLOSE_ENOUGH_DB = 0.2
"""Over ε. The codes that come nearest to the amplitudes move the sidelobes by more."""
_FIRST_PULL, _MOST_PULL = 0.01, 1e4
"""Of N·λ, which is about the share by which one direction's field is pulled down. The most is a null of 80 dB."""
_GRATING_DB = -6
"""A lobe of equal amplitudes that is this high is a second beam. No taper lowers it, so it is left alone."""
_DEEPER_DB = (1.5, 3)
"""Margins for the errors of the nearest codes. Deeper tapers cost EIRP, and those errors then set the sidelobes."""
_SHALLOWER_DB = 4
"""A design that cannot reach its aim may end worse than one which asks for less, so the aim is eased by these steps."""
_HOLE = 1.5
"""Times a line's median spacing: a gap in which an element is missing."""


class Taper(NamedTuple):
    amplitudes: Floats
    """The greatest is 1."""
    outside: Bools
    """The points of the sky that count as its sidelobes."""
    sidelobes_db: float
    """The highest of them, with exact amplitudes."""


def tapers(sky: Sky, aim: Floats, sidelobes_db: float, floor: float) -> Iterator[Taper]:
    """Designs for one beam, to be tried in turn. `floor` is the least amplitude that can be set, against the greatest.

    A hole near the middle of a short line cannot be made up for. Its longer side is then tried alone.
    """
    everyone, best_db = np.ones(len(sky.positions), bool), 0.0
    for used in (everyone, *_longer_side(sky)):
        synthesis = _Synthesis(sky, aim, floor, used)
        yield (taper := synthesis.design(sidelobes_db))
        if taper.sidelobes_db <= _CLOSE_ENOUGH_DB - sidelobes_db:
            yield from (synthesis.design(sidelobes_db + more_db) for more_db in _DEEPER_DB)
            return
        best_db = min(best_db, taper.sidelobes_db)
    while (sidelobes_db := sidelobes_db - _SHALLOWER_DB) > -best_db:
        yield (taper := _Synthesis(sky, aim, floor, everyone).design(sidelobes_db))
        best_db = min(best_db, taper.sidelobes_db)


def grating_lobes(sky: Sky, aim: Floats) -> Ints:
    """The points at their tops."""
    even = sky.factor(sky.steering(aim).conj()) / len(sky.positions)
    lobes = sky.lobes(even)
    return np.setdiff1d(lobes[(decibels(even) > _GRATING_DB) & (sky.element > 0)], lobes[sky.nearest(aim)])


def _longer_side(sky: Sky) -> Iterator[Bools]:
    """Of a line's most central hole, if it has one."""
    if not sky.is_line or len(sky.along) < 3:
        return
    places = np.sort(sky.along)
    gaps = np.diff(places)
    if len(holes := (places[:-1] + gaps / 2)[gaps > _HOLE * np.median(gaps)]):
        beyond = sky.along > holes[np.abs(holes).argmin()]
        yield max(beyond, ~beyond, key=np.count_nonzero)


class _Synthesis:
    """Elements that are not `used` stay at the floor."""

    def __init__(self, sky: Sky, aim: Floats, floor: float, used: Bools) -> None:
        self._sky, self._aim, self._floor, self._used = sky, aim, floor, used
        self._phases = sky.steering(aim).conj()
        self._element = sky.element / max(float(sky.element_amplitude(aim)), TINY)
        self._pulls = np.zeros(len(sky.element))
        self._main, self._gratings = sky.nearest(aim), grating_lobes(sky, aim)

    def design(self, sidelobes_db: float) -> Taper:
        """The best that was met on the way. A second call goes on from where the first ended."""
        limit, found = 10 ** (-sidelobes_db / 20), []
        for _ in range(_STEPS):
            amplitudes = self._amplitudes()
            factor = self._sky.factor(amplitudes * self._phases) / amplitudes.sum()
            outside = self._outside(amplitudes, factor, limit)
            excess = factor * self._element * outside / limit
            found.append(Taper(amplitudes, outside, float(decibels(excess.max() * limit))))
            if found[-1].sidelobes_db <= _CLOSE_ENOUGH_DB - sidelobes_db:
                break
            pulls = np.maximum(self._pulls, _FIRST_PULL * (excess > 1)) * np.clip(excess, 0.5, 2)
            self._pulls = np.where(pulls < _FIRST_PULL / 10, 0, np.minimum(pulls, _MOST_PULL))
        return min(found, key=lambda each: each.sidelobes_db)

    def _amplitudes(self) -> Floats:
        """Those that come out under the floor are held at it, and the rest are solved for again."""
        count, pulled = len(self._phases), np.flatnonzero(self._pulls)
        rows = self._sky.steering(self._sky.towards[pulled]) * self._phases * np.sqrt(self._pulls[pulled, None] / count)
        stacked = np.vstack([rows.real, rows.imag])
        normal = np.eye(count) + stacked.T @ stacked

        def solved(free: Bools, held_at: float) -> Floats:
            amplitudes = held_at * ~free
            amplitudes[free] = np.linalg.solve(normal[np.ix_(free, free)], 1 - normal[free] @ amplitudes)
            return np.asarray(np.maximum(amplitudes, held_at))

        amplitudes = solved(self._used, 0.0)
        if (amplitudes < (least := self._floor * float(amplitudes.max()))).any():
            amplitudes = solved(amplitudes >= least, least)
        return np.asarray(np.maximum(amplitudes / amplitudes.max(), self._floor))

    def _outside(self, amplitudes: Floats, factor: Floats, limit: float) -> Bools:
        """The main lobe ends at its nulls, or where a Gaussian beam of its curvature is down to ε, if that is nearer.

        Without the second rule, a sidelobe could hide as a shoulder of the main lobe. At an offset d from the aim,
        that Gaussian is exp(-2π²·dᵀCd), where C is the covariance of the positions, weighted by the amplitudes.
        """
        lobes, offsets = self._sky.lobes(factor), self._sky.towards - self._aim
        spread = np.cov(self._sky.positions.T, aweights=amplitudes, ddof=0)
        near = 2 * np.pi**2 * ((offsets @ spread) * offsets).sum(axis=1) < -math.log(limit)
        return np.asarray(~((lobes == lobes[self._main]) & near | np.isin(lobes, lobes[self._gratings])))
