"""The heavy tails of the structured prior: the chance that one state lies far from where the rest would put it.

Each state has a small prior chance of a jump with the variance τ². With its two columns Z, and W as it is without
any jump, the readings multiply the odds of that by

    exp((gᵀ·(S + I/τ²)⁻¹·g - ln det(I + τ²·S)) / 2)         S = ZᵀW·Z,  g = ZᵀW·t

A state then gets τ² times its chance. If several would explain the same surprise they share the chance, so all of
them get wide error bars, and a plan reads them again.
"""

import numpy as np
from scipy import sparse, special

from labcal.core.numeric import TINY, Floats, Ints
from labcal.model.structured import FREE_VARIANCE, StructuredTable
from labcal.solver.point import Fit

__all__ = ["learn_jumps", "price_of_a_jump"]

_UNITS_WITH_A_JUMP = 0.05
"""The prior chance that a unit has such a state."""
_LEAST_CHANCE = 0.02
"""A state with less is left with the others, so that good units keep their accuracy."""
_WORTH_A_LOOK = 6.0
"""A rough score, about χ² with two degrees of freedom, below which no state reaches that chance."""
_MOST_CANDIDATES, _MOST_JUMPS = 32, 4
"""An element with more bad states than that is odd as a whole, and gets a variance of its own."""
_EXPLAINED = 0.5
"""A rival that keeps less than this share of its gain, once the best state has jumped, explains the same readings."""


def price_of_a_jump(table: StructuredTable) -> float:
    """Minus twice the log of a state's prior chance of one."""
    return float(2 * np.log(len(table.states) / _UNITS_WITH_A_JUMP))


def _candidates(found: Fit) -> tuple[Ints, sparse.csr_array]:
    """The states that may have jumped, and the readings' slopes against their gain and phase."""
    point, log, table = found.linearised_at, found.point.log, found.linearised_at.table
    assert isinstance(table, StructuredTable)
    state = log.on.indices
    slope = point.prediction.by_states(point.weight) * (table.frame * table.size[:, None]).ravel()[state].conj()
    score = np.zeros(log.states)
    for part in (slope.real, slope.imag):
        pull = np.bincount(state, part * found.system.residual[log.row], log.states)
        score += pull**2 / (np.bincount(state, part**2 * found.room[log.row], log.states) + TINY)
    score[table.jump_variance > 0] = np.inf
    chosen = np.argsort(-score, kind="stable")[:_MOST_CANDIDATES]
    chosen = np.sort(chosen[score[chosen] > _WORTH_A_LOOK])
    entries = np.flatnonzero(np.isin(state, chosen))
    columns = 2 * np.searchsorted(chosen, state[entries])[:, None] + np.arange(2)
    places = np.repeat(log.row[entries], 2), columns.ravel()
    return chosen, sparse.csr_array((slope[entries].view(float), places), shape=(len(log), 2 * len(chosen)))


def _gains(seen: Floats, pull: Floats) -> Floats:
    """Twice the log of each candidate's Bayes factor."""
    each = np.arange(len(pull) // 2)
    blocks, pulls = np.eye(2) + FREE_VARIANCE * seen.reshape(len(each), 2, -1, 2)[each, :, each], pull.reshape(-1, 2, 1)
    fit = FREE_VARIANCE * np.sum(pulls * np.linalg.solve(blocks, pulls), axis=(1, 2))
    return np.asarray(fit - np.linalg.slogdet(blocks)[1])


def _with_variance(seen: Floats, pull: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """S and g once the candidates have that much more variance, or less if it is negative."""
    both = np.linalg.solve(np.eye(len(pull)) + seen * np.repeat(variance, 2), np.column_stack([seen, pull]))
    return np.asarray(both[:, :-1]), np.asarray(both[:, -1])


def learn_jumps(found: Fit, table: StructuredTable) -> tuple[StructuredTable, float]:
    """Also returns the change: a state's chance, times two, so that over 1 means that it has been decided anew."""
    chosen, slopes = _candidates(found)
    if not len(chosen):
        return table, 0.0
    before, chance = table.jump_variance[chosen], np.zeros(len(chosen))
    gram = found.system.unexplained(sparse.hstack([slopes, found.system.target[:, None]], format="csr"))
    seen, pull = _with_variance(gram[:-1, :-1], gram[:-1, -1], -before)
    scale = max(found.point.cost / found.surplus, 1)  # until the other variances have caught up with the readings
    pull, price = pull / np.sqrt(scale), price_of_a_jump(table)
    for _ in range(_MOST_JUMPS):
        gains = np.where(chance > 0, -np.inf, _gains(seen, pull))
        best = np.arange(len(chosen)) == gains.argmax()
        if gains.max() <= 0:
            break
        rivals = best | (_gains(*_with_variance(seen, pull, FREE_VARIANCE * best)) < _EXPLAINED * gains)
        chances = special.softmax(np.append(np.where(rivals, gains, -np.inf), price) / 2)[:-1]
        chances[chances < _LEAST_CHANCE] = 0
        if not chances.any():
            break
        chance += chances
        seen, pull = _with_variance(seen, pull, FREE_VARIANCE * chances)
    variance = np.zeros(len(table.states))
    variance[chosen] = FREE_VARIANCE * chance
    return table.with_jumps(variance), 2 * float(np.abs(chance - before / FREE_VARIANCE).max())
