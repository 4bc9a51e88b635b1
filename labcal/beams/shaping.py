"""Beams whose amplitudes are chosen too: equal ones, or a taper.

Each element takes its state nearest to its wanted weight. A phase or a level that all share leaves the pattern as it
is, but lands on other states. So many are tried, and the best that the table predicts is kept. That is one choice among
a few hundred, which is too few to fit the table's own errors.
"""

import numpy as np

from labcal.beams.figures import Design
from labcal.beams.sky import Sky
from labcal.beams.states import NearestStates, Reach
from labcal.beams.taper import Taper, tapers
from labcal.core.numeric import Complexes, Floats, Ints, decibels

__all__ = ["Shaper"]

_COMMON_PHASES = np.exp(2j * np.pi * np.arange(64) * (3 - 5**0.5) / 2)
"""Golden-angle steps. Even ones would fall on the shifter's own steps, and give the same errors each time."""
_BACK_OFFS_DB = np.array([0, 0.25, 0.5])
"""Of a taper's level. They span the usual step of gain."""
_LEVEL_GAIN_WEIGHT = 3
"""Gain codes turn the phase too. Without this, a coarse shifter would buy a few degrees with a dB of level."""
_EIRP_WORTH = 0.25
"""The dB of sidelobes that one dB of EIRP is worth, in choosing between codewords."""


class Shaper:
    def __init__(self, design: Design) -> None:
        self._design, self._live = design, design.live
        self._reach = Reach.of(design.response, design.sigma, design.live)

    def level(self, towards: Floats) -> Ints:
        """Beams x elements: the states with the least Σ |x - w|², at the highest level that all can reach."""
        chosen, nearest = [], NearestStates(self._design.response, self._design.sigma, self._live, _LEVEL_GAIN_WEIGHT)
        for phases in self._design.phases(towards):
            wanted = 10 ** (self._reach.common_top_db / 20) * np.outer(_COMMON_PHASES, phases.conj())
            states = nearest.to(wanted)
            missed = (self._design.weights(states) - wanted)[:, self._live]
            chosen.append(states[np.linalg.norm(missed, axis=1).argmin()])
        return np.array(chosen)

    def tapered(self, towards: Floats, sidelobes_db: float) -> Ints:
        """Beams x elements. Each beam has a taper of its own, since steering brings other lobes into view."""
        sky, nearest = self._design.sky(), NearestStates(self._design.response, self._design.sigma, self._live)
        return np.array([self._tapered_beam(sky, nearest, sky.seen_as(each), sidelobes_db) for each in towards])

    def _tapered_beam(self, sky: Sky, nearest: NearestStates, aim: Floats, sidelobes_db: float) -> Ints:
        """Sidelobes that are lower than was asked earn nothing, so among those the most EIRP wins."""
        floor, found = 10 ** (-self._reach.common_range_db / 20), []
        phases = sky.steering(aim)
        for taper in tapers(sky, aim, sidelobes_db, floor):
            states = nearest.to(self._wanted(taper, phases))
            parts = self._design.weights(states)[:, self._live]
            peak_db = decibels(parts @ phases * sky.element_amplitude(aim))
            reached_db = decibels((sky.factor(parts) * (sky.element * taper.outside)).max(axis=1)) - peak_db
            cost_db = np.maximum(reached_db, -sidelobes_db) - _EIRP_WORTH * peak_db
            found.append((cost_db[best := cost_db.argmin()], states[best]))
            if reached_db[best] <= -sidelobes_db:
                break
        return np.asarray(min(found, key=lambda each: each[0])[1])

    def _wanted(self, taper: Taper, phases: Complexes) -> Complexes:
        """Trials x elements, from the highest level at which no element is asked for more than it has.

        If some are weak, the level that the others could give is tried too.
        """
        room_db = self._reach.top_db[self._live] - decibels(taper.amplitudes)
        tops_db = np.unique([room_db.min(), room_db[~self._reach.weak[self._live]].min()])
        common = np.outer(10 ** (np.subtract.outer(tops_db, _BACK_OFFS_DB) / 20), _COMMON_PHASES)
        wanted = np.zeros((common.size, len(self._live)), complex)
        wanted[:, self._live] = np.outer(common, taper.amplitudes * phases.conj())
        return wanted
