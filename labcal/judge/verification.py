"""A table against readings that it was not fitted to.

A setting's predicted amplitude is |L + Σ x|, with the leakage L. Its variance has the table's error bars, resolved
along that field, and the noise that the run found. One level is fitted first, from the elements that were read alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from labcal.core.calibration import Calibration, Diagnostics
from labcal.core.envelope import MOST_LEVEL_DB
from labcal.core.numeric import OFF_CODE, Complexes, Floats, Ints, decibels, weights
from labcal.core.reading import Reading
from labcal.core.units import DB_PER_NEPER

__all__ = ["Checked", "Verification", "verified"]

_MOST_SCORE = 2.5
"""Rms, in standard deviations. Error bars that are right give 1, and short runs' may be somewhat too small."""
_SLACK = 0.005
"""Of the amplitude: a mismatch this small (0.04 dB) is no fault, however quiet the bench."""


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


def _variance(cal: Calibration, bench: Diagnostics, codes: Ints, field: Complexes) -> Floats:
    along = weights(cal.response, codes) * np.exp(-1j * np.angle(field))[:, None]
    table = (along.real * weights(cal.gain_sigma_db, codes) / DB_PER_NEPER) ** 2
    table += (along.imag * np.radians(weights(cal.relative_phase_sigma_deg, codes))) ** 2
    lit, power_w = (codes != OFF_CODE).sum(axis=1), np.abs(field) ** 2
    variance = table.sum(axis=1) + (lit - 1) ** 2 * bench.leakage_sigma**2 / 2 + bench.field_noise_w / 2
    variance += (bench.relative_noise**2 / 4 + _SLACK**2) * power_w
    return np.asarray(variance + bench.detector_noise_w**2 / (4 * power_w + bench.detector_noise_w + 1e-300))


def verified(cal: Calibration, readings: Sequence[Reading]) -> Verification:
    bench = cal.diagnostics
    assert bench is not None
    codes = np.array([[reading.setting.get(n, OFF_CODE) for n in range(len(cal.live))] for reading in readings])
    field = weights(cal.response, codes).sum(axis=1) + bench.leakage
    predicted, measured = np.abs(field), np.sqrt(np.maximum([reading.power_w for reading in readings], 0))
    variance, all_on = _variance(cal, bench, codes, field), (codes != OFF_CODE).sum(axis=1) > 1
    anchor = all_on if all_on.all() else ~all_on
    weight = float(np.sum(predicted[anchor] ** 2 / variance[anchor]))
    level = max(float(np.sum((measured * predicted / variance)[anchor])) / weight, 1e-10)
    sigma = np.sqrt(variance + 2 * predicted**2 / weight)
    strong = all_on & (predicted >= np.median(predicted[all_on]))
    errors_db = (decibels(measured / level) - decibels(predicted))[strong]
    rms_score = float(np.sqrt(np.mean(((measured / level - predicted) / sigma)[all_on] ** 2)))
    rms_db, level_db = float(np.sqrt(np.mean(errors_db**2))), 20 * float(np.log10(level))
    figures = f"{all_on.sum()} all-on settings differ from the table by {rms_db:.2f} dB rms, {rms_score:.1f} sigma"
    outcome: Literal["pass", "fail", "error"]
    if abs(level_db) > MOST_LEVEL_DB:
        outcome, message = "error", f"The level has moved by {level_db:+.1f} dB since the run. Restore the bench."
    elif rms_score > _MOST_SCORE:
        outcome, message = "fail", f"{figures}: they do not agree. Suspect compression, coupling, or another unit."
    else:
        outcome, message = "pass", f"{figures}: they agree."
    checked = (Checked(str(r.setting), r.power_w, float(each**2)) for r, each in zip(readings, predicted, strict=True))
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
