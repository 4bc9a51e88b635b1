"""More than one table that fits.

A curvature describes one valley of the cost. Readings that no plan of ours chose may have several about as deep. If
their tables lie close together, the error bars are widened to span them. If not, the readings are refused, and the
settings are named at which the rivals' predictions differ most.

    distance² = 2·|x - x'|² / (|x|² + |x'|²)        over all states, with the rival x' turned to suit the table x
    variance += (|x - x'| / SPANNED_AT)²            for each state, from its farthest rival
"""

from collections.abc import Sequence

import numpy as np

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import OFF_CODE, TINY, Complexes, weights
from labcal.model.log import Log
from labcal.solver.estimate import Estimate
from labcal.solver.ramp_search import distance

__all__ = ["refusal", "require_a_firm_answer", "spanning", "turned_to"]

_TOO_FAR = 0.35
"""Rms, against the table's size: 20 degrees. Error bars that spanned more would leave a table of no use."""
_LOOSE = 0.3
"""Likewise, for the error bars of one valley. Beyond it the valley curves, and they no longer describe it."""
_SPANNED_AT = 1.5
"""A rival lies within this many standard deviations."""
_POOL, _MOST_NAMED, _MOST_ON = 400, 4, 16
"""Settings to choose from; how many are named; and the most elements that a named one may list and stay readable."""
_DECIDED = 0.5
"""Of an element's amplitude. Predictions that differ by this much are told apart by one reading."""


def turned_to(table: Complexes, other: Complexes) -> Complexes:
    return np.asarray(other * np.exp(-1j * np.angle(np.vdot(table, other))))


def spanning(estimate: Estimate, rivals: Sequence[Complexes]) -> Estimate:
    """Each state's error bar reaches to the rival that is farthest from it."""
    if not rivals:
        return estimate
    if max(distance(estimate.states, each) for each in rivals) > _TOO_FAR:
        raise refusal(estimate.log, estimate.states, rivals)
    apart = np.array([turned_to(estimate.states, each) for each in rivals]) - estimate.states
    farthest = np.take_along_axis(apart, np.abs(apart).argmax(axis=0)[None], axis=0)[0] / _SPANNED_AT
    return estimate.widened(np.abs(farthest) ** 2, farthest**2)


def require_a_firm_answer(estimate: Estimate) -> None:
    """The rival is the table that lies along the valley's floor, as far as the worst state's error bar reaches."""
    if estimate.variance.sum() < _LOOSE**2 * np.sum(np.abs(estimate.states) ** 2):
        return
    worst, along = int(estimate.variance.argmax()), np.zeros(len(estimate.states), complex)
    along[worst] = np.exp(0.5j * np.angle(estimate.pseudo[worst]))
    step = estimate.covariance_with(along) / np.sqrt(estimate.variance[worst])
    raise refusal(estimate.log, estimate.states, [estimate.states + step, estimate.states - step])


def _pool(log: Log, doubt: np.ndarray) -> np.ndarray:
    """Rows of codes. If the log never has an element off, its chip may be unable to, and so neither have these."""
    rng = np.random.default_rng(0)
    codes = rng.integers(log.codes, size=(_POOL, log.elements))
    element, code = np.divmod(rng.choice(log.states, _POOL, p=doubt / doubt.sum()), log.codes)
    codes[np.arange(_POOL), element] = code
    if log.count_on.min() < log.elements:
        partner = (element + rng.integers(1, log.elements, _POOL)) % log.elements
        codes[(np.arange(log.elements) != element[:, None]) & (np.arange(log.elements) != partner[:, None])] = OFF_CODE
    return codes


def refusal(log: Log, states: Complexes, rivals: Sequence[Complexes]) -> UndeterminedError:
    tables = np.array([states, *(turned_to(states, each) for each in rivals)])
    pool = _pool(log, np.abs(tables - states).max(axis=0) ** 2 + TINY)
    amplitudes = np.array([np.abs(weights(each.reshape(log.elements, -1), pool).sum(axis=1)) for each in tables])
    one, other = np.triu_indices(len(tables), 1)
    apart = np.abs(amplitudes[one] - amplitudes[other]) / np.sqrt(np.mean(np.abs(states) ** 2))
    chosen: list[int] = []
    while len(apart) and len(chosen) < _MOST_NAMED:
        merit = np.minimum(apart, _DECIDED).sum(axis=0) * len(apart) + apart.mean(axis=0)
        merit[chosen] = -1
        chosen.append(int(merit.argmax()))
        apart = apart[apart[:, chosen[-1]] < _DECIDED] if len(chosen) > 1 else apart
    named = log.to_come(np.arange(log.elements), pool[chosen])
    settings = "; ".join(str(named.setting_at(row)) for row in range(len(chosen)))
    if named.count_on.max() > _MOST_ON:
        settings = "a few settings with every element at a random code"
    farthest = np.degrees(max(distance(states, each) for each in rivals))
    return UndeterminedError(
        f"More than one table fits the readings, and they differ by about {farthest:.0f} degrees rms. "
        f"These readings would help most to decide: {settings}. Add them, and solve again."
    )
