"""The paper's closed form: gains from single readings, phases from pairs with two references.

    |x_a| = √M_a        cos(φ_a - φ_b) = (M_ab - M_a - M_b) / √(4·M_a·M_b)

M_a is the reading of state a alone, and M_ab that of a and b together.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Complexes, Floats
from labcal.model.log import Log

__all__ = ["closed_form", "cosine", "phase_from_two_references"]

_TINY = 1e-300
_LEAST_POWER = 1e-12
"""A state that read zero or less keeps a phase."""
_BUSIEST = 8
"""The references are sought among this many states. The paper's plan has four."""
_LEAST_PARTNERS = 3
"""Two partners fit either of two angles."""


def cosine(a: Any, b: Any, both: Any) -> Any:
    """cos(φa - φb) = (M_ab - M_a - M_b) / sqrt(4·M_a·M_b), which noise must not carry past ±1."""
    scale = np.sqrt(np.maximum(4 * np.maximum(a, 0) * np.maximum(b, 0), _TINY))
    return np.minimum(np.maximum((both - a - b) / scale, -1), 1)


def phase_from_two_references(to_origin: float, to_other: float, other_rad: float) -> float:
    """Step 4: solve cos(φ) = A and cos(φ - φ_other) = B, for φ_other in (0, π)."""
    return math.atan2(to_other - to_origin * math.cos(other_rad), to_origin * math.sin(other_rad))


def closed_form(log: Log) -> Complexes:
    """Each state's response. The references are found from which pairs were read, in whatever order."""
    states, power = log.with_count(1)
    reads = np.bincount(states[:, 0], minlength=log.states)
    if not reads.all():
        raise _needs(f"a reading of {log.state(int(reads.argmin()))} on its own")
    singles = np.bincount(states[:, 0], power, log.states) / reads
    pairs = _Pairs(log, singles)
    origin, r1 = pairs.references()
    to_origin = pairs.cosines_with(origin)
    phasors = np.zeros(log.states, np.complex128)
    phasors[origin] = 1
    phasors[r1] = np.exp(1j * np.arccos(to_origin[r1]) * _sign_of_r1(log, to_origin, r1))
    while pairs.extend(phasors):
        pass
    if not phasors.all():
        pairs.place_twin(phasors, origin, r1)
        while pairs.extend(phasors):
            pass
    if not phasors.all():
        raise _needs(f"{log.state(int(np.abs(phasors).argmin()))} paired with two known references")
    return np.asarray(np.sqrt(np.maximum(singles, _LEAST_POWER)) * phasors)


def _needs(what: str) -> UndeterminedError:
    return UndeterminedError(f"The paper's solvers need {what}. Add that to the readings.")


def _sign_of_r1(log: Log, to_origin: Floats, r1: int) -> int:
    """Step 3: a quarter turn past -90° lies 0°, and past +90° lies 180°.

    The paper prints 2^(Q-1) codes for this look ahead; a quarter turn is 2^(Q-2). Codes that do not span a whole turn
    do not wrap round, so where the look ahead would pass the last code, it is made backwards.
    """
    element, code = log.state(r1)
    quarter = max(round(log.codes * 90 / log.span_deg), 1)
    way = 1 if code + quarter < log.codes else -1
    ahead = way * to_origin[element * log.codes + code + way * quarter]
    if np.isnan(ahead):
        raise _needs(f"every code of element {element} paired with one reference")
    return log.phase_sense * (-1 if ahead > 0 else 1)


class _Pairs:
    """The pair readings as a graph, each edge stored in both directions with its cosine."""

    def __init__(self, log: Log, singles: Floats) -> None:
        states, power = log.with_count(2)
        if not len(power):
            raise _needs("readings with two elements on")
        keys, pair = np.unique(states[:, 0] * log.states + states[:, 1], return_inverse=True)
        a, b = np.divmod(keys, log.states)
        self.size = log.states
        self.start, self.end = np.append(a, b), np.append(b, a)
        mean = np.bincount(pair, power) / np.bincount(pair)
        self.cosines = np.tile(cosine(singles[a], singles[b], mean), 2)

    def references(self) -> tuple[int, int]:
        """The origin and R1: of the busiest states, the two that share most partners."""
        graph = sparse.csr_array((np.ones(len(self.start)), (self.start, self.end)), (self.size,) * 2)
        hubs = np.sort(np.argsort(-np.diff(graph.indptr), kind="stable")[:_BUSIEST])
        rows = graph[hubs]
        shared = ((rows @ rows.T).toarray() + 1) * rows[:, hubs].toarray()
        if shared.max() == 1:  # two elements: no state is paired with both, so take the pair nearest quadrature
            hubs = hubs[np.diff(graph.indptr)[hubs] > 2]
            edges = np.flatnonzero(np.isin(self.start, hubs) & np.isin(self.end, hubs))
            if len(edges):
                edge = edges[np.abs(self.cosines[edges]).argmin()]
                return int(self.start[edge]), int(self.end[edge])
        if not shared.any():
            raise _needs("its two references read as a pair")
        first, second = np.unravel_index(shared.argmax(), shared.shape)
        return int(hubs[first]), int(hubs[second])

    def cosines_with(self, state: int) -> Floats:
        cosines = np.full(self.size, np.nan)
        cosines[self.end[self.start == state]] = self.cosines[self.start == state]
        return cosines

    def place_twin(self, phasors: Complexes, origin: int, r1: int) -> None:
        """With two strong elements: place R1's fellow reference, whose angle to R1 shows in the partners they share.

        For any partner, with cosines c and d to the two, c² + d² - 2·c·d·cos Δ = sin² Δ.
        """
        to_r1 = self.cosines_with(r1)
        shared = np.bincount(self.end[~np.isnan(to_r1[self.start])], minlength=self.size)
        shared[phasors != 0] = 0
        twin = int(shared.argmax())
        to_twin = self.cosines_with(twin)
        both = ~np.isnan(to_r1 + to_twin)
        if both.sum() < _LEAST_PARTNERS or not both[origin]:
            return
        c, d = to_r1[both], to_twin[both]
        apart = np.arccos(np.clip(np.ravel(c * d + np.outer([1, -1], np.sqrt((1 - c * c) * (1 - d * d)))), -1, 1))
        misfit = [np.sum((c * c + d * d - 2 * c * d * np.cos(each) - np.sin(each) ** 2) ** 2) for each in apart]
        places = phasors[r1] * np.exp(1j * apart[np.argmin(misfit)] * np.array([1, -1]))
        phasors[twin] = places[np.abs(places.real - to_twin[origin]).argmin()]

    def extend(self, phasors: Complexes) -> bool:
        """Steps 4, 6 and 8: place every state that has two placed partners; false if there is none."""
        edges = (phasors[self.start] != 0) & (phasors[self.end] == 0)
        known, cosines, end = phasors[self.start[edges]], self.cosines[edges], self.end[edges]
        c, s = known.real, known.imag
        cc, cs, ss, cy, sy = (
            np.bincount(end, term, self.size) for term in (c * c, c * s, s * s, c * cosines, s * cosines)
        )
        ready = np.bincount(end, minlength=self.size) >= 2
        phasors[ready] = np.exp(1j * np.arctan2(cc * sy - cs * cy, ss * cy - cs * sy)[ready])
        return bool(ready.any())
