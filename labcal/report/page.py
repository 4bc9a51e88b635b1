"""One run's page, from its folder alone."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from labcal.beams.geometry import Geometry
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.units import format_hertz
from labcal.judge.verdict import Outcome
from labcal.judge.verification import Verification
from labcal.records.folder import RunFolder
from labcal.records.record import Record
from labcal.records.verifications import failed_since, read_verifications
from labcal.records.writing import write_atomically
from labcal.report.html import render
from labcal.runner.beams import geometry_of
from labcal.runner.joins import stored_bench
from labcal.runner.solve import Choices, solve_folder

__all__ = ["write_report"]

_LONGEST_DETAIL = 1000


def write_report(path: Path) -> Path:
    folder = RunFolder(path)
    record = folder.read_record()
    if not folder.result.exists():
        raise InputError(f"{path} is unfinished. Finish it first: labcal resume {path}")
    tables = [RunFolder(path / name) for name in record.parts or ()] or [folder]
    refuted = next(filter(None, (failed_since(each.path, each.read_record()) for each in tables)), None)
    page = render(
        "run.html.j2",
        record=record,
        banner=_banner(record, refuted),
        frequency=record.frequency_hz and format_hertz(record.frequency_hz),
        verifications=[check for each in tables for check in read_verifications(each.path).values()],
        figures=[] if record.mean_level_dbm is None else list(_figures(folder)),
        details=list(_details(record)),
    )
    write_atomically(folder.report, page)
    return folder.report


def _banner(record: Record, refuted: Verification | None) -> tuple[str, str]:
    """Its style and its text."""
    if record.outcome is not Outcome.PASS:
        return record.outcome, f"{record.headline}: {record.message}"
    if refuted:
        return Outcome.ERROR, f"NOT CONFIRMED: a later verification failed. {refuted.message}"
    if record.judged:
        return record.outcome if record.is_one_unit else "neutral", f"{record.headline}: within its limits."
    return "neutral", f"The unit was {record.headline}: no limits were set."


def _with_residuals(folder: RunFolder, cal: Calibration) -> Calibration:
    """The first release kept none, so its journal is fitted again for them."""
    if not folder.residuals.exists():
        with suppress(InputError):
            return replace(cal, diagnostics=solve_folder(folder, Choices()).cal.diagnostics)
    return cal


def _figures(folder: RunFolder) -> Iterator[tuple[str, str, bytes]]:
    from labcal.report import figures  # matplotlib is slow to load

    record, cal = folder.read_table()
    yield (
        "Gain and phase error",
        "Phase error is against the ideal ramp, each element's own offset removed. Dead elements are grey.",
        figures.maps(cal),
    )
    cal, readings = _with_residuals(folder, cal), folder.read_readings(record)
    times_s = [reading.time_s for reading in readings if reading.time_s is not None]
    caption = "One colour per element; crosses are the ideal codes. Red readings were left out."
    if len(readings) < record.readings:
        caption += f" The journal has only {len(readings)} of the run's {record.readings} readings; restore it."
    timed = cal.diagnostics is not None and len(times_s) == len(cal.diagnostics.used)
    yield "States and readings", caption, figures.history(cal, times_s if timed else None)
    config, caption = stored_bench(folder, record), "with the bench file's geometry or else a half-wave line."
    try:
        geometry = geometry_of(config, record.elements)
    except InputError as error:  # a run of the first release has only the path of its profile
        geometry, caption = Geometry.line(record.elements), f"for a half-wave line, because: {error}"
    eirp = config is not None and config.meter.path_loss_db is not None
    yield "Beams before and after", f"Predicted from the table, {caption}", figures.beams(cal, geometry, eirp=eirp)


def _details(record: Record) -> Iterator[tuple[str, str]]:
    bench = {
        key: value
        for key, value in (record.settings.bench or {}).items()
        if key not in ("simulation", "format_version")
    }
    rows: dict[str, object] = {
        "station": record.station,
        "operator": record.operator,
        "started": record.started,
        "resumed": ", ".join(resume.time for resume in record.resumes),
        "finished": record.finished,
        "solved from": record.solved_from,
        "golden unit": record.golden and (record.golden.dut or record.golden.id),
        "picks": record.picks,
        "retries": record.retries,
        **record.instruments,
        "method": asdict(record.settings.method),
        **{f"{key} setting": value for key, value in bench.items()},
        "versions": record.versions,
    }
    for key, value in rows.items():
        if value:
            listed = (f"{k} = {v}" for k, v in value.items() if v != {}) if isinstance(value, dict) else [str(value)]
            yield key, ", ".join(listed)[:_LONGEST_DETAIL]
