"""The step for the structured table, one group of elements at a time.

Every amplitude is scaled to a prior variance of 1, and `target` t is the residual with all of them at zero. For the
readings of one group,

    t = A·a + B·b + unit noise

    a   the own harmonics of the group's members
    b   the border, which all groups share: the shared harmonics, the hubs' own, the offsets, the jumps, the terms

With few readings it is cheapest to integrate a out in the space of the readings:

    Uᵀ·U = (I + A·Aᵀ)⁻¹         the whitener of the group
    Zᵀ·Z = (I + Σ BᵀUᵀU·B)⁻¹    the border's covariance, summed over groups; Z is triangular
    b = Zᵀ·Z·Σ BᵀUᵀU·t          a = AᵀUᵀU·(t - B·b)
    W = Uᵀ·(I - Y·Yᵀ)·U         where Y = U·B·Zᵀ

The prior is in proportion to each element's size, which stands still during a step. A term that only raised the gain
would thus seem to explain every deviation away. So with G for the slopes against the sizes, each term's mean gain M
on each element is taken out of its slopes, T - G·M, and is applied to that element and its prior alike.

A state's error then has two independent parts: the border's, carried to it both directly and through a, and what
its group's readings leave of its own prior.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from labcal.core.numeric import Complexes, Floats, Ints
from labcal.model.log import Log
from labcal.model.structured import StructuredTable, harmonics
from labcal.solver.algebra.groups import groups_of
from labcal.solver.algebra.system import Linearised, dense

__all__ = ["Grouped", "Groups"]

OFFSET_WIDTH = 3.0
"""Of a typical element's amplitude. It is centred on where the offset is, and so only keeps a wild step in bounds."""
_RIDGE = 1e-14
"""Of the largest diagonal, against rounding."""
_HOLD = 1e-6
"""Of one reading's weight. It keeps M at zero for a dead element."""
_SPARSE_PAYS = 1 / 24
"""The share of its numbers that are not zero, below which a matrix multiplies faster sparse."""
_LEAST_VARIANCE = 1e-18
"""A variance is a difference here, and rounding must not make it negative."""


class Groups:
    """The split of one log. It depends on the settings alone, so it serves every step."""

    def __init__(self, log: Log, anchor: int) -> None:
        """The anchor's phase is held, since no reading shows the phase that all elements share."""
        self.log, self.anchor = log, anchor
        self.hubs, self.groups = groups_of(log, anchor)

    def solve(self, table: StructuredTable, step: Linearised, damping: float = 0) -> "Grouped":
        """The prior does what damping would."""
        return Grouped(self, table, step)


def _inverse_factor(gram: Floats) -> Floats:
    """L⁻¹, where L·Lᵀ = I + gram. It takes over the memory of `gram`, of which it reads the lower half."""
    if not len(gram):
        return gram
    gram[np.diag_indices_from(gram)] += 1 + _RIDGE * gram.diagonal().max()
    factor = linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)
    return np.asarray(linalg.lapack.dtrtri(factor, lower=1, overwrite_c=1)[0])


def _summed_squares(matrices: list[Floats]) -> Floats:
    """The lower half of Σ Mᵀ·M, added up in place."""
    total = np.zeros((matrices[0].shape[1],) * 2, order="F")
    for matrix in (each for each in matrices if each.size):
        total = linalg.blas.dsyrk(1.0, matrix, beta=1.0, c=total, trans=1, lower=1, overwrite_c=1)
    return total


def _times(lower: Floats, matrix: Floats) -> Floats:
    """lower · matrix, at half the cost."""
    return np.asarray(linalg.blas.dtrmm(1.0, lower, matrix, lower=1)) if matrix.size else matrix


def _flat(values: Floats) -> Floats:
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def _thinned(weights: Floats) -> Any:
    """Flat, and sparse where that pays: a setting has only one of each element's states on."""
    return (
        sparse.csr_array(_flat(weights)) if np.count_nonzero(weights) < _SPARSE_PAYS * weights.size else _flat(weights)
    )


@dataclass
class _Block:
    members: Ints
    rows: Ints
    whitener: Floats
    own: Floats
    """U·A."""
    border: Floats
    """U·B at first, and Y once Z is known."""


class Grouped:
    """A `System`. Arrays over harmonics or codes have an axis for (gain, phase) before their last."""

    def __init__(self, groups: Groups, table: StructuredTable, step: Linearised) -> None:
        log = groups.log
        self._groups, self._start, self._waves = groups, table, harmonics(log.codes)
        self._jumping = np.flatnonzero(table.jump_variance)
        self._offset_widths = np.full((log.elements, 2), OFFSET_WIDTH)
        self._offset_widths[groups.anchor, 1] = 0
        self._terms, self._bench_terms = len(step.values), len(step.values) - step.of_table
        self._by_sizes = np.zeros((len(log), log.elements))
        self._by_sizes[log.row, log.element] = (step.by_states.conj() * table.states[log.on.indices]).real
        by_terms, self._mean_gains = self._centred(step.by_terms)
        step = step._replace(by_terms=by_terms)
        self.target = step.left_after(log, table.expected.ravel() - table.states, 0 * step.values)

        in_frame = np.zeros((len(log), log.elements), complex)
        in_frame[log.row, log.element] = step.by_states * table.frame.ravel()[log.on.indices].conj()
        slopes = in_frame.view(float).reshape(len(log), log.elements, 2)
        self._blocks = [self._block(members, rows, slopes[rows], step) for members, rows in groups.groups]
        self._root = _inverse_factor(_summed_squares([block.border for block in self._blocks]))
        for block in self._blocks:
            block.border = _times(self._root, block.border.T).T

        targets = [block.whitener @ self.target[block.rows] for block in self._blocks]
        taken = np.sum([block.border.T @ each for block, each in zip(self._blocks, targets, strict=True)], axis=0)
        self.cost = float(sum(each @ each for each in targets) - taken @ taken)
        self.own = np.zeros(table.own_widths.shape)
        """With `shared`: the harmonics' amplitudes after the step, each over its width."""
        self.shared, self.own[groups.hubs], offsets, jumps, self.values = self._split(taken @ self._root)
        for block, each in zip(self._blocks, targets, strict=True):
            self.own[block.members] = ((each - block.border @ taken) @ block.own).reshape(-1, *self.shared.shape)
        as_read = self._moved(offsets, jumps)
        self.residual = step.left_after(log, as_read.states - table.states, self.values)
        self.table = as_read.scaled(np.exp(-self._mean_gains @ (self.values - step.values)))

    def _centred(self, slopes: Any) -> tuple[Floats, Floats]:
        """The slopes less G·M, and M. Each reading counts about alike in that fit, however strong it is."""
        slopes, by_sizes = dense(slopes), self._by_sizes
        if not slopes.shape[1]:
            return slopes, np.zeros((by_sizes.shape[1], 0))
        weighted = by_sizes.T / (by_sizes.sum(axis=1) ** 2 + (by_sizes**2).sum(axis=1) + 1)
        gains = np.linalg.solve(weighted @ by_sizes + np.eye(len(weighted)) * _HOLD, weighted @ slopes)
        return slopes - by_sizes @ gains, np.asarray(gains)

    def _block(self, members: Ints, rows: Ints, slopes: Floats, step: Linearised) -> _Block:
        table, hubs, codes_on = self._start, self._groups.hubs, self._groups.log.codes_on[rows]
        sized = slopes * table.size[:, None]
        of_members, of_hubs = (
            sized[:, each, :, None] * self._waves[codes_on[:, each], None] for each in (members, hubs)
        )
        element, code = np.divmod(self._jumping, len(self._waves))
        jump_widths = np.sqrt(table.jump_variance[self._jumping])
        border = (
            (of_members.sum(axis=1) + of_hubs.sum(axis=1)) * table.shared_widths,
            of_hubs * table.own_widths[hubs],
            slopes * self._offset_widths,
            sized[:, element] * ((codes_on[:, element] == code) * jump_widths)[..., None],
            step.by_terms[rows],
        )
        own = _flat(of_members * table.own_widths[members])
        whitener = _inverse_factor(own @ own.T)
        return _Block(
            members, rows, whitener, _times(whitener, own), _times(whitener, np.hstack([*map(_flat, border)]))
        )

    def _split(self, border: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The last axis into: shared harmonics, the hubs' own, offsets, jumps and terms."""
        waves, lead = self._start.shared_widths.shape, border.shape[:-1]
        shapes = waves, (len(self._groups.hubs), *waves), self._offset_widths.shape, (len(self._jumping), 2)
        *parts, terms = np.split(border, np.cumsum([np.prod(shape) for shape in shapes]), axis=-1)
        shared, hubs, offsets, jumps = (part.reshape(*lead, *shape) for part, shape in zip(parts, shapes, strict=True))
        return shared, hubs, offsets, jumps, terms

    def _moved(self, offsets: Floats, scaled_jumps: Floats) -> StructuredTable:
        table = self._start
        jumps = np.zeros(len(table.states), complex)
        jumps[self._jumping] = scaled_jumps @ [1, 1j] * np.sqrt(table.jump_variance[self._jumping])
        shape = [1, 1j] @ ((self.own * table.own_widths + self.shared * table.shared_widths) @ self._waves.T)
        change = table.size[:, None] * (shape + jumps.reshape(shape.shape))
        change += ((offsets * self._offset_widths) @ [1, 1j])[:, None]
        return replace(table, states=(table.expected + table.frame * change).ravel(), jumps=jumps)

    @property
    def volume(self) -> float:
        factors = (self._root, *(block.whitener for block in self._blocks))
        return -2 * float(sum(np.log(each.diagonal()).sum() for each in factors))

    @cached_property
    def seen(self) -> tuple[Floats, Floats]:
        """For `own` and `shared`: how far the readings rather than the prior set each amplitude, from 0 to 1."""
        own = np.zeros(self.own.shape)
        shared, own[self._groups.hubs], *_ = self._split(1 - (self._root**2).sum(axis=0))
        for block in self._blocks:
            seen = (block.own**2).sum(axis=0) - ((block.border.T @ block.own) ** 2).sum(axis=0)
            own[block.members] = seen.reshape(-1, *shared.shape)
        return own, shared

    @cached_property
    def leverage(self) -> Floats:
        room = np.zeros(len(self.target))
        for block in self._blocks:
            room[block.rows] = (block.whitener**2).sum(axis=0) - ((block.border.T @ block.whitener) ** 2).sum(axis=0)
        return np.asarray(np.clip(1 - room, 0, 1))

    @property
    def free_values(self) -> int:
        return (2 * len(self._start.states) if self._start.let_go else self._offset_widths.size) - 1

    @cached_property
    def term_covariance(self) -> Floats:
        root = self._split(self._root)[-1]
        return np.asarray(root.T @ root)

    @property
    def value_variances(self) -> Floats:
        root = self._split(self._root)[-1]
        return np.asarray(np.einsum("ij,ij->j", root, root))

    def for_evidence(self, slopes: Any, *, with_terms: bool = True) -> Floats:
        return self.unexplained(np.column_stack([self._centred(slopes)[0], self.target]), with_terms=with_terms)

    def unexplained(self, columns: Any, *, with_terms: bool = True) -> Floats:
        """The terms come last in the border and Z is triangular, so the leading columns of Y are the table's."""
        kept = slice(len(self._root) - (0 if with_terms else self._bench_terms))
        whole, taken = np.zeros((columns.shape[1],) * 2), np.zeros((kept.stop, columns.shape[1]))
        for block in self._blocks:
            part = dense(columns[block.rows])
            at = np.flatnonzero(part.any(axis=0))
            white = _times(block.whitener, part[:, at])
            whole[np.ix_(at, at)] += white.T @ white
            taken[:, at] += block.border[:, kept].T @ white
        return np.asarray(whole - taken.T @ taken)

    @cached_property
    def _factors(self) -> tuple[Floats, list[Floats]]:
        """The states' covariance is VᵀV, plus within each group the own prior less GᵀG. This is V, and each G."""
        table, hubs, (shared, of_hubs, offsets, jumps, terms) = self._start, self._groups.hubs, self._split(self._root)
        size = table.size[:, None, None]
        through = size * ((shared * table.shared_widths) @ self._waves.T)[:, None]
        through += (offsets * self._offset_widths)[..., None]
        through[:, hubs] += size[hubs] * (of_hubs * table.own_widths[hubs]) @ self._waves.T
        if self._terms:
            in_frame = table.table * table.frame.conj()
            through -= (terms @ self._mean_gains.T)[..., None, None] * np.stack([in_frame.real, in_frame.imag], axis=1)
        for at, state in enumerate(self._jumping):
            element, code = divmod(state, len(self._waves))
            through[:, element, :, code] += jumps[:, at] * table.size[element] * np.sqrt(table.jump_variance[state])
        learnt = []
        for block in self._blocks:
            widths = (size * table.own_widths)[block.members]
            waves = (block.own.reshape(len(block.rows), *widths.shape) * widths).reshape(-1, widths.shape[-1])
            learnt.append((waves @ self._waves.T).reshape(len(block.rows), len(widths), 2, len(self._waves)))
            through[:, block.members] -= np.tensordot(block.border.T, learnt[-1], 1)
        return through, learnt

    @cached_property
    def _own_prior(self) -> Floats:
        """The variances of the harmonics that are not in the border."""
        prior = (self._start.own_widths * self._start.size[:, None, None]) ** 2
        prior[self._groups.hubs] = 0
        return prior

    def covariance(self) -> tuple[Floats, Complexes]:
        through, learnt = self._factors
        both = self._own_prior @ (self._waves**2).T + np.einsum("rnpk,rnpk->npk", through, through)
        cross = np.einsum("rnk,rnk->nk", through[:, :, 0], through[:, :, 1])
        for block, states in zip(self._blocks, learnt, strict=True):
            both[block.members] -= (states**2).sum(axis=0)
            cross[block.members] -= (states[:, :, 0] * states[:, :, 1]).sum(axis=0)
        gain, phase = np.moveaxis(np.maximum(both, _LEAST_VARIANCE), 1, 0)
        return (gain + phase).ravel(), ((gain - phase + 2j * cross) * self._start.frame**2).ravel()

    def covariance_with(self, members: Ints, on_states: Complexes, on_terms: Floats) -> tuple[Complexes, Floats]:
        (through, learnt), frame, (codes, waves) = self._factors, self._start.frame[members], self._waves.shape
        in_frame = on_states.reshape(-1, *frame.shape) * frame.conj()
        weights = np.stack([in_frame.real, in_frame.imag], axis=2)
        of_states, of_terms = _flat(through[:, members]), self._split(self._root)[-1]
        border = _thinned(weights) @ of_states.T + on_terms @ of_terms.T
        own = (weights.reshape(-1, codes) @ self._waves).reshape(*weights.shape[:-1], waves) * self._own_prior[members]
        found = (own.reshape(-1, waves) @ self._waves.T).reshape(weights.shape)
        found += (border @ of_states).reshape(weights.shape)
        for block, states in zip(self._blocks, learnt, strict=True):
            _, here, there = np.intersect1d(members, block.members, return_indices=True)
            if len(here):
                part = _flat(states[:, there])
                found[:, here] -= (_thinned(weights[:, here]) @ part.T @ part).reshape(len(weights), -1, 2, codes)
        return ((found[:, :, 0] + 1j * found[:, :, 1]) * frame).reshape(on_states.shape), border @ of_terms
