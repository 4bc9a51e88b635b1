"""How much more probable the readings become if some slopes get values with a Gaussian prior.

With columns Z, the residuals t and the matrix W of `algebra/system.py`:

    ZᵀW·Z = U·diag(λ)·Uᵀ        γ = Uᵀ·ZᵀW·t        c = tᵀW·t

Give the values the variance v, in units of the noise's, and let the noise find its own size. Twice the log of the
evidence then rises by

    gain(v) = -ν·ln(1 - Σ γ²·v / (1 + v·λ) / c) - Σ ln(1 + v·λ)

where ν counts the readings beyond the free unknowns. The first part rewards a better fit, and the second charges for
the freedom to make it. Without such an effect the best gain exceeds x less often than χ² with one degree of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from labcal.core.numeric import TINY, Floats
from labcal.model.structured import StructuredTable
from labcal.solver.point import Fit

__all__ = [
    "Evidence",
    "best_evidence",
    "by_chance",
    "expected_variance",
    "gains_at",
    "implausibility",
    "rounding",
    "second_order",
]

_STRENGTHS = np.logspace(-1, 12, 53)
"""v·λ of the best-seen direction, a quarter of a decade apart."""
_SIZES = np.logspace(-1.25, 0, 6)
"""Widths against the plausible one, for a part that has not shown itself."""
_ROUNDING = 1e-6
"""Of one element's amplitude, or a stronger reading's. So small a residual shows nothing, however quiet the rest."""
_FAR_QUIETER = 0.2
"""Of the noise's variance that is assumed."""
_DIGITS = 1e-9
"""A cost is a difference, and is not known to less than this share of what it was taken from."""
_BEYOND_PLAUSIBLE = 1.2
"""In nepers. An effect of ten times the plausible size then needs about twice the usual evidence."""
_SECOND_ORDER, _SECOND_ORDER_WITH_A_PRIOR = 0.3, 2.0
"""On clean simulated benches, from 4 x 8 to 64 x 64, the false gains stayed below this many times that estimate.
A prior holds the errors to one side, where those of a free table mostly cancel."""


class Evidence(NamedTuple):
    gain: float
    variance: float
    """v."""


def implausibility(variance: Floats) -> Floats:
    """Minus twice the log of the prior on a variance, in units of the plausible one. Any smaller one is as likely."""
    return np.asarray((np.log(np.maximum(variance, 1)) / _BEYOND_PLAUSIBLE) ** 2)


def _gains(gram: Floats, surplus: float, variances: Floats | None = None) -> tuple[Floats, Floats, Floats]:
    """For these variances, or for a range of them that suits Z: the gains, the variances and what is left of c."""
    cost = max(float(gram[-1, -1]), TINY)
    seen, axes = np.linalg.eigh(gram[:-1, :-1])
    real, variances = (
        seen > _DIGITS * abs(seen[-1]),
        _STRENGTHS / max(seen[-1], TINY) if variances is None else variances,
    )
    seen, pull, each = seen[real], gram[-1, :-1] @ axes[:, real], variances[:, None]
    left = np.maximum(cost - np.sum(pull**2 * each / (1 + each * seen), axis=1), _DIGITS * cost)
    return surplus * np.log(cost / left) - np.log1p(each * seen).sum(axis=1), variances, left


def gains_at(gram: Floats, surplus: float, variances: Floats) -> Floats:
    return _gains(gram, surplus, variances)[0]


def best_evidence(gram: Floats, surplus: float, *, scaled: bool = False) -> Evidence:
    """`gram` is [Z t]ᵀ·W·[Z t], and Z is `scaled` if a variance v·c/ν of about 1 is the plausible one."""
    gains, variances, left = _gains(gram, surplus)
    gains -= implausibility(variances * left / surplus) * scaled
    best = int(gains.argmax())
    return Evidence(float(gains[best]), float(variances[best])) if gains[best] > 0 else Evidence(0.0, 0.0)


def expected_variance(gram: Floats, surplus: float, chance: float) -> float:
    """The posterior mean of v, for a scaled Z. It has that prior chance of being there, at any of the `_SIZES`."""
    gains, variances, _ = _gains(gram, surplus, _SIZES**2 * surplus / max(float(gram[-1, -1]), TINY))
    weights = special.softmax(np.append(gains / 2 + np.log(chance / len(gains)), np.log1p(-chance)))
    return float(weights[:-1] @ variances)


def by_chance(false_alarms: float) -> float:
    """The gain that chance exceeds no more often than this."""
    return float(special.chdtri(1, 2 * false_alarms))


def rounding(found: Fit) -> float:
    """What to add to c, so that readings with no noise show no effects.

    They would in their last digits, and near a null, where the model expects some power from the noise alone.
    """
    point, flatten = found.point, found.point.noise.flatten
    digits = _ROUNDING**2 * point.mean * np.maximum(point.mean, 1) / point.spread**2
    of_the_noise = (flatten(point.mean) - flatten(point.prediction.power.clip(0))) ** 2
    return float(np.sum((digits + of_the_noise * (found.scatter < _FAR_QUIETER))[point.used]))


def second_order(found: Fit) -> float:
    """The gain that the fit's own curvature can fake, which a long run sums until it looks real.

    An error δ across a field F adds δ²/(2·|F|) to its amplitude. If δ² is about the noise's variance over the usual
    room ρ, that bias is worth δ²/|F|² in the cost, roughly, for each reading.
    """
    point = found.point
    across = found.scatter * point.spread**2 / (4 * point.mean**2 + TINY) / (np.median(found.room) + TINY)
    times = _SECOND_ORDER_WITH_A_PRIOR if isinstance(point.table, StructuredTable) else _SECOND_ORDER
    return times * float(np.minimum(across, 1)[point.used & (point.log.count_on > 0)].sum())
