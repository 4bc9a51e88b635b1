"""The structured model's linear algebra, one group of elements at a time.

Each reading involves one group and perhaps the anchor element. A group's own deviations are integrated out through its
readings' covariance; what all groups have in common (offsets, the shared shape, the anchor, leakage, gains) is a small
dense border. No matrix spans all states. Every parameter is scaled to unit prior variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from labcal.core.numeric import Complexes, Floats, Ints
from labcal.solver.structure import harmonics

__all__ = ["Grouped", "Scales", "groups_of"]

_OFFSET = 3.0


def groups_of(codes_on: Ints, anchor: int) -> list[tuple[Ints, Ints]]:
    """Members and readings of each group. The first has no members: its readings have the anchor at most."""
    lit = codes_on >= 0
    lit[:, anchor] = False
    label = connected_components(sparse.csr_array(lit.T.astype(np.float32) @ lit), directed=False)[1]
    of_row = np.where(lit.any(axis=1), label[lit.argmax(axis=1)], label[anchor])
    label[anchor], first = -1, label[anchor]
    order = [first, *np.unique(label[label >= 0])]
    return [(np.flatnonzero(label == each), np.flatnonzero(of_row == each)) for each in order]


@dataclass(frozen=True)
class Scales:
    """Prior standard deviations."""

    size: Floats
    own: Floats
    """Elements x (gain, phase) x harmonics."""
    shared: Floats
    extra: Floats


def _inverse_factor(gram: Floats) -> Floats:
    """L⁻¹, where L·Lᵀ = I + gram."""
    if not len(gram):
        return gram
    gram[np.diag_indices_from(gram)] += 1 + 1e-14 * gram.diagonal().max()
    return np.asarray(linalg.lapack.dtrtri(linalg.cholesky(gram, lower=True, check_finite=False), lower=1)[0])


@dataclass
class _Block:
    members: Ints
    rows: Ints
    whitener: Floats
    own: Floats
    border: Floats
    target: Floats


class Grouped:
    """The posterior of: target ≈ Σ slope · (state in its element's frame) + extra · c + unit noise."""

    def __init__(
        self, codes_on: Ints, slope: Complexes, extra: Floats, target: Floats, scales: Scales, anchor: int
    ) -> None:
        self.scales, self._anchor, self._count = scales, anchor, len(target)
        elements, _, waves = scales.own.shape
        self._basis = basis = harmonics(waves + 1)
        self._offsets = np.full((elements, 2), _OFFSET)
        self._offsets[anchor, 1] = 0  # no reading shows the phase common to all
        parts = np.stack([slope.real, -slope.imag], axis=2)

        def columns(rows: Ints, members: Ints) -> Floats:
            at = np.ix_(rows, members)
            return np.asarray((parts[at] * scales.size[members, None])[..., None] * basis[codes_on[at]][:, :, None])

        self._blocks = []
        for members, rows in groups_of(codes_on, anchor):
            raw, of_anchor = columns(rows, members), columns(rows, np.array([anchor]))[:, 0]
            own = (raw * scales.own[members]).reshape(len(rows), 2 * waves * len(members))
            common = (
                (raw.sum(axis=1) + of_anchor) * scales.shared,
                of_anchor * scales.own[anchor],
                parts[rows] * self._offsets,
            )
            border = np.hstack(
                [*(x.reshape(len(x), x.shape[1] * x.shape[2]) for x in common), extra[rows] * scales.extra]
            )
            whitener = _inverse_factor(own @ own.T)
            self._blocks.append(
                _Block(members, rows, whitener, whitener @ own, whitener @ border, whitener @ target[rows])
            )
        self._root = _inverse_factor(np.sum([block.border.T @ block.border for block in self._blocks], axis=0))
        border_mean = self._root.T @ (self._root @ sum(block.border.T @ block.target for block in self._blocks))
        border_seen = 1 - (self._root**2).sum(axis=0)
        self.own, self.own_seen = np.zeros((2, *scales.own.shape))
        """Posterior means, and how far the readings rather than the prior set each, from 0 to 1."""
        self.residual, self.room = np.zeros((2, len(target)))
        """What the fit leaves of each reading, and one less its leverage."""
        for block in self._blocks:
            left = block.target - block.border @ border_mean
            block.border = block.border @ self._root.T
            shape = (len(block.members), 2, waves)
            self.own[block.members] = (left @ block.own).reshape(shape)
            seen = (block.own**2).sum(axis=0) - ((block.border.T @ block.own) ** 2).sum(axis=0)
            self.own_seen[block.members] = seen.reshape(shape)
            self.residual[block.rows] = left @ block.whitener
            self.room[block.rows] = (block.whitener**2).sum(axis=0) - ((block.border.T @ block.whitener) ** 2).sum(
                axis=0
            )
        self.shared, self.own[anchor], offsets, self.extra = self._split(border_mean)
        self.shared_seen, self.own_seen[anchor], _, self.extra_seen = self._split(border_seen)
        shape = (self.own * scales.own + self.shared * scales.shared) @ basis.T
        self.states = scales.size[:, None, None] * shape + (offsets * self._offsets)[..., None]
        """Elements x (gain, phase) x codes."""

    def _split(self, border: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        count, lead = self.scales.shared.size, border.shape[:-1]
        shared, anchor, offsets, extra = np.split(border, np.cumsum([count, count, self._offsets.size]), axis=-1)
        return shared.reshape(*lead, 2, -1), anchor.reshape(*lead, 2, -1), offsets.reshape(*lead, -1, 2), extra

    @property
    def extra_covariance(self) -> Floats:
        root = self._split(self._root)[3] * self.scales.extra
        return np.asarray(root.T @ root)

    @cached_property
    def _factors(self) -> tuple[Floats, list[Floats]]:
        """The states' covariance is the own prior - AᵀA within each group, + RᵀR; this is R and the As."""
        scales, (shared, anchor, offsets, _) = self.scales, self._split(self._root)
        size = scales.size[:, None, None]
        through = size * ((shared * scales.shared) @ self._basis.T)[:, None] + (offsets * self._offsets)[..., None]
        through[:, self._anchor] += size[self._anchor] * (anchor * scales.own[self._anchor]) @ self._basis.T
        learnt = []
        for block in self._blocks:
            scaled = (
                block.own.reshape(len(block.rows), *scales.own[block.members].shape)
                * (size * scales.own)[block.members]
            )
            states = (scaled.reshape(-1, scaled.shape[-1]) @ self._basis.T).reshape(
                *scaled.shape[:-1], len(self._basis)
            )
            through[:, block.members] -= np.tensordot(block.border.T, states, 1)
            learnt.append(states)
        return through, learnt

    @cached_property
    def _prior(self) -> Floats:
        prior = (self.scales.own * self.scales.size[:, None, None]) ** 2
        prior[self._anchor] = 0
        return prior

    def covariance_with(self, weights: Floats, members: Ints) -> Floats:
        """Covariance times each of many weightings (x members x 2 x codes) of these elements' states."""
        through, learnt = self._factors
        flat, size = weights.reshape(len(weights), -1), len(self._basis)
        root = through[:, members].reshape(len(through), -1)
        waves = (weights.reshape(-1, size) @ self._basis).reshape(*weights.shape[:-1], -1) * self._prior[members]
        product = (waves.reshape(-1, size - 1) @ self._basis.T).reshape(weights.shape)
        product += ((flat @ root.T) @ root).reshape(weights.shape)
        for block, states in zip(self._blocks, learnt, strict=True):
            _, here, there = np.intersect1d(members, block.members, return_indices=True)
            if len(here):
                part = states[:, there].reshape(len(states), 2 * size * len(here))
                product[:, here] -= ((weights[:, here].reshape(len(flat), -1) @ part.T) @ part).reshape(
                    len(flat), -1, 2, size
                )
        return np.asarray(product)

    def covariance(self) -> tuple[Floats, Complexes]:
        """E|δ|² and E δ² of each state, in its element's frame."""
        through, learnt = self._factors
        both = self._prior @ (self._basis**2).T + np.einsum("rnpk,rnpk->npk", through, through)
        cross = np.einsum("rnk,rnk->nk", through[:, :, 0], through[:, :, 1])
        for block, states in zip(self._blocks, learnt, strict=True):
            both[block.members] -= (states**2).sum(axis=0)
            cross[block.members] -= (states[:, :, 0] * states[:, :, 1]).sum(axis=0)
        both = np.maximum(both, 1e-18)
        return both.sum(axis=1), both[:, 0] - both[:, 1] + 2j * cross

    def score(self, columns: Floats) -> tuple[Floats, float]:
        """For terms that the model lacks: their best coefficients, and the cost that they would save."""
        white = [block.whitener @ columns[block.rows] for block in self._blocks]
        taken = np.sum([block.border.T @ each for block, each in zip(self._blocks, white, strict=True)], axis=0)
        information = np.sum([each.T @ each for each in white], axis=0) - taken.T @ taken
        best = np.linalg.lstsq(information, columns.T @ self.residual, rcond=1e-9)[0]
        return best, float(best @ columns.T @ self.residual)
