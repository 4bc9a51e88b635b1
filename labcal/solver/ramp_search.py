"""Every set of offsets z that explains the readings, if all elements follow the ramp.

With A for the ramp's value at each reading's codes (0 for an element that is off), the amplitudes b = √reading obey

    b ≈ |A·z|

Pairs at two codes each fix z at once. Other patterns may have twins, such as an element and the rest changing places
in a sweep. Those are sought from many random starts, by repeating z ← A⁺·(b·phase of A·z), which never raises
Σ (b - |A·z|)² (Gerchberg and Saxton).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from labcal.core.numeric import TINY, Complexes, Floats
from labcal.model.log import Log

__all__ = ["SAME", "distance", "is_anchored", "searched_offsets", "spectral_offsets"]

_ACROSS = 0.3
"""The least spread of a pair's phase differences, 1 - |mean exp(2jφ)|. Two that are 45 degrees apart just miss it."""
_MOST_DENSE = 400
"""Elements. For more, the leading eigenvector is found by repeated multiplication."""
_MULTIPLICATIONS = 300
"""Enough for a start, where all elements are paired with a few references."""
_LSQR_TOLERANCE, _LEAST_POWER = 1e-5, 1e-6
"""A start needs no more digits, and no element may start at exactly zero."""
_ITERATIONS = 200
"""They need only bring a start near the bottom of its valley."""
_WORK = 1e7
"""Starts times the size of A. It keeps the search to a few seconds."""
_LEAST_STARTS = 4
"""If no more can be afforded, the log is long enough for the spectral start alone."""
SAME = 0.12
"""Offsets that are nearer than this, rms and against their size, are one answer: 7 degrees."""
_MOST_ANSWERS = 12
"""One far rival is enough for a refusal, so the rest need not be followed."""


def _ramp_matrix(log: Log) -> sparse.csr_array:
    ramp = log.ramp[log.on.indices % log.codes]
    return sparse.csr_array((ramp, log.element, log.on.indptr), (len(log), log.elements))


def is_anchored(log: Log) -> bool:
    """Whether singles and pairs leave one answer: all elements are read alone, and linked by pairs at two angles."""
    pairs = log.with_count(2)[0]
    if len(np.unique(log.with_count(1)[0] // log.codes)) < log.elements or not len(pairs):
        return False
    (first, second), (code, other_code) = (each.T for each in np.divmod(np.unique(pairs, axis=0), log.codes))
    keys, pair = np.unique(first * log.elements + second, return_inverse=True)
    doubled = (log.ramp[code] / log.ramp[other_code]) ** 2
    along = np.hypot(np.bincount(pair, doubled.real), np.bincount(pair, doubled.imag)) / np.bincount(pair)
    links = np.divmod(keys[1 - along > _ACROSS], log.elements)
    graph = sparse.csr_array((np.ones(len(links[0])), links), shape=(log.elements,) * 2)
    return bool(connected_components(graph, directed=False)[0] == 1)


def spectral_offsets(log: Log) -> Complexes:
    """Power beyond the sum of the elements' own is interference; its leading eigenvector has their phases."""
    matrix, dark = _ramp_matrix(log), log.power[log.count_on == 0]
    lit, power, weight = abs(matrix), log.power - (dark.min() if len(dark) else 0), 1 / np.maximum(log.count_on, 1)
    own = lsqr(lit * weight[:, None], power * weight, atol=_LSQR_TOLERANCE, btol=_LSQR_TOLERANCE)[0].clip(_LEAST_POWER)
    cross = matrix.conj().T @ (matrix * ((power - lit @ own) * weight**2)[:, None])
    cross = sparse.csr_array(cross - sparse.diags_array(cross.diagonal()))
    scale = 1 / np.sqrt(abs(cross).sum(axis=1) + TINY)
    cross = sparse.csr_array(cross * scale[:, None] * scale)
    if log.elements <= _MOST_DENSE:
        vector = np.linalg.eigh(cross.toarray())[1][:, -1]
    else:
        vector = np.zeros(log.elements, complex)
        vector[scale.argmin()] = 1
        for _ in range(_MULTIPLICATIONS):
            vector = (vector + cross @ vector) / np.linalg.norm(vector)
    return np.asarray(np.sqrt(own) * np.exp(1j * np.angle(vector)))


def distance(one: Complexes, other: Complexes) -> float:
    """Rms and against their size, once turned to agree as well as they can."""
    size = np.vdot(one, one).real + np.vdot(other, other).real + TINY
    return float(np.sqrt(2 * max(1 - 2 * abs(np.vdot(one, other)) / size, 0)))


def _projected(
    matrix: Complexes, inverse: Complexes, amplitude: Floats, offsets: Complexes
) -> tuple[Complexes, Floats]:
    """Starts x elements, in and out; and each one's cost."""
    for _ in range(_ITERATIONS):
        field = offsets @ matrix.T
        offsets = (field * (amplitude / (np.abs(field) + TINY))) @ inverse.T
    return offsets, np.sum((amplitude - np.abs(offsets @ matrix.T)) ** 2, axis=1)


def searched_offsets(log: Log, guesses: list[Complexes], starts: int) -> list[Complexes]:
    """The different answers, best first. Half the starts are random, and half disturb the best of those."""
    guesses = [*guesses, spectral_offsets(log)]
    if (starts := min(starts, int(_WORK / len(log) / log.elements))) < _LEAST_STARTS:
        return guesses
    weight = 1 / np.sqrt(np.maximum(log.count_on, 1))  # each element adds its own departure from the ramp
    matrix, amplitude = _ramp_matrix(log).toarray() * weight[:, None], np.sqrt(log.power.clip(0)) * weight
    inverse, rng, shape = np.linalg.pinv(matrix), np.random.default_rng(0), (starts // 2, log.elements)
    first = np.vstack([guesses, np.exp(2j * np.pi * rng.uniform(size=shape))])
    first, first_costs = _projected(matrix, inverse, amplitude, first)
    best = first[first_costs.argmin()]
    turned = rng.uniform(size=shape) < rng.uniform(size=(starts // 2, 1))
    second = best * np.exp(2j * np.pi * rng.uniform(size=shape) * turned)
    second, second_costs = _projected(matrix, inverse, amplitude, second)
    answers: list[Complexes] = []
    for offsets in np.vstack([first, second])[np.argsort(np.append(first_costs, second_costs), kind="stable")]:
        if len(answers) < _MOST_ANSWERS and all(distance(offsets, each) > SAME for each in answers):
            answers.append(offsets)
    return answers
