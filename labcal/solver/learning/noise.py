"""The noise's size and kind, by restricted maximum likelihood.

If the variances v are right, a residual r has the variance ρ, its share of the freedom that the fit leaves. So

    size    v is scaled by Σ r² / Σ ρ
    kind    new variances v' minimise Σ ρ·ln(v'/v) + r²·v/v'

The second has the same slope as the true likelihood and more curvature, so repeating it climbs to the maximum.
"""

from dataclasses import replace

import numpy as np

from labcal.core.numeric import TINY, Floats
from labcal.model.log import Log
from labcal.model.noise import Noise
from labcal.model.structured import StructuredTable
from labcal.solver.point import Fit

__all__ = ["first_noise", "learn_kind", "learn_size"]

_USUAL, _USUAL_WIDTH = 2e-3, 3.0
"""A weak prior on the size, in nepers about 30 dB SNR. It matters only where there are few readings."""
_LEAST, _LEAST_WITH_A_PRIOR = 1e-20, 2e-9
"""Rounding error, for readings that have no noise. Priors, on the table or on terms, cost digits."""
_LEAST_FREEDOM = 10
"""With less, as while all terms are being tried at once, the residuals do not show the noise."""
_FIRST_FIELD = 1e-4
"""40 dB SNR. Only the kind of noise matters at first; its size is learnt in one round."""
_PRICE = 7.0
"""Of a part beside field noise, in twice the log likelihood. Chance pays it in under one run in a hundred."""
_RATIOS = (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1e3)
"""Of a part to the field's, at one element's power. The last keeps nulls from being trusted without limit."""
_NEAR = (0.7, 1.0, 1.4)
"""Factors on the present ratio, which refine it between those."""
_WORTH_A_CHANGE = 0.5
"""In twice the log likelihood."""


def first_noise(log: Log) -> Noise:
    """Field noise, and as much noise after detection as the negative readings prove."""
    negative = log.power[log.power < 0]
    detector = float(np.mean(negative**2)) if len(negative) else 0.0
    return Noise(max(_FIRST_FIELD, detector / 2), 0, detector)


def learn_size(found: Fit) -> Noise:
    noise, size = found.point.noise, found.point.noise.size
    if not isinstance(found.point.table, StructuredTable):
        shown = found.scatter if found.freedom > _LEAST_FREEDOM or found.point.bench.is_clean else 1
        return noise.scaled(max(shown, (_LEAST_WITH_A_PRIOR if found.point.has_priors else _LEAST) / size))
    seen, prior = found.freedom / 2, _USUAL_WIDTH**-2
    ratio = (found.squares + TINY) / (found.freedom + TINY)
    step = (seen * np.log(ratio) + prior * np.log(_USUAL / size)) / (seen + prior)
    return noise.scaled(max(float(np.exp(step)), _LEAST_WITH_A_PRIOR / size))


def learn_kind(found: Fit, resized: Noise) -> tuple[Noise, float]:
    """Also returns by how many nepers a typical reading's variance moves against the others'."""
    point, room = found.point, found.room
    if not point.bench.terms or resized.size <= _LEAST_WITH_A_PRIOR * 2:  # a ramp's residuals are not the meter's
        return resized, 0.0
    passed, squares, then = point.prediction.passed_noise, point.residual**2 * point.used, point.spread**2
    negative = bool((point.log.power[point.used] < 0).any())

    def noise_with(ratios: tuple[float, float]) -> Noise:
        field = point.noise.field
        return Noise(field, 2 * field * ratios[0], 2 * field * ratios[1], passed)

    def growth(ratios: tuple[float, float]) -> tuple[Floats, float]:
        """v'/v, and the scale that suits it best."""
        grown = noise_with(ratios).variance(point.mean) / then
        return grown, float(np.sum(squares / grown) / (found.freedom + TINY)) + TINY

    def deviance(ratios: tuple[float, float]) -> float:
        if negative and not ratios[1]:
            return np.inf
        grown, scale = growth(ratios)
        return float(room @ np.log(grown * scale) + _PRICE * np.count_nonzero(ratios))

    now = best = point.noise.relative / (2 * point.noise.field), point.noise.detector / (2 * point.noise.field)
    for part in (1, 0, 1) if negative or any(now) else (1, 0):
        sizes = {*_RATIOS, *(min(best[part] * near, _RATIOS[-1]) for near in _NEAR)}
        best = min(((each, best[1]) if part == 0 else (best[0], each) for each in sorted(sizes)), key=deviance)
    best = best if deviance(best) < deviance(now) - _WORTH_A_CHANGE else now
    grown, scale = growth(best)
    moved = float(np.sqrt(np.average(np.log(grown * scale / found.scatter) ** 2, weights=room + TINY)))
    if best == now:
        return replace(resized, passed=passed), moved
    return noise_with(best).scaled(scale / found.scatter * resized.size / point.noise.size), moved
