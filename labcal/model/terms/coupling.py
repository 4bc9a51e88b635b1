"""Coupling: a neighbour that is on changes an element's load, and so its gain and phase.

ln(factor on element n) = Σ_m (c + c_nm ± a_nm)·(on_m - live_m) + e·(pairs of its neighbours on - those live)

m       runs over n's neighbours
c       the complex pull that all pairs share
c_nm    each pair's own, the same both ways
a_nm    the difference between the two ways
e       for pulls that do not simply multiply
"""

import numpy as np
from scipy import sparse

from labcal.core.numeric import Bools, Complexes, Floats, Ints
from labcal.model.log import Log
from labcal.model.term import GAIN_AND_PHASE, AddedTerm, Part, Stage

__all__ = ["Coupling"]

_PLAUSIBLE = 0.04
"""For each of gain and phase, which together make -25 dB."""
_UNEVEN_SHARE = 0.3
"""A passive network is reciprocal, so the two ways differ only through the elements' own impedances."""


class Coupling(AddedTerm):
    kind, stage = "coupling", Stage.ELEMENTS

    def __init__(self, neighbours: Ints, live: Bools) -> None:
        """`neighbours` has a row for each pair."""
        self.neighbours, self._live, pairs = neighbours, live, len(neighbours)
        self._pulled, self._pulling = np.vstack([neighbours, neighbours[:, ::-1]]).T
        pair, sign = np.tile(np.arange(pairs), 2)[:, None], np.repeat([1, -1], pairs)[:, None]
        columns = 2 * np.hstack([0 * pair, 1 + pair, 1 + pairs + pair])[..., None] + np.arange(2)
        pulls = np.hstack([abs(sign), abs(sign), sign])[..., None] * GAIN_AND_PHASE
        self._pulls = sparse.csr_array((pulls.ravel(), columns.ravel(), np.arange(0, pulls.size + 1, pulls[0].size)))
        """From c, c_nm and a_nm to the pull of each pair in each direction."""
        super().__init__(
            Part("shared", 2, _PLAUSIBLE),
            Part("each pair", 2 * pairs, _PLAUSIBLE),
            Part("uneven", 2 * pairs, _UNEVEN_SHARE * _PLAUSIBLE),
            Part("crowding", 2, _PLAUSIBLE**2),
        )

    def pulls(self, values: Floats) -> Complexes:
        """Both ways x pairs."""
        return np.asarray(self._pulls @ values[:-2]).reshape(2, -1)

    def basis(self, log: Log) -> sparse.csr_array:
        ways, entries = len(self._pulled), len(log.row)
        of_element = sparse.csr_array((np.ones(ways), (self._pulled, np.arange(ways))), shape=(log.elements, ways))
        entry, way = of_element[log.element].nonzero()
        on, live = log.lit[log.row[entry], self._pulling[way]], self._live[self._pulling[way]]
        missing = sparse.csr_array((1.0 * on - live, (entry, way)), shape=(entries, ways))
        now, in_use = (np.bincount(entry, each, entries) for each in (on, live))
        crowding = np.outer(now * (now - 1) - in_use * (in_use - 1), GAIN_AND_PHASE / 2)
        return sparse.hstack([missing @ self._pulls, sparse.csr_array(crowding)], format="csr")
