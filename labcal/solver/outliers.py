"""Readings that do not fit: which to leave out, and which states they leave in doubt."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from labcal.core.numeric import Bools, Complexes, Floats, Ints
from labcal.solver.fit import Fit
from labcal.solver.local import Circles

__all__ = ["Rivals", "blame", "rivals", "screen"]

_FALSE_ALARMS_PER_RUN = 0.003
_ROUNDING = 1e-6
"""Of one element's power: a smaller residual is no outlier, however quiet the rest."""
_TIE = 9.0
"""Two explanations whose costs differ by less cannot be told apart."""


@dataclass(frozen=True)
class Rivals:
    """Other values of some states, which explain the readings about as well as the fitted ones."""

    states: Ints
    places: Complexes
    extra_cost: Floats
    after_glitch: np.ndarray


def screen(fit: Fit, eligible: Bools | None = None) -> Fit:
    """Leave out the worst readings in turn against a robust scale, then let back those that fit after all.

    Readings that are not `eligible` have been set aside by the caller, and stay so.
    """
    eligible = np.ones_like(fit.used) if eligible is None else eligible
    rare = max(4.0, -special.ndtri(_FALSE_ALARMS_PER_RUN / 2 / len(fit.power)))
    for _ in range(12):
        if not 0.1 < fit.scatter < 10:
            fit = fit.rescaled()
        size = np.abs(fit.studentised) * fit.used
        checked = size[size > 0]
        if len(checked) < 8 or fit.freedom < 6 or fit.used[eligible].mean() < 0.75:
            break
        limit = max(rare * 1.4826 * float(np.median(checked)), size.max() / 2)
        worst = np.flatnonzero((size >= limit) & (np.abs(fit.residual * fit.spread) > _ROUNDING))
        if not len(worst):
            break
        worst = worst[np.argsort(-size[worst])]
        used = fit.used.copy()
        used[worst[np.unique(fit.design.leaf_of[worst], return_index=True)[1]]] = False  # one for each state
        fit = replace(fit, used=used).improved()
    for _ in range(4):
        if fit.used.all():
            break
        limit = -special.stdtrit(max(fit.freedom, 1), _FALSE_ALARMS_PER_RUN / 2 / len(fit.power))
        used = fit.used | (np.abs(fit.studentised) < limit * np.sqrt(fit.scatter))
        used |= np.abs(fit.residual * fit.spread) <= _ROUNDING
        used &= eligible
        if (used == fit.used).all():
            break
        fit = replace(fit, used=used).improved()
    return fit


def _other_culprits(fit: Fit) -> tuple[Circles, np.ndarray, Complexes, Floats]:
    """For each state that has lost a reading: where it would be had another, or none, been the bad one."""
    circles = Circles.of_leaves(fit)
    circles = circles.take(np.flatnonzero((circles.real & ~circles.used).any(axis=1)))
    slots = circles.real.shape[1]
    each = circles.take(np.repeat(np.arange(len(circles.states)), 2 * slots))
    left_out = np.tile(np.repeat(np.arange(slots), 2), len(circles.states))
    heeded = each.real & (np.arange(slots) != left_out[:, None])
    near = each.settle(each.now, heeded)[0]
    odd = np.arange(len(near)) % 2 == 1
    places, cost = each.settle(np.where(odd, each.mirrored(near, heeded), near), heeded)
    spared = (each.real & ~each.used).sum(axis=1) - (each.real & ~heeded).sum(axis=1)
    return each, heeded, places, cost - each.cost_now() - 20 * spared


def blame(fit: Fit, expected: Complexes, spread: Floats) -> Fit:
    """Where the readings cannot say which of them is bad, blame the one that leaves the state nearest `expected`."""
    if fit.used.all():
        return fit
    each, heeded, places, cost = _other_culprits(fit)
    target, width = expected[each.states], spread[each.states]
    gain = (abs(each.now - target) ** 2 - abs(places - target) ** 2) / width**2 - cost
    order = np.flatnonzero(gain > 1)
    order = order[np.argsort(-gain[order])]
    best = order[np.unique(each.states[order], return_index=True)[1]]
    if not len(best):
        return fit
    unknowns, used = fit.unknowns.copy(), fit.used.copy()
    unknowns[each.states[best]] = places[best]
    used[each.rows[best][each.real[best]]] = heeded[best][each.real[best]]
    return replace(fit, unknowns=unknowns, used=used).improved()


def rivals(fit: Fit, variance: Floats) -> Rivals:
    """Mirror images, and the values that blaming another reading would give, that lie outside the error bars."""
    circles = Circles.of_leaves(fit)
    places, cost = circles.settle(circles.mirrored(circles.now, circles.used), circles.used)
    states, cost = circles.states, cost - circles.cost_now()
    if not fit.used.all():
        each, _, more_places, more_cost = _other_culprits(fit)
        states, places, cost = (
            np.append(states, each.states),
            np.append(places, more_places),
            np.append(cost, more_cost),
        )
    lost = np.isin(states, circles.states[(circles.real & ~circles.used).any(axis=1)])
    keep = (cost < _TIE * np.where(lost, 2, 1)) & (abs(places - fit.unknowns[states]) ** 2 > 6 * variance[states])
    return Rivals(states[keep], places[keep], cost[keep], lost[keep])
