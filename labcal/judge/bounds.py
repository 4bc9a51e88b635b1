"""Where the truth of a worst-of-many value lies, given noisy estimates and their standard uncertainties.

Noise raises the worst of M estimates, by up to z_M standard deviations where they are all alike, and not at all where
one stands out. Neither is known, so each function gives an interval that allows for both:

    low  = worst - z_M · σ      No true value is below this, for any of the M, at the odds of three sigma.
    high = worst + 3 · σ        The truly worst one was estimated within three sigma, and so is not above this.

A peak to peak is recorded as the middle of the two, so its uncertainty carries the bias. An rms has the bias removed.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from labcal.core.numeric import Floats
from labcal.core.units import DB_PER_NEPER

__all__ = ["SURE", "Bounds", "reach_db", "worst_peak_to_peak_db", "worst_rms"]

SURE = 3.0
"""Standard deviations that put a thing beyond doubt."""
_ERROR_BAR_DOUBT = 0.5
"""The share by which an estimated noise variance may itself be wrong, from the few repeats of a short run."""
_LEAST_AMPLITUDE = 1e-3
"""Of a state's estimate. It keeps the bounds finite for a state that is lost in noise."""


class Bounds(NamedTuple):
    low: float
    value: float
    high: float
    element: int | None = None
    """The one that gives the value, if one does."""

    @classmethod
    def around(cls, value: float, sigma: float) -> "Bounds":
        return cls(value - SURE * sigma, value, value + SURE * sigma)

    def widened(self, sigma: float) -> "Bounds":
        """With another, independent uncertainty."""
        below, above = np.hypot([self.value - self.low, self.high - self.value], SURE * sigma).tolist()
        return self._replace(low=self.value - below, high=self.value + above)


def _sigmas_for(many: float) -> float:
    """z_M: the worst of this many passes it by chance as seldom as a single one passes SURE (Bonferroni)."""
    return float(-special.ndtri(special.ndtr(-SURE) / max(many, 1)))


def reach_db(sigma_db: Floats, sigmas: float) -> tuple[Floats, Floats]:
    """How far down and up. Noise is Gaussian in amplitude, so a weak state may be many dB lower, but not higher."""
    share = sigmas * sigma_db / DB_PER_NEPER
    return -DB_PER_NEPER * np.log(np.maximum(1 - share, _LEAST_AMPLITUDE)), DB_PER_NEPER * np.log1p(share)


def _widest(gain_db: Floats, top_shift: Floats, bottom_shift: Floats, sign: int) -> Floats:
    """In each row, the peak to peak once its ends have moved apart (+1) or together (-1), in quadrature."""
    rows = np.arange(len(gain_db))
    top, bottom = (gain_db + sign * top_shift).argmax(axis=1), (gain_db - sign * bottom_shift).argmin(axis=1)
    shift = np.hypot(top_shift[rows, top], bottom_shift[rows, bottom])
    return np.asarray(gain_db[rows, top] - gain_db[rows, bottom] + sign * shift)


def worst_peak_to_peak_db(gain_db: Floats, sigma_db: Floats) -> Bounds:
    """The greatest max - min within any row; `element` is that row. M counts the ordered pairs in all rows."""
    rows, columns = gain_db.shape
    seen = np.ptp(gain_db, axis=1)
    down, up = reach_db(sigma_db, _sigmas_for(rows * columns * (columns - 1)))
    low = float(_widest(gain_db, down, up, -1).max())
    down, up = reach_db(sigma_db, SURE)
    high = max(float(_widest(gain_db, up, down, 1).max()), float(seen.max()))
    return Bounds(low, float(np.clip((low + high) / 2, 0, seen.max())), high, int(seen.argmax()))


def worst_rms(errors: Floats, sigma: Floats, *, independent: float) -> Bounds:
    """The greatest rms of any row; `element` is that row. Each row holds this many `independent` errors.

    Noise of mean variance v adds to the square: E rms² = true² + v. The rms itself scatters by σ/√independent, where
    σ² weighs each variance by its share of the square.
    """
    seen, variance = np.sqrt(np.mean(errors**2, axis=1)), np.mean(sigma**2, axis=1)
    share = errors**2 + sigma**2 + 1e-300
    scatter = np.sqrt((share * sigma**2).sum(axis=1) / share.sum(axis=1) / independent)

    def less_noise(rms: Floats, times: float) -> float:
        return float(np.sqrt(np.maximum(np.maximum(rms, 0) ** 2 - times * variance, 0)).max())

    low = less_noise(seen - _sigmas_for(len(seen)) * scatter, 1 + _ERROR_BAR_DOUBT)
    high = less_noise(seen + SURE * scatter, 1 - _ERROR_BAR_DOUBT)
    return Bounds(low, less_noise(seen, 1), high, int((seen**2 - variance).argmax()))
