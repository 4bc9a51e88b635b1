"""Starting points that neither mirror nor trap."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Complexes, ideal_ramp
from labcal.solver.closed_form import closed_form
from labcal.solver.fit import Fit
from labcal.solver.local import reseated
from labcal.solver.noise import Noise
from labcal.solver.normal import Design
from labcal.solver.problem import Problem

__all__ = ["best_start", "first_noise", "fit_ramp", "ramp_matrix", "turning", "with_leakage"]

_CLEARLY_BETTER = 12.0
"""In twice the log likelihood. Short of it, the start nearer the ramp is the likelier truth."""


def first_noise(problem: Problem) -> Noise:
    """Field noise, and as much noise after detection as the negative readings prove."""
    negative = problem.power[problem.power < 0]
    detector = float(np.mean(negative**2)) if len(negative) else 0.0
    return Noise(max(1e-4, detector / 2), 0, detector)


def with_leakage(problem: Problem, matrix: sparse.csr_array) -> sparse.csr_array:
    """One more unknown, in every reading, if all-off readings were taken."""
    return sparse.hstack([matrix, np.ones((matrix.shape[0], 1))], format="csr") if problem.leaks else matrix


def ramp_matrix(problem: Problem) -> sparse.csr_array:
    """Readings x elements, with each element taken to follow the ideal ramp."""
    on = problem.on
    element, code = np.divmod(on.indices, problem.codes)
    ramp = ideal_ramp(problem.codes, problem.phase_sense)[code]
    return sparse.csr_array((ramp, element, on.indptr), (on.shape[0], problem.elements))


def fit_ramp(problem: Problem) -> Fit:
    """One complex number per element."""
    matrix = ramp_matrix(problem)
    design, noise = Design(with_leakage(problem, matrix)), first_noise(problem)
    offsets = _spectral_offsets(problem, matrix)
    starts = [np.append(offsets, leak) for leak in _leakages(problem)] if problem.leaks else [offsets]
    if problem.count_on.max() > 2:  # with many on at once the spectral start is only a hint
        turns = np.random.default_rng(0).uniform(size=(6 if problem.elements <= 32 else 1, len(starts[0])))
        starts += list(starts[0] * np.exp(2j * np.pi * turns))
    fits = (Fit.plain(design, problem.power, noise, start).improved(30) for start in starts)
    return min(fits, key=lambda fit: fit.cost)


def _leakages(problem: Problem) -> Complexes:
    """All-off readings give the size of the leakage but not its phase."""
    size = float(np.sqrt(max(np.median(problem.power[problem.count_on == 0]), 1e-12)))
    return size * ideal_ramp(4 if size > 0.3 else 1, 1)


def _spectral_offsets(problem: Problem, matrix: sparse.csr_array) -> Complexes:
    """Power beyond the sum of the elements' own is interference; its leading eigenvector has their phases."""
    lit = abs(matrix)
    power = problem.power - (np.median(problem.power[problem.count_on == 0]) if problem.leaks else 0)
    weight = 1 / np.maximum(problem.count_on, 1)
    own = np.maximum(lsqr(lit * weight[:, None], power * weight, atol=1e-5, btol=1e-5)[0], 1e-6)
    cross = matrix.conj().T @ (matrix * ((power - lit @ own) * weight**2)[:, None])
    cross = sparse.csr_array(cross - sparse.diags_array(cross.diagonal()))
    scale = 1 / np.sqrt(abs(cross).sum(axis=1) + 1e-30)
    cross = sparse.csr_array(cross * scale[:, None] * scale)
    if problem.elements <= 400:
        vector = np.linalg.eigh(cross.toarray())[1][:, -1]
    else:
        vector = np.zeros(problem.elements, complex)
        vector[scale.argmin()] = 1
        for _ in range(300):
            vector = (vector + cross @ vector) / np.linalg.norm(vector)
    return np.asarray(np.sqrt(own) * np.exp(1j * np.angle(vector)))


def turning(table: Complexes) -> np.ndarray:
    """For each element, from -1 (phase falls with the code) to +1 (it rises)."""
    energy = np.abs(np.fft.fft(table)) ** 2
    orders = np.arange(1, (table.shape[1] + 1) // 2)
    rising, falling = energy[:, orders] @ (1 / orders), energy[:, -orders] @ (1 / orders)
    return np.asarray((rising - falling) / (rising + falling + 1e-3 * energy[:, 0] + 1e-300))


def _candidates(problem: Problem, ramp: Fit) -> Iterator[Complexes]:
    leak = ramp.unknowns[problem.elements :]
    on_ramp = np.outer(ramp.unknowns[: problem.elements], ideal_ramp(problem.codes, problem.phase_sense))
    yield np.append(on_ramp, leak)
    with suppress(UndeterminedError):
        table = closed_form(problem)
        yield np.append(table * np.exp(1j * np.angle(np.vdot(table, on_ramp.ravel()))), leak)
    if problem.count_on.max() > 2 and problem.states <= 256:
        for turns in np.random.default_rng(0).normal(size=(4, *on_ramp.shape)):
            yield np.append(on_ramp * np.exp(0.7j * turns), leak)


def best_start(problem: Problem) -> Fit:
    """Free the states from the ramp; the closed form takes over where the shifters are far from it."""
    ramp = fit_ramp(problem)
    design = Design(with_leakage(problem, problem.on))
    freedom = max(len(problem.power) - 2 * problem.states, 3)
    best = None
    for start in _candidates(problem, ramp):
        fit = Fit.plain(design, problem.power, ramp.noise, start).improved(15, 1e-2)
        fit = reseated(fit, _CLEARLY_BETTER * fit.cost / freedom)
        if best is None or fit.cost < best.cost * np.exp(-_CLEARLY_BETTER / min(freedom, 400)):
            best = fit
    assert best is not None
    table = best.unknowns[: problem.states].reshape(problem.elements, -1)
    mirrored = problem.phase_sense * (turning(table) @ np.abs(table).mean(axis=1) ** 2) < 0
    return replace(best, unknowns=best.unknowns.conj()) if mirrored else best
