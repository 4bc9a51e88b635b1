"""A table against readings that it was not fitted to.

The model forecasts each setting's amplitude and its variance. One level is fitted first, from the elements that were
read alone.

A codebook's beams are judged one by one, on top of the usual settings and never in place of them. A few beams alone
would show little: one on the probe hardly depends on the phases, and one that points away may be lost in the noise.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from labcal.core.calibration import Forecast
from labcal.core.envelope import MOST_LEVEL_DB
from labcal.core.numeric import Bools, Floats, decibels
from labcal.core.reading import Reading
from labcal.core.units import DB_PER_NEPER

__all__ = ["BEAM_STEP", "BeamCheck", "Checked", "Verification", "verified"]

_MOST_SCORE = 2.5
"""Rms, in standard deviations. Error bars that are right give 1, and short runs' may be somewhat too small."""
_MOST_TERM_SIGMAS = 3
"""So much of a term's error is excused. A term that noise alone put into the fit is off by about that."""
_SLACK = 0.005
"""Of the amplitude: a mismatch this small (0.04 dB) is no fault, however quiet the bench."""
_LEVEL_STEPS = 4
"""On a linear bench the first finds the level, and the next only mends the weights."""
_LEAST_LEVEL = 1e-10
_FALSE_ALARMS_PER_CODEBOOK = 0.001
_BARS_TOO_SMALL = 1.3
"""By this much, a short run's error bars may be. One beam then fails beyond 4.3 sigma, and one of 64 beyond 5.6."""
_CLEAR_SIGMAS = 3
"""A beam that is predicted weaker than this at the probe would agree even if the array were off."""

BEAM_STEP = "beam"
"""The step of readings that are a codebook's beams."""


@dataclass(frozen=True)
class Checked:
    setting: str
    measured_w: float
    predicted_w: float


@dataclass(frozen=True)
class BeamCheck:
    error_db: float
    """What was read over what was predicted, with the change of level taken out."""
    sigmas: float
    state: Literal["agrees", "differs", "too weak to tell"]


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
    beams: tuple[BeamCheck, ...] = ()
    """Those of a codebook, in its order. They are the last of the `readings`, and no part of the rms figures."""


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


def _less_shared(errors: Floats, sigma: Floats, shared: Floats) -> Floats:
    """A term that is off by 3 sigma moves every setting by as much, which is one piece of bad luck and not many.

    With S the shared errors and W the weights of the rest, the terms are off by θ = (I + SᵀWS)⁻¹ SᵀW e, in sigmas.
    """
    weighted = shared.T / (sigma**2 - np.sum(shared**2, axis=1))
    off = np.linalg.solve(np.eye(len(weighted)) + weighted @ shared, weighted @ errors)
    return np.asarray(errors - shared @ off.clip(-_MOST_TERM_SIGMAS, _MOST_TERM_SIGMAS))


def _beam_checks(measured: Floats, predicted: Floats, sigma: Floats) -> tuple[BeamCheck, ...]:
    most = -_BARS_TOO_SMALL * special.ndtri(_FALSE_ALARMS_PER_CODEBOOK / 2 / max(len(measured), 1))
    errors_db, scores = decibels(measured) - decibels(predicted), (measured - predicted) / sigma
    return tuple(
        BeamCheck(error_db, score, "differs" if abs(score) > most else "agrees" if clear else "too weak to tell")
        for error_db, score, clear in zip(
            errors_db.tolist(), scores.tolist(), predicted > _CLEAR_SIGMAS * sigma, strict=True
        )
    )


def _beams_in_words(beams: Sequence[BeamCheck]) -> str:
    counts = Counter[str](beam.state for beam in beams)
    words = {"agrees": "as predicted", "differs": "NOT as predicted", "too weak to tell": "too weak there to tell"}
    return (
        "The codebook's beams at the probe: " + ", ".join(f"{counts[s]} {words[s]}" for s in words if counts[s]) + "."
    )


def verified(readings: Sequence[Reading], forecast: Callable[[float], Forecast]) -> Verification:
    """`forecast` is the model's for these readings, given the level."""
    measured = np.sqrt(np.maximum([reading.power_w for reading in readings], 0))
    is_beam = np.array([reading.step == BEAM_STEP for reading in readings])
    several = np.array([len(reading.setting) > 1 for reading in readings])
    all_on, alone = several & ~is_beam, ~several & ~is_beam
    level, level_variance = _level(forecast, measured, alone if alone.any() else all_on)
    expected = forecast(level)
    predicted, sigma = expected.amplitude, np.sqrt(_variance(expected) + 2 * level_variance * expected.by_level**2)
    strong = all_on & (predicted >= np.median(predicted[all_on]))
    errors_db = (decibels(measured) - decibels(predicted))[strong]
    errors = (measured - predicted)[all_on]
    if expected.shared is not None:
        errors = _less_shared(errors, sigma[all_on], expected.shared[all_on])
    rms_score = float(np.sqrt(np.mean((errors / sigma[all_on]) ** 2)))
    rms_db, level_db = float(np.sqrt(np.mean(errors_db**2))), 20 * float(np.log10(level))
    figures = f"{all_on.sum()} all-on settings differ from the table by {rms_db:.2f} dB rms, {rms_score:.1f} sigma"
    outcome: Literal["pass", "fail", "error"]
    if abs(level_db) > MOST_LEVEL_DB:
        outcome, message = "error", f"The level has moved by {level_db:+.1f} dB since the run. Restore the bench."
    elif rms_score > _MOST_SCORE:
        outcome, message = "fail", f"{figures}: they do not agree. Suspect another unit, or an effect the run missed."
    else:
        outcome, message = "pass", f"{figures}: they agree."
    if beams := _beam_checks(measured[is_beam], predicted[is_beam], sigma[is_beam]) if outcome != "error" else ():
        message += f" {_beams_in_words(beams)}"
        outcome = "fail" if any(beam.state == "differs" for beam in beams) else outcome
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
        beams,
    )
