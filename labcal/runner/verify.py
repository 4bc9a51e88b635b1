"""Checking a table on the bench, with all-on settings that it was not fitted to."""

import logging
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np

from labcal.beams.codebook import design_codebook, weights
from labcal.bench.bench import Bench
from labcal.bench.instruments import Instruments
from labcal.bench.locks import lock_folder
from labcal.core.calibration import Calibration
from labcal.core.envelope import Envelope
from labcal.core.errors import InputError
from labcal.core.method import Method
from labcal.core.setting import Setting
from labcal.records.files import write_json
from labcal.records.journal import read_journal
from labcal.runner.headroom import LEVEL_RISE, MOST_LEVEL_DB
from labcal.runner.record import now
from labcal.runner.sequencer import Sequencer
from labcal.runner.stored import Stored
from labcal.sequences.plan import Request

__all__ = ["verify_on", "verify_run"]

_log = logging.getLogger("labcal")
_MOST_SCORE = 2.5
_SLACK = 0.005
"""Of the amplitude: a mismatch this small (0.04 dB) is no fault, however quiet the bench."""
_DRAWS_PER_SETTING = 50
_DRAWS_PER_STEP = 10
"""After this many draws the scatter grows as if one had been taken, or a low ceiling would refuse them all."""
_THINNING = 0.75
"""The share of the elements that stays on, each time that a setting is over the ceiling."""


def verify_run(stored: Stored, count: int) -> dict[str, Any]:
    config, dry_run = stored.require_bench(), stored.result.get("dry_run", False)
    with lock_folder(stored.folder.path), closing(Bench(config, dry_run=dry_run)) as bench:
        return bench.hold(lambda: verify_on(bench.ready(config.frequency, _log.warning), stored, count))


def verify_on(bench: Instruments, stored: Stored, count: int = 24) -> dict[str, Any]:
    """Measure, judge, and add the outcome to the folder as a new verify-N.json."""
    config, cal, result = stored.require_bench(), stored.calibration, stored.result
    shape = bench.array
    if (shape.elements, shape.codes) != cal.response.shape:
        raise InputError(f"the bench's array is not the size of {stored.folder.path}'s. Use its own bench file.")
    seen = [reading.setting for reading in read_journal(stored.folder.journal, *cal.response.shape)]
    caps = {key: result["settings"]["method"].get(key) for key in ("max_on", "ceiling_dbm")}
    envelope = config.restrict(Method(**caps)).envelope
    envelope.require_possible(shape)
    codes = _unseen(cal, seen, count, envelope, can_switch_off=shape.can_switch_off)
    single = np.full_like(codes[:8], -1)
    if shape.can_switch_off:  # elements alone tell a moved level from compression
        single[np.arange(len(single)), np.resize(np.flatnonzero(cal.live), len(single))] = 0
        codes = np.vstack([codes, single])
    bench.rf_on()
    sequencer, leakage = Sequencer(bench, envelope), complex(*result["noise"]["leakage_sqrt_w"])
    for element, field in enumerate(cal.response[:, 0]):
        sequencer.headroom.recall(Setting({element: 0}), abs(field + leakage) ** 2)
    requests = [Request(_setting(row), "verify", predicted=True) for row in codes]
    measured_w = np.array([sequencer.measure(request).power_w for request in requests])
    bench.rf_off()
    outcome = {"format_version": 1, "time": now(), "simulated": bench.simulated or result["simulated"]}
    outcome |= _judge(cal, result, codes, measured_w)
    number = 1 + max((int(path.stem[7:]) for path in stored.folder.verifications), default=0)
    write_json(stored.folder.path / f"verify-{number}.json", outcome)
    return outcome


def _setting(codes: np.ndarray) -> Setting:
    return Setting((element, code) for element, code in enumerate(codes) if code >= 0)


def _unseen(
    cal: Calibration, seen: Sequence[Setting], count: int, envelope: Envelope, *, can_switch_off: bool
) -> np.ndarray:
    """From beams on the probe, which show compression, to scattered ones, which show phase errors.

    As many elements are on as the envelope allows. Settings that it refuses make later draws more scattered.
    """
    (elements, codes), rng = cal.response.shape, np.random.default_rng(0)
    peak, taken, rows = design_codebook(cal.response, [0]).codes[0], set(seen), list[np.ndarray]()
    for draw in range(_DRAWS_PER_SETTING * count):
        progress = max(len(rows), draw / _DRAWS_PER_STEP) / count
        scatter = rng.normal(0, 0.03 + 0.25 * progress + 0.1 * rng.uniform() ** 4, elements)
        row = (peak + rng.integers(codes) + np.round(codes * scatter).astype(int)) % codes
        order, on = rng.permutation(elements), min(envelope.max_on, elements)
        row[order[on:]] = -1
        while not _fits(cal, row, envelope) and can_switch_off and on > 2:
            on = int(_THINNING * on)
            row[order[on:]] = -1
        if _fits(cal, row, envelope) and _setting(row) not in taken:
            taken.add(_setting(row))
            rows.append(row)
        if len(rows) == count:
            break
    if len(rows) < 4:
        raise InputError("no setting is left that is new and under the ceiling. Lower the level.")
    return np.array(rows)


def _fits(cal: Calibration, row: np.ndarray, envelope: Envelope) -> bool:
    parts = weights(cal.response, row)
    return bool(LEVEL_RISE * abs(parts.sum()) ** 2 < envelope.ceiling_w and envelope.holds_while_switching(parts))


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
    outcome = "error" if abs(level_db) > MOST_LEVEL_DB else "fail" if rms_score > _MOST_SCORE else "pass"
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
