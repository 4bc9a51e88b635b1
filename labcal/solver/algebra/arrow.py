"""The step for a table with no prior, by normal equations in arrow form.

Most unknowns, the leaves, never share a reading with each other, only with a few references, the core. The core and
the terms make up the border. With A for the slopes against the leaves and B for those against the border:

    AᵀA = R·Rᵀ          a 2 x 2 block for each leaf, and its Cholesky factor
    Q = A·R⁻ᵀ           orthonormal columns
    X = Qᵀ·B
    S = BᵀB - XᵀX + I   the Schur complement; I is the terms' prior
    W = I - Q·Qᵀ - (B - Q·X)·S⁻¹·(B - Q·X)ᵀ

Only S is dense, so work and memory grow in step with the readings. No reading shows the phase that all unknowns share,
so the strongest reference is held against turning.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from labcal.core.errors import InputError
from labcal.core.numeric import TINY, Complexes, Floats, Ints
from labcal.model.log import Log
from labcal.model.tables import PlainTable
from labcal.solver.algebra.system import Linearised, beside, dense

__all__ = ["Arrow", "Leaves"]

_MOST_CORE = 4096
"""S then takes half a gigabyte."""
_RIDGE = 1e-13
"""Of a diagonal. It lets an unknown that no reading fixes show as a huge variance, not as a failed factorisation."""
_BORDER_RIDGE = 1e-11
"""Larger, since S is a difference and has lost digits."""
_SMALL, _SPARSE_PAYS = 100_000, 1 / 12
"""A border with fewer numbers than this, or with a larger share of them not zero, is faster dense."""
_SLAB = 4_000_000
"""The most numbers in a temporary matrix."""


class Leaves:
    """Which unknowns are leaves. That depends on the settings alone, so it serves every step."""

    def __init__(self, log: Log, table: PlainTable) -> None:
        self.log, size = log, len(table.unknowns)
        unknown = table.unknown_of[log.on.indices]
        reads = np.bincount(unknown, minlength=size)
        # A leaf is the least-read unknown in every one of its readings, so no two leaves meet.
        rank, lit = (reads * size + np.arange(size))[unknown], log.count_on > 0
        least = np.repeat(np.minimum.reduceat(rank, log.on.indptr[:-1][lit]), log.count_on[lit])
        self.in_core = np.zeros(size, bool)
        self.in_core[unknown[rank != least]] = self.in_core[reads.argmax()] = True
        self.core, self.leaves = np.flatnonzero(self.in_core), np.flatnonzero(~self.in_core)
        if len(self.core) > _MOST_CORE:
            raise InputError(
                f"These readings tie {len(self.core)} states to each other; the limit is {_MOST_CORE}. "
                "Read states against a few references, or solve the array in parts."
            )
        self.core_reads = reads[self.core]
        self.slot = np.where(self.in_core, self.in_core.cumsum(), (~self.in_core).cumsum()) - 1
        """Each unknown's place among the core, or among the leaves."""
        self._of_core, self._of_leaves = np.flatnonzero(self.in_core[unknown]), np.flatnonzero(~self.in_core[unknown])
        self._core_slots, self._core_rows = self.slot[unknown[self._of_core]], log.row[self._of_core]
        self.leaf_of = np.full(len(log), len(self.leaves))
        """Each reading's leaf; one past the last for a reading that has none."""
        self.leaf_of[log.row[self._of_leaves]] = self.slot[unknown[self._of_leaves]]
        self._pairs = (2 * self.leaf_of[:, None] + np.arange(2)).ravel().astype(np.int32)
        self._starts = np.arange(0, 2 * len(log) + 1, 2, dtype=np.int32)

    def solve(self, table: PlainTable, step: Linearised, damping: float = 0) -> "Arrow":
        return Arrow(self, table, step, damping)

    def split(self, slopes: Complexes) -> tuple[Complexes, Any]:
        """From the entries' slopes: each reading's against its leaf, and readings x twice the core."""
        rows, shape = len(self.log), (len(self.log), 2 * len(self.core))
        by_leaf = np.zeros(rows, complex)
        by_leaf[self.log.row[self._of_leaves]] = slopes[self._of_leaves]
        if rows * len(self.core) < max(_SMALL, len(self._of_core) / _SPARSE_PAYS):
            by_core = np.zeros((rows, len(self.core)), complex)
            by_core[self._core_rows, self._core_slots] = slopes[self._of_core]
            return by_leaf, by_core.view(float)
        columns = (2 * self._core_slots[:, None] + np.arange(2)).ravel()
        starts = 2 * np.append(0, np.bincount(self._core_rows, minlength=rows).cumsum())
        return by_leaf, sparse.csr_array((slopes[self._of_core].view(float), columns, starts), shape)

    def transposed(self, pairs: Floats) -> sparse.csc_array:
        """Readings x 2 values, as the matrix that has two rows for each leaf and a column for each reading."""
        return sparse.csc_array((pairs.ravel(), self._pairs, self._starts), (2 * len(self.leaves) + 2, len(self.log)))


def _diagonal(rows: Any, middle: Floats, others: Any) -> Floats:
    """Of rows · middle · othersᵀ."""
    step = max(1, _SLAB // len(middle))
    slabs = (slice(at, at + step) for at in range(0, rows.shape[0], step))
    return np.concatenate([np.zeros(0), *(np.einsum("ij,ij->i", rows[s] @ middle, dense(others[s])) for s in slabs)])


class Arrow:
    """A `System`. `damping` shortens the step, as Levenberg and Marquardt do."""

    def __init__(self, leaves: Leaves, table: PlainTable, step: Linearised, damping: float) -> None:
        self._leaves, self._start, self._core_count = leaves, table, 2 * len(leaves.core)
        self._table_count = self._core_count + step.of_table
        by_leaf, by_core = leaves.split(step.by_states * table.coefficient[leaves.log.on.indices].conj())
        usual = np.vdot(step.by_states, step.by_states).real / len(step.by_states)
        self._factor = self._leaf_factors(by_leaf, max(damping, _RIDGE), _RIDGE * usual + TINY)
        self._q = self._whitened(by_leaf, leaves.leaf_of)
        self._qt = leaves.transposed(self._q)
        self._border = beside(by_core, step.by_terms)
        self._cross = self._qt @ self._border
        self._cholesky = linalg.cholesky(self._schur(damping), lower=True, check_finite=False)

        on_leaves = self._qt @ step.residual
        on_border = self._border.T @ step.residual - self._cross.T @ on_leaves
        on_border[self._core_count :] -= step.values
        border = linalg.cho_solve((self._cholesky, True), on_border, check_finite=False)
        change = np.empty(len(table.unknowns), complex)
        change[leaves.core] = border[: self._core_count].view(complex)
        change[leaves.leaves] = self._unwhitened((on_leaves - self._cross @ border).reshape(-1, 2), slice(None))[:-1]
        self.table = replace(table, unknowns=table.unknowns + change)
        self.values = step.values + border[self._core_count :]
        before = step.residual @ step.residual + step.values @ step.values
        self.cost = float(before - on_leaves @ on_leaves - on_border @ border)
        self.residual = step.left_after(leaves.log, self.table.states - table.states, self.values)
        self.target = step.residual + step.by_terms @ step.values

    def _leaf_factors(self, slope: Complexes, ridge: float, floor: float) -> tuple[Floats, Floats, Floats]:
        """R = [[first, 0], [cross, second]]."""
        a, b, size = slope.real, slope.imag, len(self._leaves.leaves) + 1
        aa, ab, bb = (np.bincount(self._leaves.leaf_of, each, size) for each in (a * a, a * b, b * b))
        pad = ridge * (aa + bb) + floor
        first = np.sqrt(aa + pad)
        return first, ab / first, np.sqrt(np.maximum(bb - (ab / first) ** 2, 0) + pad)

    def _whitened(self, slope: Complexes, leaf: Any) -> Floats:
        """R⁻¹ times the real and imaginary parts, which go along a new last axis."""
        first, cross, second = (part[leaf] for part in self._factor)
        return np.stack([slope.real / first, (slope.imag - cross * slope.real / first) / second], axis=-1)

    def _unwhitened(self, pairs: Floats, leaf: Any) -> Complexes:
        """R⁻ᵀ times each pair, as a complex number."""
        first, cross, second = (part[leaf] for part in self._factor)
        imaginary = pairs[..., 1] / second
        return np.asarray((pairs[..., 0] - cross * imaginary) / first + 1j * imaginary)

    def _schur(self, damping: float) -> Floats:
        leaves, count = self._leaves, self._core_count
        gram = dense(self._border.T @ self._border)
        schur, diagonal = gram - dense(self._cross.T @ self._cross), gram.diagonal()
        prior = np.where(np.arange(len(gram)) < count, _RIDGE * diagonal[:count].max() + TINY, 1)
        schur[np.diag_indices_from(schur)] += prior + max(damping, _BORDER_RIDGE) * diagonal
        core = self._start.unknowns[leaves.core]
        anchor = int(np.argmax(diagonal[:count].reshape(-1, 2).sum(axis=1) * np.abs(core) ** 2))
        at, angle = slice(2 * anchor, 2 * anchor + 2), np.angle(core[anchor])
        turn = np.array([-np.sin(angle), np.cos(angle)])
        schur[at, at] += diagonal[at].sum() * np.outer(turn, turn)
        return schur

    @cached_property
    def _inverse(self) -> Floats:
        """S⁻¹."""
        lower = np.tril(linalg.lapack.dpotri(self._cholesky, lower=1)[0])
        return np.asarray(lower + np.tril(lower, -1).T)

    @property
    def volume(self) -> float:
        return 2 * float(np.log(self._cholesky.diagonal()[self._core_count :]).sum())

    @property
    def free_values(self) -> int:
        return 2 * len(self._start.unknowns) - 1

    @property
    def term_covariance(self) -> Floats:
        return self._inverse[self._core_count :, self._core_count :]

    @property
    def value_variances(self) -> Floats:
        return self.term_covariance.diagonal()

    @cached_property
    def leverage(self) -> Floats:
        rest = self._border - self._qt.T @ self._cross
        rest = rest.tocsr() if sparse.issparse(rest) else rest
        return np.asarray((self._q**2).sum(axis=1) + _diagonal(rest, self._inverse, rest))

    def for_evidence(self, slopes: Any, *, with_terms: bool = True) -> Floats:
        return self.unexplained(beside(slopes, self.target[:, None]), with_terms=with_terms)

    def unexplained(self, columns: Any, *, with_terms: bool = True) -> Floats:
        """The terms come last in S, so the leading part of its factor is the table's."""
        kept = slice(None if with_terms else self._table_count)
        on_leaves = self._qt @ columns
        on_border = dense(self._border.T @ columns) - dense(self._cross.T @ on_leaves)
        taken = linalg.solve_triangular(self._cholesky[kept, kept], on_border[kept], lower=True, check_finite=False)
        return np.asarray(dense(columns.T @ columns) - dense(on_leaves.T @ on_leaves) - taken.T @ taken)

    @cached_property
    def _cross_rows(self) -> Any:
        return self._cross.tocsr() if sparse.issparse(self._cross) else self._cross

    def covariance(self) -> tuple[Floats, Complexes]:
        """A leaf's covariance is R⁻ᵀ·(I + X·S⁻¹·Xᵀ)·R⁻¹, with its two rows u and v of X."""
        leaves, (first, cross, second), table = self._leaves, self._factor, self._start
        u, v = self._cross_rows[::2], self._cross_rows[1::2]
        uu, uv, vv = (_diagonal(a, self._inverse, b) for a, b in ((u, u), (u, v), (v, v)))
        along, across = 1 / first, (1j - cross / first) / second  # δ = along·u + across·v
        total, pseudo = np.empty(len(table.unknowns)), np.empty(len(table.unknowns), complex)
        total[leaves.leaves] = (along**2 * (1 + uu) + 2 * along * across.real * uv + abs(across) ** 2 * (1 + vv))[:-1]
        pseudo[leaves.leaves] = (along**2 * (1 + uu) + 2 * along * across * uv + across**2 * (1 + vv))[:-1]
        real, imaginary = self._inverse.diagonal()[: self._core_count].reshape(-1, 2).T
        total[leaves.core] = real + imaginary
        pseudo[leaves.core] = real - imaginary + 2j * self._inverse.diagonal(1)[: self._core_count - 1 : 2]
        return total[table.unknown_of] * abs(table.coefficient) ** 2, pseudo[table.unknown_of] * table.coefficient**2

    def covariance_with(self, members: Ints, on_states: Complexes, on_terms: Floats) -> tuple[Complexes, Floats]:
        leaves, table, sums = self._leaves, self._start, len(on_states)
        states = (members[:, None] * leaves.log.codes + np.arange(leaves.log.codes)).ravel()
        unknowns, place = np.unique(table.unknown_of[states], return_inverse=True)
        spreading = sparse.csr_array((table.coefficient[states], (np.arange(len(states)), place)))
        weights, core = on_states @ spreading.conj(), leaves.in_core[unknowns]
        slots, core_slots = leaves.slot[unknowns[~core]], leaves.slot[unknowns[core]]
        cross = self._cross_rows[(2 * slots[:, None] + np.arange(2)).ravel()]

        on_leaves = self._whitened(weights[:, ~core], slots).reshape(sums, -1)
        on_core = np.zeros((sums, len(leaves.core)), complex)
        on_core[:, core_slots] = weights[:, core]
        border = (np.hstack([on_core.view(float), on_terms]) - on_leaves @ cross) @ self._inverse
        found = np.empty(weights.shape, complex)
        found[:, core] = border[:, 2 * core_slots] + 1j * border[:, 2 * core_slots + 1]
        found[:, ~core] = self._unwhitened((on_leaves - border @ cross.T).reshape(sums, -1, 2), slots)
        return found @ spreading.T, border[:, self._core_count :]
