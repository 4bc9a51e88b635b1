"""A table against readings that it was not fitted to.

The model forecasts each setting's amplitude and its variance. One level is fitted first, from the elements that were
read alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from labcal.core.calibration import Forecast
from labcal.core.envelope import MOST_LEVEL_DB
from labcal.core.numeric import Bools, Floats, decibels
from labcal.core.reading import Reading
from labcal.core.units import DB_PER_NEPER

__all__ = ["Checked", "Verification", "verified"]

_MOST_SCORE = 2.5
"""Rms, in standard deviations. Error bars that are right give 1, and short runs' may be somewhat too small."""
_SLACK = 0.005
"""Of the amplitude: a mismatch this small (0.04 dB) is no fault, however quiet the bench."""
_LEVEL_STEPS = 4
"""On a linear bench the first finds the level, and the next only mends the weights."""
_LEAST_LEVEL = 1e-10


@dataclass(frozen=True)
class Checked:
    setting: str
    measured_w: float
    predicted_w: float


@dataclass(frozen=True)
class Verification:
    outcome: Literal["pass", "fail", "error"]
    message: str
    rms_error_db: float
    rms_sigmas: float
    level_change_db: float
    readings: tuple[Checked, ...]
    strong_errors_db: tuple[float, ...] = ()
    """For the stronger half of the settings with several elements on, which give `rms_error_db`."""
    strong_sigmas_db: tuple[float, ...] = ()


def _variance(expected: Forecast) -> Floats:
    return expected.variance + (_SLACK * expected.amplitude) ** 2


def _level(forecast: Callable[[float], Forecast], measured: Floats, anchor: Bools) -> tuple[float, float]:
    """As a factor on the fields, and the variance of its logarithm."""
    level = 1.0
    for _ in range(_LEVEL_STEPS):
        expected = forecast(level)
        pull = anchor * expected.by_level / _variance(expected)
        weight = float(pull @ expected.by_level)
        level = max(level * (1 + float(pull @ (measured - expected.amplitude)) / weight), _LEAST_LEVEL)
    return level, 1 / weight


def verified(readings: Sequence[Reading], forecast: Callable[[float], Forecast]) -> Verification:
    """`forecast` is the model's for these readings, given the level."""
    measured = np.sqrt(np.maximum([reading.power_w for reading in readings], 0))
    all_on = np.array([len(reading.setting) > 1 for reading in readings])
    level, level_variance = _level(forecast, measured, all_on if all_on.all() else ~all_on)
    expected = forecast(level)
    predicted, sigma = expected.amplitude, np.sqrt(_variance(expected) + 2 * level_variance * expected.by_level**2)
    strong = all_on & (predicted >= np.median(predicted[all_on]))
    errors_db = (decibels(measured) - decibels(predicted))[strong]
    rms_score = float(np.sqrt(np.mean(((measured - predicted) / sigma)[all_on] ** 2)))
    rms_db, level_db = float(np.sqrt(np.mean(errors_db**2))), 20 * float(np.log10(level))
    figures = f"{all_on.sum()} all-on settings differ from the table by {rms_db:.2f} dB rms, {rms_score:.1f} sigma"
    outcome: Literal["pass", "fail", "error"]
    if abs(level_db) > MOST_LEVEL_DB:
        outcome, message = "error", f"The level has moved by {level_db:+.1f} dB since the run. Restore the bench."
    elif rms_score > _MOST_SCORE:
        outcome, message = "fail", f"{figures}: they do not agree. Suspect another unit, or an effect the run missed."
    else:
        outcome, message = "pass", f"{figures}: they agree."
    as_in_the_run = zip(readings, forecast(1).amplitude.tolist(), strict=True)
    checked = (Checked(str(reading.setting), reading.power_w, each**2) for reading, each in as_in_the_run)
    sigmas_db = DB_PER_NEPER * sigma[strong] / predicted[strong]
    return Verification(
        outcome,
        message,
        rms_db,
        rms_score,
        level_db,
        tuple(checked),
        tuple(errors_db.tolist()),
        tuple(sigmas_db.tolist()),
    )
