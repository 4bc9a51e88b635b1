"""Checking a table on the bench, with all-on settings that it was not fitted to."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from labcal.beams.codebook import design_codebook, weights
from labcal.bench.locks import lock_folder
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.method import Method
from labcal.core.setting import Setting
from labcal.core.units import dbm_to_watts
from labcal.records.files import write_json
from labcal.records.journal import read_journal
from labcal.runner.bench import Bench, open_bench
from labcal.runner.record import now
from labcal.runner.stored import Stored
from labcal.sequences.plan import Request

__all__ = ["verify_on", "verify_run"]

_log = logging.getLogger("labcal")
_MOST_SCORE = 2.5
_SLACK = 0.005
"""Of the amplitude: a mismatch this small (0.04 dB) is no fault, however quiet the bench."""
_MOST_LEVEL_DB = 3.0


def verify_run(stored: Stored, count: int) -> dict[str, Any]:
    config, dry_run = stored.require_bench(), stored.result.get("dry_run", False)
    with lock_folder(stored.folder.path), open_bench(config, dry_run=dry_run, note=_log.warning) as bench:
        return verify_on(bench, stored, count)


def verify_on(bench: Bench, stored: Stored, count: int = 24) -> dict[str, Any]:
    """Measure, judge, and add the outcome to the folder as a new verify-N.json."""
    config, cal, result = stored.require_bench(), stored.calibration, stored.result
    shape = config.shape()
    if (shape.elements, shape.codes) != cal.response.shape:
        raise InputError(f"the bench's array is not the size of {stored.folder.path}'s. Use its own bench file.")
    seen = [reading.setting for reading in read_journal(stored.folder.journal, *cal.response.shape)]
    codes = _unseen(cal, seen, count, config.restrict(Method(max_on=result["settings"]["method"].get("max_on"))))
    single = np.full_like(codes[:8], -1)
    if getattr(shape, "can_switch_off", True):  # elements alone tell a moved level from compression
        single[np.arange(len(single)), np.resize(np.flatnonzero(cal.live), len(single))] = 0
        codes = np.vstack([codes, single])
    with bench.rf_on():
        sequencer = bench.sequencer()
        measured_w = np.array([sequencer.measure(Request(_setting(row), "verify")).power_w for row in codes])
    outcome = {"format_version": 1, "time": now(), "simulated": bench.simulated or result["simulated"]}
    outcome |= _judge(cal, result, codes, measured_w)
    number = 1 + max((int(path.stem[7:]) for path in stored.folder.verifications), default=0)
    write_json(stored.folder.path / f"verify-{number}.json", outcome)
    return outcome


def _setting(codes: np.ndarray) -> Setting:
    return Setting((element, code) for element, code in enumerate(codes) if code >= 0)


def _unseen(cal: Calibration, seen: Sequence[Setting], count: int, within: Method) -> np.ndarray:
    """From beams on the probe, which show compression, to scattered ones, which show phase errors."""
    (elements, codes), rng = cal.response.shape, np.random.default_rng(0)
    peak, taken, rows = design_codebook(cal.response, [0]).codes[0], set(seen), list[np.ndarray]()
    for _ in range(50 * count):
        scatter = rng.normal(0, 0.03 + 0.25 * len(rows) / count + 0.1 * rng.uniform() ** 4, elements)
        row = (peak + rng.integers(codes) + np.round(codes * scatter).astype(int)) % codes
        row[rng.permutation(elements)[within.max_on or elements :]] = -1
        safe = 2 * abs(weights(cal.response, row).sum()) ** 2 < dbm_to_watts(within.ceiling_dbm or 0)
        if safe and len(rows) < count and _setting(row) not in taken:
            taken.add(_setting(row))
            rows.append(row)
    if len(rows) < 4:
        raise InputError("no all-on setting is left that is new and under the meter's ceiling. Lower the level.")
    return np.array(rows)


def _judge(cal: Calibration, result: dict[str, Any], codes: np.ndarray, measured_w: np.ndarray) -> dict[str, Any]:
    noise, lit = result["noise"], (codes >= 0).sum(axis=1)
    parts = weights(cal.response, codes)
    field = parts.sum(axis=1) + complex(*noise["leakage_sqrt_w"])
    predicted, measured = np.abs(field), np.sqrt(np.maximum(measured_w, 0))
    along = parts * np.exp(-1j * np.angle(field))[:, None]
    table = (along.real * weights(cal.gain_sigma_db, codes) / 8.686) ** 2
    table += (along.imag * np.radians(weights(cal.relative_phase_sigma_deg, codes))) ** 2
    variance = table.sum(axis=1) + (lit - 1) ** 2 * noise["leakage_sigma_sqrt_w"] ** 2 / 2 + noise["field_w"] / 2
    variance += (noise["relative"] ** 2 / 4 + _SLACK**2) * predicted**2
    variance += noise["detector_w"] ** 2 / (4 * predicted**2 + noise["detector_w"] + 1e-300)
    all_on = lit > 1
    anchor = all_on if all_on.all() else ~all_on
    weight = float(np.sum(predicted[anchor] ** 2 / variance[anchor]))
    level = max(float(np.sum((measured * predicted / variance)[anchor])) / weight, 1e-10)
    score = (measured / level - predicted) / np.sqrt(variance + 2 * predicted**2 / weight)
    error_db = 20 * np.log10(np.maximum(measured / level, 1e-30) / np.maximum(predicted, 1e-30))
    strong = all_on & (predicted >= np.median(predicted[all_on]))
    rms_score, level_db = float(np.sqrt(np.mean(score[all_on] ** 2))), 20 * float(np.log10(level))
    rms_db = float(np.sqrt(np.mean(error_db[strong] ** 2)))
    message = f"{all_on.sum()} all-on settings differ from the table by {rms_db:.2f} dB rms, {rms_score:.1f} sigma"
    outcome = "error" if abs(level_db) > _MOST_LEVEL_DB else "fail" if rms_score > _MOST_SCORE else "pass"
    message = {
        "pass": f"{message}: they agree.",
        "fail": f"{message}: they do not agree. Suspect compression, coupling, or another unit.",
        "error": f"The level has moved by {level_db:+.1f} dB since the run. Restore the bench.",
    }[outcome]
    readings = [
        {"setting": str(_setting(row)), "measured_w": float(power_w), "predicted_w": float(amplitude**2)}
        for row, power_w, amplitude in zip(codes, measured_w, predicted, strict=True)
    ]
    summary = {"outcome": outcome, "message": message, "rms_error_db": rms_db, "rms_sigmas": rms_score}
    return {**summary, "level_change_db": level_db, "readings": readings}
