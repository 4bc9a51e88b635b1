"""The codeword of greatest power, exactly, in O(NK log NK).

The fields that the array can make are the Minkowski sum of its elements' points, and the largest is a vertex of that
sum's convex hull. Walking all the elements' hull edges in order of direction visits every such vertex.
"""

import numpy as np

from labcal.core.numeric import OFF_CODE, TINY, Bools, Complexes, Ints, weights

__all__ = ["Hulls"]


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


def _outer_hull(states: Complexes) -> Ints:
    """Of gain codes x codes. No state inside the circle that the last gain code's hull holds can be a vertex."""
    corners = states[-1, last := np.array(_hull(states[-1]))]
    if len(states) == 1:
        return last
    edges = np.roll(corners, -1) - corners
    radius = ((corners.conj() * edges).imag / np.maximum(np.abs(edges), TINY)).min()
    outer = np.flatnonzero(np.abs(states) >= min(radius, np.abs(corners).min()))
    return outer[_hull(states.ravel()[outer])]


class Hulls:
    """Steering only turns each element's hull, so the hulls are found once for all beams."""

    def __init__(self, response: Complexes, live: Bools) -> None:
        """`response` is elements x gain codes x codes, and `best` numbers its states as `flat_codes` does."""
        hulls = [_outer_hull(states) for states in response[live]]
        response = response.reshape(len(live), -1)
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
