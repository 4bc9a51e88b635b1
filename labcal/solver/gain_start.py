"""A first gain curve, from the singles and pairs that have one element below full gain.

A gain code can change a field many times over. A descent that began with no curve at all could then turn an element's
offset to suit it, and stay trapped there. So each code's factor a is first sought on a grid, with the table held:

    a = argmin Σ (√reading - |rest + a·x|)²        over the readings in which that code acts on some state x
"""

from dataclasses import replace

import numpy as np

from labcal.core.numeric import ideal_ramp
from labcal.solver.point import Point

__all__ = ["with_a_first_curve"]

_GRID = np.outer(10 ** (np.arange(-36, 37) / 20), ideal_ramp(36, 1)).ravel()
"""1 dB and 10 degrees apart. It reaches far above the last code, in case a profile has the codes backwards."""
_FIELD_ERROR = 0.05
"""Of an element at full gain: what the grid and the noise leave. A weak code's gain and phase thus count for little."""


def with_a_first_curve(point: Point) -> Point:
    log, prediction, gains = point.log, point.prediction, point.gains
    assert gains is not None
    is_reduced = log.gain < log.gain_codes - 1
    is_alone = np.bincount(log.row, is_reduced, len(log)) == 1
    entries = np.flatnonzero(is_reduced & (is_alone & (log.count_on <= 2))[log.row])
    if not len(entries):
        return point
    rows, x = log.row[entries], prediction.parts[entries] / gains.factor(log)[entries]
    rest = prediction.field[rows] - prediction.parts[entries]
    squares = (np.sqrt(log.power[rows].clip(0))[:, None] - np.abs(rest[:, None] + x[:, None] * _GRID)) ** 2
    codes = np.unique(log.gain[entries])[::-1]
    best = _GRID[((log.gain[entries] == codes[:, None]) @ squares).argmin(axis=1)]
    curve = np.log(np.abs(best)) + 1j * np.unwrap(np.append(0, np.angle(best)))[1:]
    return replace(point, gains=gains.through(codes, curve, _FIELD_ERROR / np.minimum(np.abs(best), 1)))
