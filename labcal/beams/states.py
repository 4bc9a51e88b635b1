"""What each element can do: the levels that it reaches, and its state nearest to a wanted weight.

Tables here are elements x gain codes x codes. A state's number is gain code · K + code, as `flat_codes` gives it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from labcal.core.calibration import Calibration
from labcal.core.numeric import OFF_CODE, Bools, Complexes, Floats, Ints, decibels
from labcal.core.units import DB_PER_NEPER

__all__ = ["OUTLIER_DB", "NearestStates", "Reach", "error_bars", "relative_sigma", "split_states", "weak_in_words"]

OUTLIER_DB = 6.0
"""An element that falls this far short of the median one is faulty. Levelling to it would cost 3/4 of the EIRP."""
_MOST_SIGMA_DB, _MOST_SIGMA_DEG = 10.0, 104.0
"""A state that is lost in noise has no meaningful error bars. The second is the rms of a phase that is unknown."""
_TURN = 2 * np.pi


def error_bars(cal: Calibration) -> tuple[Floats, Floats]:
    """Of every state, in dB and degrees, without the phase that all share."""
    table = cal.by_gain
    return np.fmin(table.gain_sigma_db, _MOST_SIGMA_DB), np.fmin(table.relative_phase_sigma_deg, _MOST_SIGMA_DEG)


def relative_sigma(cal: Calibration) -> Floats:
    """The rms error of every state over its magnitude: nepers and radians together."""
    gain_db, phase_deg = error_bars(cal)
    return np.asarray(np.hypot(gain_db / DB_PER_NEPER, np.radians(phase_deg)))


def split_states(states: Ints, codes: int) -> tuple[Ints, Ints]:
    """The codes and the gain codes. An element that is off has OFF_CODE for both."""
    return np.where(states == OFF_CODE, OFF_CODE, states % codes), states // codes


def weak_in_words(elements: Sequence[int]) -> list[str]:
    """One sentence, or none."""
    if not elements:
        return []
    who = f"Element {elements[0]} is" if len(elements) == 1 else f"Elements {', '.join(map(str, elements))} are"
    return [f"{who} over {OUTLIER_DB:g} dB weaker than the median, so the others are not levelled down that far."]


@dataclass(frozen=True, eq=False)
class Reach:
    """The levels between which each element can be set at every phase, in dB against the response's unit."""

    top_db: Floats
    bottom_db: Floats
    live: Bools

    @classmethod
    def of(cls, response: Complexes, sigma: Floats, live: Bools) -> "Reach":
        """A level counts only as far as it is known, so the extremes are picked with their error bars against them."""
        level_db, doubt_db = decibels(response), DB_PER_NEPER * sigma
        strongest, weakest = (level_db - doubt_db).argmax(axis=1), (level_db + doubt_db).argmin(axis=1)
        top_db, bottom_db = (np.take_along_axis(level_db, at[:, None], axis=1)[:, 0] for at in (strongest, weakest))
        return cls(top_db.min(axis=1), bottom_db.max(axis=1), live)

    @property
    def weak(self) -> Bools:
        """Live elements that the others are not brought down to."""
        return np.asarray(self.live & (self.top_db < np.median(self.top_db[self.live]) - OUTLIER_DB))

    @property
    def common_top_db(self) -> float:
        return float(self.top_db[self.live & ~self.weak].min())

    @property
    def common_range_db(self) -> float:
        """Down from the common top. An element whose gain will not go down does not shorten it for the others."""
        bottom_db = self.bottom_db[self.live]
        return max(self.common_top_db - float(bottom_db[bottom_db <= np.median(bottom_db) + OUTLIER_DB].max()), 0)


class NearestStates:
    """For a wanted weight w, the state x with the least expected square error, |ln(x / w)|² + σ².

    That is a distance between points (nepers, radians, σ), in which a state that is badly known lies far from any aim.
    """

    def __init__(self, response: Complexes, sigma: Floats, live: Bools, gain_weight: float = 1) -> None:
        """An error of gain counts `gain_weight` times."""
        self._scale = np.array([gain_weight, 1, 1])
        self._trees = {
            element: KDTree(self._points(response[element], sigma[element]), boxsize=(0, _TURN, 0), balanced_tree=False)
            for element in np.flatnonzero(live).tolist()
        }

    def to(self, wanted: Complexes) -> Ints:
        """Both are anything x elements. Dead elements get OFF_CODE."""
        states = np.full(wanted.shape, OFF_CODE)
        for element, tree in self._trees.items():
            states[..., element] = np.reshape(tree.query(self._points(wanted[..., element], 0))[1], wanted.shape[:-1])
        return states

    def _points(self, values: Complexes, sigma: Floats | float) -> Floats:
        points = np.empty((*values.shape, 3))
        points[..., 0], points[..., 2] = decibels(values) / DB_PER_NEPER, sigma
        points[..., 1] = (np.angle(values) + _TURN) % _TURN
        return np.asarray(points.reshape(-1, 3) * self._scale)
