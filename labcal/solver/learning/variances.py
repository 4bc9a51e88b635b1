"""One step towards the most probable variance of some values with a Gaussian prior.

Take a value which, over its prior width, comes out as a, and of which the readings have seen the share σ. The
evidence's slope against its log variance is (a² - σ) / 2. Summed over all values with that variance, this gives one
Newton step in each round.
"""

import numpy as np

from labcal.core.numeric import Floats

__all__ = ["HIGHEST", "LOWEST", "curvature_of", "newton_step"]

_SHARED_CURVATURE = 0.65
"""σ² alone omits what values share, and steps then overshoot. With this share of σ as a floor, they did not."""
_CAUTION, _MOST_STEP = 0.8, 1.5
"""All variances move at once, so each takes only most of its step, and at most this many nepers."""
LOWEST, HIGHEST = -25, 6
"""Log variances beyond these cost digits and say nothing more."""


def curvature_of(seen: Floats) -> Floats:
    return np.maximum(seen**2, _SHARED_CURVATURE * seen)


def newton_step(excess: Floats, curvature: Floats, away: Floats, width: float) -> Floats:
    """`excess` and `curvature` are twice the evidence's. The log variances lie `away` from a prior of that `width`."""
    step = (excess / 2 - away / width**2) / (curvature / 2 + 1 / width**2)
    return np.asarray(np.clip(_CAUTION * step, -_MOST_STEP, _MOST_STEP))
