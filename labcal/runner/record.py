"""The record of a run: result.json and the files beside it."""

import platform
import uuid
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import labcal
from labcal.core.calibration import Calibration
from labcal.core.errors import BenchError
from labcal.records.calibration_csv import write_calibration
from labcal.records.files import write_atomically, write_json
from labcal.records.folder import FORMAT_VERSION, RunFolder
from labcal.records.junit import junit_xml
from labcal.runner.procedure import Procedure

__all__ = ["Run", "conclude", "new_result", "now", "save_calibration"]


@dataclass(frozen=True)
class Run:
    folder: Path
    result: dict[str, Any]
    """As in result.json."""
    calibration: Calibration | None
    parts: tuple["Run", ...] = ()
    """One for each frequency, if there are several."""

    @property
    def outcome(self) -> str:
        """pass, fail (the unit), error (the bench) or aborted."""
        return str(self.result["outcome"])


def conclude(folder: RunFolder, result: dict[str, Any]) -> dict[str, Any]:
    """Write the verdict, result.json last. A verdict that cannot be recorded becomes an error."""
    result = {"findings": [], "limits": [], "retries": 0, **result, "finished": now()}
    try:
        write_atomically(folder.path / "junit.xml", junit_xml(result))
        write_json(folder.result, result)
    except BenchError as error:
        message = f"{error} Then: labcal resume {folder.path}"
        if result["outcome"] in ("error", "aborted"):  # its own message may say that something is still on
            message += f"\nBefore that: {result.get('message', '')}"
        result |= {"outcome": "error", "exit_code": 3, "message": message}
        with suppress(OSError):
            (folder.path / "junit.xml").unlink()
        with suppress(BenchError):
            write_json(folder.result, result)
    return result


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def new_result(procedure: Procedure, *, simulated: bool) -> dict[str, Any]:
    """What is known before the first reading; run.json holds this much."""
    return {
        "format_version": FORMAT_VERSION,
        "id": uuid.uuid4().hex,
        "simulated": simulated,
        "started": now(),
        "elements": procedure.elements,
        "codes": procedure.codes,
        "phase_sense": procedure.phase_sense,
        "settings": {"method": procedure.method.model_dump(mode="json")},
        "instruments": {},
        "versions": _versions(),
    }


def save_calibration(folder: RunFolder, calibration: Calibration, *, simulated: bool) -> dict[str, Any]:
    """Write the table; return what result.json says of it."""
    write_calibration(folder.table, calibration, simulated=simulated)
    live, bench = calibration.live, calibration.diagnostics
    assert bench is not None
    return {
        "findings": [asdict(finding) for finding in calibration.findings],
        "picks": {name: str(state) for name, state in calibration.picks.items()},
        "mean_level_dbm": calibration.mean_gain_db + 30,
        "uncertainty": {
            "median_phase_deg": float(np.median(calibration.phase_sigma_deg[live])),
            "worst_phase_deg": float(calibration.phase_sigma_deg[live].max()),
            "rms_relative_phase_deg": float(np.sqrt(np.mean(calibration.relative_phase_sigma_deg[live] ** 2))),
            "median_gain_db": float(np.median(calibration.gain_sigma_db[live])),
            "worst_gain_db": float(calibration.gain_sigma_db[live].max()),
        },
        "noise": {
            "snr_db": bench.snr_db,
            "field_w": bench.field_noise_w,
            "relative": bench.relative_noise,
            "detector_w": bench.detector_noise_w,
            "leakage_sqrt_w": [bench.leakage.real, bench.leakage.imag],
            "leakage_sigma_sqrt_w": bench.leakage_sigma,
            "readings_left_out": int((~bench.used).sum()),
        },
    }


@cache
def _versions() -> dict[str, str]:
    versions = {"labcal": labcal.__version__, "python": platform.python_version()}
    for package in ("numpy", "scipy", "pyvisa", "pyvisa-py", "pyserial"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
