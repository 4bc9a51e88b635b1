"""Normal equations in arrow form.

Most states (the leaves) never share a reading with each other, only with a few references (the core). Each leaf is
eliminated as a 2 x 2 block, which leaves a small dense system, the Schur complement. Work and memory then grow in
step with the readings.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats

__all__ = ["Arrow", "Design"]

_MOST_CORE = 4096
_RIDGE = 1e-13


class Design:
    """The linear map from complex unknowns to the field of each reading, split into leaves and core."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix = matrix
        rows, size = matrix.shape
        reads = np.bincount(matrix.indices, minlength=size)
        # A leaf is the least-read unknown in every one of its readings, so no two leaves meet.
        rank = (reads * size + np.arange(size))[matrix.indices]
        counts = np.diff(matrix.indptr)
        least = np.repeat(np.minimum.reduceat(rank, matrix.indptr[:-1][counts > 0]), counts[counts > 0])
        in_core = np.zeros(size, bool)
        in_core[matrix.indices[rank != least]] = True
        in_core[reads.argmax()] = True
        self.core, self.leaves = np.flatnonzero(in_core), np.flatnonzero(~in_core)
        if len(self.core) > _MOST_CORE:
            raise InputError(
                f"These readings tie {len(self.core)} states to each other; the limit is {_MOST_CORE}. "
                "Read states against a few references, or solve the array in parts."
            )
        self.core_reads = reads[self.core]
        leaf_part = matrix[:, self.leaves].tocoo()
        self.leaf_of = np.full(rows, len(self.leaves))
        """Each reading's leaf; one past the last for a reading that has none."""
        self.leaf_of[leaf_part.row] = leaf_part.col
        self.leaf_entry = np.zeros(rows, complex)
        self.leaf_entry[leaf_part.row] = leaf_part.data
        core_part = matrix[:, self.core].conj().astype(complex)
        dense = rows * len(self.core) < 1e5 or core_part.nnz > rows * len(self.core) / 12
        self.core_conj: Any = core_part.toarray() if dense else core_part
        self._pairs = (2 * self.leaf_of[:, None] + np.arange(2)).ravel().astype(np.int32)
        self._starts = np.arange(0, 2 * rows + 1, 2, dtype=np.int32)

    def by_leaf(self, columns: Floats) -> sparse.csc_array:
        """Readings x 2 values, as the transposed matrix that has two rows for each leaf."""
        shape = (2 * len(self.leaves) + 2, len(self.leaf_of))
        return sparse.csc_array((columns.ravel(), self._pairs, self._starts), shape)


def _dense(matrix: Any) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _with_self(rows: Any, middle: Floats, others: Any) -> Floats:
    """The diagonal of rows · middle · othersᵀ, a slab at a time."""
    step = max(1, 4_000_000 // len(middle))
    slabs = (slice(at, at + step) for at in range(0, rows.shape[0], step))
    return np.concatenate([np.zeros(0), *(np.einsum("ij,ij->i", rows[s] @ middle, _dense(others[s])) for s in slabs)])


class Arrow:
    """Least squares for: residual ≈ Re(conj(pull) · Δfield) + extra · Δc, with a Gaussian prior on c.

    No reading shows the phase common to all unknowns, so the strongest reference is held against turning.
    """

    def __init__(
        self, design: Design, unknowns: Complexes, pull: Complexes, extra: Floats, precision: Floats, damping: float = 0
    ) -> None:
        self._design = design
        ridge = max(damping, _RIDGE)
        slope = pull * design.leaf_entry.conj()
        a, b, size = slope.real, slope.imag, len(design.leaves) + 1
        aa, ab, bb = (np.bincount(design.leaf_of, term, size) for term in (a * a, a * b, b * b))
        pad = ridge * (aa + bb) + _RIDGE * np.vdot(pull, pull).real / len(pull) + 1e-100
        first = np.sqrt(aa + pad)
        cross = ab / first
        second = np.sqrt(np.maximum(bb - cross**2, 0) + pad)
        self._factor = first, cross, second  # each leaf's 2 x 2 Cholesky factor
        self._q = self._whiten(a, b, design.leaf_of)
        self._qt = design.by_leaf(self._q)
        self._core = self._core_columns(pull, extra)
        self._border = self._qt @ self._core
        gram = _dense(self._core.T @ self._core)
        schur = gram - _dense(self._border.T @ self._border)
        diagonal, count = gram.diagonal(), 2 * len(design.core)
        prior = np.append(np.full(count, _RIDGE * diagonal[:count].max() + 1e-100), precision)
        schur[np.diag_indices_from(schur)] += prior + max(damping, 100 * _RIDGE) * diagonal
        anchor = int(np.argmax(design.core_reads * np.abs(unknowns[design.core]) ** 2))
        at = slice(2 * anchor, 2 * anchor + 2)
        angle, stiffness = np.angle(unknowns[design.core[anchor]]), diagonal[at].sum() + 1e-100
        turn = np.array([-np.sin(angle), np.cos(angle)])
        schur[at, at] += stiffness * np.outer(turn, turn)
        self._cholesky = linalg.cho_factor(schur, check_finite=False)
        pivots = np.log(first[:-1] * second[:-1]).sum() + np.log(self._cholesky[0].diagonal()).sum()
        self.log_determinant = float(2 * pivots - np.log(stiffness))

    def _whiten(self, a: Floats, b: Floats, leaf: Any) -> Floats:
        first, cross, second = (part[leaf] for part in self._factor)
        return np.column_stack([a / first, (b - cross * a / first) / second])

    def _core_columns(self, pull: Complexes, extra: Floats) -> Any:
        entries = self._design.core_conj
        if not sparse.issparse(entries):
            return np.hstack([np.ascontiguousarray(entries * pull[:, None]).view(float), extra])
        data = (entries.data * np.repeat(pull, np.diff(entries.indptr))).view(float)
        columns = (2 * entries.indices[:, None] + np.arange(2)).ravel()
        part = sparse.csr_array((data, columns, 2 * entries.indptr), (entries.shape[0], 2 * entries.shape[1]))
        return sparse.hstack([part, sparse.csr_array(extra)], format="csr")

    def _back(self, leaves: Floats, core: Floats) -> tuple[Complexes, Floats]:
        design, (first, cross, second) = self._design, self._factor
        core = linalg.cho_solve(self._cholesky, core - self._border.T @ leaves, check_finite=False)
        rest = leaves - self._border @ core
        imaginary = rest[1::2] / second
        change = np.empty(design.matrix.shape[1], complex)
        change[design.leaves] = ((rest[::2] - cross * imaginary) / first + 1j * imaginary)[:-1]
        change[design.core] = core[: 2 * len(design.core)].view(complex)
        return change, core[2 * len(design.core) :]

    def solve(self, residual: Floats, prior_pull: Floats) -> tuple[Complexes, Floats]:
        """The changes to the unknowns and to c."""
        core = self._core.T @ residual
        core[2 * len(self._design.core) :] += prior_pull
        return self._back(self._qt @ residual, core)

    def covariance_with(self, weights: Complexes) -> Complexes:
        """Of each unknown's real and imaginary part with Re Σ conj(weights) · unknowns."""
        design = self._design
        on_leaves = np.append(weights[design.leaves], 0)
        core = np.zeros(self._core.shape[1])
        core[: 2 * len(design.core)] = weights[design.core].view(float)
        return self._back(self._whiten(on_leaves.real, on_leaves.imag, slice(None)).ravel(), core)[0]

    @cached_property
    def _inverse(self) -> Floats:
        return np.asarray(linalg.cho_solve(self._cholesky, np.eye(self._core.shape[1]), check_finite=False))

    @property
    def extra_covariance(self) -> Floats:
        count = 2 * len(self._design.core)
        return self._inverse[count:, count:]

    def leverage(self, pull: Complexes, extra: Floats) -> Floats:
        """The variance of each fitted value, in units of its reading's, also for readings that were left out."""
        slope = pull * self._design.leaf_entry.conj()
        q = self._whiten(slope.real, slope.imag, self._design.leaf_of)
        rest = self._core_columns(pull, extra) - self._design.by_leaf(q).T @ self._border
        rest = rest.tocsr() if sparse.issparse(rest) else rest
        return np.asarray((q * q).sum(axis=1) + _with_self(rest, self._inverse, rest))

    def covariance(self) -> tuple[Floats, Complexes]:
        """E|δ|² and E δ² of each unknown's error δ."""
        design, (first, cross, second) = self._design, self._factor
        border = self._border.tocsr() if sparse.issparse(self._border) else self._border
        u, v = border[::2], border[1::2]
        uu, uv, vv = (_with_self(a, self._inverse, b) for a, b in ((u, u), (u, v), (v, v)))
        along, across = 1 / first, (1j - cross / first) / second  # δ = along·u + across·v
        size, count = design.matrix.shape[1], 2 * len(design.core)
        total, pseudo = np.empty(size), np.empty(size, complex)
        total[design.leaves] = (along**2 * (1 + uu) + 2 * along * across.real * uv + abs(across) ** 2 * (1 + vv))[:-1]
        pseudo[design.leaves] = (along**2 * (1 + uu) + 2 * along * across * uv + across**2 * (1 + vv))[:-1]
        diagonal, beside = self._inverse.diagonal()[:count], self._inverse.diagonal(1)[: count - 1 : 2]
        total[design.core] = diagonal[::2] + diagonal[1::2]
        pseudo[design.core] = diagonal[::2] - diagonal[1::2] + 2j * beside
        return total, pseudo
