"""A stuck gain bit, or a whole gain control that is stuck.

A stuck element is a sound one that gets another code, g' for g. With the shared curve u, its log gain then differs by

    d(g) = u(g') - u(last') - u(g)

With z for the readings' slopes along d, and W and t as in `algebra/system.py`, that would lower the cost by about

    gain = 2·zᵀW·t - zᵀW·z

The element's own values may have taken up much of the fault, and their variances have then grown to suit. So the best
candidates are fitted in full, and one is kept if it makes the readings more probable than a fault is rare.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse, special

from labcal.core.numeric import TINY, Complexes, Floats
from labcal.model.gain_shapes import bits_of
from labcal.model.gains import GainTable, StuckGain, acting_as
from labcal.solver.fit import fit, softened, softly
from labcal.solver.learning.gains import price_of_variances
from labcal.solver.point import Fit
from labcal.solver.traps import deviance

__all__ = ["doubt_of_stuck_gains", "with_stuck_gains_tried"]

_UNITS_WITH_ONE = 0.01
"""The prior chance that a unit has such a fault, and so about the most that false findings can come to."""
_WORTH_A_FIT = 0.35
"""Of its price. A candidate that gains as much is fitted."""
_TAKEN_UP, _LARGE = 0.3, 0.05
"""So is one of whose d the element's own values hold that share, if d is over that many nepers rms. Sound elements
differ by less. The share is below a half since in a small array the shared curve takes up the rest."""
_MOST_TRIED, _MOST_FAULTS = 3, 8
"""Candidates for one fault, and faults. Each candidate costs a whole fit."""
_SOFT_ROUNDS, _ROUNDS = 3, 12
"""To let go of the variances that the fault had raised, and then to settle."""


def _price(gains: GainTable) -> float:
    """Minus twice the log of one fault's prior chance."""
    return float(2 * np.log(gains.elements * 2 * len(bits_of(len(gains.curve))) / _UNITS_WITH_ONE))


def _candidates(found: Fit) -> tuple[list[StuckGain], Complexes, Floats]:
    """Each fault that is not yet known, its d for each gain code, and its gain."""
    point, log = found.linearised_at, found.point.log
    assert point.gains is not None
    gains, faults, changes = point.gains, [], []
    senses = (False,) if log.gain_codes.bit_count() == 1 else (False, True)
    kinds = [(None, 1, False), *product(bits_of(log.gain_codes), (0, 1), senses)]
    known = {(each.element, each.bit) for each in gains.stuck}
    for element, now in enumerate(gains.acts_as):
        for fault in (StuckGain(element, *kind) for kind in kinds if (element, kind[0]) not in known):
            change = gains.curve[acting_as(fault, now)] - gains.curve[now]
            if (change != change[-1]).any():
                faults.append(fault)
                changes.append(change - change[-1])
    if not faults:
        return [], np.zeros((0, log.gain_codes), complex), np.zeros(0)
    change, owner = np.array(changes), np.array([fault.element for fault in faults])
    columns = (owner[:, None] * log.gain_codes + np.arange(log.gain_codes)).ravel()
    places = columns, np.repeat(np.arange(len(faults)), log.gain_codes)
    basis = sparse.csr_array((change.ravel(), places), shape=(gains.acts_as.size, len(faults)))
    gram = found.system.for_evidence(
        point.prediction.by_factors(point.weight, basis[log.element * log.gain_codes + log.gain])
    )
    return faults, change, (2 * gram[-1, :-1] - gram.diagonal()[:-1]) / max(found.point.cost / found.surplus, 1)


def _worth_a_fit(found: Fit) -> list[StuckGain]:
    """Likeliest first. In the share of d that an element has taken up, each gain code is weighted by its power."""
    gains, (faults, change, gain) = found.point.gains, _candidates(found)
    assert gains is not None
    typical = gains.curve[gains.acts_as] - gains.curve[gains.acts_as[:, -1:]]
    own = np.log(np.mean(gains.whole() * np.exp(-typical)[..., None], axis=2) + TINY)[[each.element for each in faults]]
    power = np.exp(2 * gains.curve.real)
    taken_up, size = ((change.conj() * each).real @ power / power.sum() for each in (own, change))
    is_hidden = (taken_up > _TAKEN_UP * size) & (size > _LARGE**2)
    worthy = np.flatnonzero(is_hidden | (gain > _WORTH_A_FIT * _price(gains)))
    return [faults[at] for at in worthy[np.argsort(-gain[worthy], kind="stable")][:_MOST_TRIED]]


def _refitted(found: Fit, element: int, stuck: tuple[StuckGain, ...]) -> Fit:
    """With these faults. The element's own values start from nothing, and the own variances from what is plausible."""
    point, gains = found.point, found.point.gains
    assert gains is not None
    values, fitted, log_variance = gains.values.copy(), gains.fitted.copy(), gains.log_variance.copy()
    for part in (part for part in gains.parts if part.own):
        places = gains.places[part.name]
        values[places[element]], bands = 0, gains.band[places[0]]
        log_variance[bands] = np.minimum(log_variance, gains.expected_log_variance)[bands]
        if part.rare:
            values[places], fitted[places] = 0, False
    gains = replace(gains, values=values, fitted=fitted, log_variance=log_variance, stuck=stuck)
    start = softened(replace(point, gains=gains, used=np.ones(len(point.log), bool)))
    return fit(softly(start, _SOFT_ROUNDS), _ROUNDS)


def _deviance(found: Fit) -> float:
    gains = found.point.gains
    assert gains is not None
    return deviance(found) + price_of_variances(gains) + _price(gains) * len(gains.stuck)


def with_stuck_gains_tried(found: Fit) -> Fit:
    """A fault may win only since its fresh start left a trap, so it must also beat the same start without it."""
    for _ in range(_MOST_FAULTS):
        if found.point.gains is None or not (faults := _worth_a_fit(found)):
            break
        known = found.point.gains.stuck
        tried = ((_refitted(found, fault.element, (*known, fault)), fault) for fault in faults)
        best, fault = min(tried, key=lambda each: _deviance(each[0]))
        if _deviance(best) >= _deviance(found):
            break
        if _deviance(without := _refitted(best, fault.element, known)) < _deviance(best):
            return without
        found = best
    return found


def doubt_of_stuck_gains(found: Fit) -> tuple[Floats, Floats]:
    """Elements x gain codes, for gain and for phase: Σ chance·d², over the faults that were not taken to be there."""
    gains = found.point.gains
    assert gains is not None
    faults, change, gain = _candidates(found)
    variance = np.zeros((2, *gains.acts_as.shape))
    for fault, each, chance in zip(faults, change, special.expit((gain - _price(gains)) / 2), strict=True):
        variance[:, fault.element] += chance * np.array([each.real, each.imag]) ** 2
    return variance[0], variance[1]
