"""What kind of noise the meter has and how much the bench drifts, by restricted maximum likelihood."""

from dataclasses import replace

import numpy as np

from labcal.core.numeric import Floats
from labcal.solver.fit import Fit
from labcal.solver.noise import Noise

__all__ = ["learn_drift", "learn_noise"]

_PRICE_OF_A_COMPONENT = 5.0
"""In twice the log likelihood, so that chance seldom displaces plain field noise."""
_AS_GOOD = 3.0
_RATIOS = (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1e3, 1e5)
_PROBES = ((0.0, 0.0), (1.0, 0.0), (100.0, 0.0), (0.0, 0.01), (0.0, 1.0), (0.0, 100.0))


def _deviance(fit: Fit, spread: Floats, precision: Floats) -> tuple[float, float]:
    """-2·log likelihood of the model linearised here, at the best overall noise scale; and that scale."""
    weight = fit.used / spread
    residual = fit.residual * fit.spread * weight
    system = fit.linearised(weight, precision)
    change, c_change = system.solve(residual, -precision * fit.c)
    pull, extra = fit.slopes(weight)
    left = residual - (pull.conj() * (fit.design.matrix @ change)).real - extra @ c_change
    cost = float(left @ left + precision @ (fit.c + c_change) ** 2) + 1e-100
    freedom = max(fit.used.sum() - 2 * len(fit.unknowns) + 1, 1)
    volume = 2 * np.log(spread[fit.used]).sum() + system.log_determinant - np.log(precision).sum()
    return float(volume + freedom * np.log(cost)), cost / freedom


def learn_noise(fit: Fit) -> Fit:
    """Search the shares of relative and post-detection noise beside noise on the field."""
    mean, size = fit.noise.mean(fit.predicted), float(fit.noise.variance(np.ones(1))[0])
    negative = bool((fit.power[fit.used] < 0).any())
    tried: dict[tuple[float, float], tuple[float, Noise]] = {}

    def score(ratios: tuple[float, float]) -> float:
        if negative and not ratios[1]:
            return np.inf
        if ratios not in tried:
            noise = Noise(0.5, *ratios).scaled(size / (1 + sum(ratios)))
            deviance, scale = _deviance(fit, np.sqrt(noise.variance(mean)), fit.precision)
            tried[ratios] = deviance + _PRICE_OF_A_COMPONENT * np.count_nonzero(ratios), noise.scaled(scale)
        return tried[ratios][0]

    best = min(_PROBES, key=score)
    if negative or min(map(score, _PROBES[1:])) < score(_PROBES[0]) + _PRICE_OF_A_COMPONENT / 2:
        best = min(_PROBES[1:], key=score)
        for _ in range(2):
            best = min(((best[0], ratio) for ratio in _RATIOS), key=score)
            best = min(((ratio, best[1]) for ratio in (0.0, *_RATIOS[3:])), key=score)
        # Of the mixes that fit about as well, take the nearest to field noise: the others trust nulls too far.
        plausible = min(map(score, tried)) + _AS_GOOD
        best = min((each for each in tried if score(each) < plausible), key=lambda each: (each[0], score(each)))
    return replace(fit, noise=tried[best][1])


def learn_drift(fit: Fit, terms: int) -> Fit:
    """Scale the prior on the first `terms` gain terms. Its floor keeps a drift too small to see in the error bars."""
    if not terms:
        return fit
    size = float(np.sqrt(fit.noise.variance(np.ones(1))[0]))
    priors = [
        np.append(np.full(terms, min(size * 4.0**power, 3.0) ** -2), fit.precision[terms:]) for power in range(-1, 6)
    ]
    return replace(fit, precision=min(priors, key=lambda prior: _deviance(fit, fit.spread, prior)[0]))
