"""One run's page."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError, UndeterminedError
from labcal.records.files import read_json, write_atomically
from labcal.records.folder import FORMAT_VERSION, RunFolder
from labcal.report.html import render
from labcal.runner.offline import load_source
from labcal.runner.stored import geometry_of, open_run

__all__ = ["write_report"]


def write_report(path: Path, calibration: Calibration | None = None) -> Path:
    """Without `calibration`, the stored table is shown and the journal is fitted again for its residuals."""
    folder = RunFolder(path)
    folder.read_setup()
    if not folder.result.exists():
        raise InputError(f"{path} is unfinished. Finish it first: labcal resume {path}")
    result = read_json(folder.result, FORMAT_VERSION)
    page = render(
        "run.html.j2",
        result=result,
        verifications=[read_json(each, 1) for each in folder.verifications],
        figures=list(_figures(path, calibration)) if "mean_level_dbm" in result else [],
        details=list(_details(result)),
    )
    write_atomically(folder.report, page)
    return folder.report


def _figures(path: Path, cal: Calibration | None) -> Iterator[tuple[str, str, bytes]]:
    from labcal.report import figures

    stored = open_run(path)
    if cal is None:
        procedure, readings, _ = load_source(path, {}, None, None)
        cal = stored.calibration
        with suppress(UndeterminedError):
            cal = replace(cal, readings=tuple(readings), diagnostics=procedure.solve(readings).diagnostics)
    yield (
        "Gain and phase error",
        "Phase error is against the ideal ramp, each element's own offset removed. Dead elements are grey.",
        figures.maps(cal),
    )
    times_s = [reading.time_s for reading in cal.readings if reading.time_s is not None]
    yield (
        "States and readings",
        "One colour per element; crosses are the ideal codes. Red readings were left out.",
        figures.history(cal, times_s if len(times_s) == len(cal.readings) else None),
    )
    config = stored.config
    yield (
        "Beams before and after",
        "Predicted from the table, with the bench file's geometry or else a half-wave line.",
        figures.beams(
            cal, geometry_of(config, len(cal.live)), eirp=bool(config and config.meter.path_loss_db is not None)
        ),
    )


def _details(result: dict[str, Any]) -> Iterator[tuple[str, str]]:
    tables = {key: result.get(key) for key in ("station", "operator", "started", "finished", "picks", "retries")}
    tables |= result["instruments"] | {"method": result["settings"]["method"]}
    tables |= {
        f"{key} setting": value for key, value in result["settings"].get("bench", {}).items() if key != "simulation"
    }
    for key, value in (tables | {"versions": result["versions"]}).items():
        if value and key != "format_version setting":
            listed = (f"{k} = {v}" for k, v in value.items() if v != {}) if isinstance(value, dict) else [str(value)]
            yield key, ", ".join(listed)[:1000]
