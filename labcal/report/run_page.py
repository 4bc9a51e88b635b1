"""One run's page, from its folder alone."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from labcal.beams.geometry import Geometry, as_directions
from labcal.bench.file import BenchFile
from labcal.core.calibration import WORKING_RANGE_DB, Calibration, Finding
from labcal.core.errors import InputError
from labcal.core.units import format_hertz
from labcal.files.sequence import BeamsWanted
from labcal.files.table import listed
from labcal.judge.limits import LimitResult
from labcal.judge.listing import Listing, element_listing
from labcal.judge.verdict import Outcome
from labcal.judge.verification import Verification
from labcal.records.folder import RunFolder
from labcal.records.record import Record
from labcal.records.verifications import failed_since, read_verifications
from labcal.records.writing import write_atomically
from labcal.report.facts import ELEMENTS_CAPTION, correction_in_words, facts_of, inferred_in_words, level_in_words
from labcal.report.html import Picture, render
from labcal.report.plots import band, beams, gains, readings, table
from labcal.report.plots.canvas import panels
from labcal.report.settings import described
from labcal.runner.beams import geometry_of, gives_eirp, grid_of
from labcal.runner.choices import Choices
from labcal.runner.joins import stored_bench
from labcal.runner.solve import solve_folder

__all__ = ["write_report"]

_LEVEL_REACH_DB = 10
"""How far inside a limit on level or EIRP its gauge begins. Other gauges begin at zero."""
_EXAMPLE_DEG, _EXAMPLE_SIDELOBES_DB = (0, 20), 25
"""For a run with gain codes whose sequence shapes no beams. Four elements can reach this taper."""


def write_report(path: Path) -> Path:
    folder = RunFolder(path)
    record = folder.read_record()
    if not folder.result.exists():
        raise InputError(f"{path} is unfinished. Finish it first: labcal resume {path}")
    tables = [RunFolder(path / name) for name in record.parts or ()] or [folder]
    refuted = next(filter(None, (failed_since(each.path, each.read_record()) for each in tables)), None)
    frequencies = ", ".join(map(format_hertz, _frequencies_hz(record, tables)))
    if record.parts:
        body = _several_tables(record, tables, frequencies)
    else:
        body = {} if record.mean_level_dbm is None else _one_table(folder)
    page = render(
        "run.html.j2",
        record=record,
        banner=_banner(record, refuted),
        verifications=[
            (f" at {each.path.name}" if record.parts else "", check)
            for each in tables
            for check in read_verifications(each.path).values()
        ],
        limits=[(each, format_hertz(each.frequency_hz), _gauge(each)) for each in record.limits],
        settings=described(record, frequencies),
        **body,
    )
    write_atomically(folder.report, page)
    return folder.report


def _frequencies_hz(record: Record, tables: list[RunFolder]) -> list[float]:
    """All that the unit was to be measured at, even if it stopped short of some."""
    if record.frequency_hz is None and record.planned_hz:
        return record.planned_hz
    return list(dict.fromkeys(filter(None, (each.read_record().frequency_hz for each in tables))))


def _banner(record: Record, refuted: Verification | None) -> tuple[str, str]:
    """Its style and its text."""
    if record.outcome is Outcome.FAIL:
        by_margin = sorted((each for each in record.limits if each.failed), key=lambda each: -each.margin)
        failed = {each.name: _failure(each, several=bool(record.parts)) for each in by_margin}.values()  # at its worst
        then = (record.message or "").partition(" Then: ")
        return record.outcome, f"FAIL. {' '.join(failed)}{then[1]}{then[2]}"
    if record.outcome is not Outcome.PASS:
        return record.outcome, f"{record.headline}: {record.message}"
    if refuted:
        return Outcome.ERROR, f"NOT CONFIRMED: a later verification failed. {refuted.message}"
    if record.judged:
        return record.outcome if record.is_one_unit else "neutral", f"{record.headline}: within its limits."
    return "neutral", f"The unit was {record.headline}: no limits were set."


def _failure(limit: LimitResult, *, several: bool) -> str:
    where = [format_hertz(limit.frequency_hz)] if several else []
    if limit.element is not None:
        where.append(f"element {limit.element}")
    return f"{limit.words}: {limit.value:.3g}{limit.unit}, limit {limit.limit:g}{limit.unit}" + (
        f" ({', '.join(where)})." if where else "."
    )


def _gauge(limit: LimitResult) -> float:
    """How much of its room the value takes: 1 - margin / room, which is 1 at the limit.

    A count's limit is drawn halfway to the next whole number, so that a count at its limit is seen to be inside.
    """
    beyond = 0.5 if limit.is_count else 0
    room = _LEVEL_REACH_DB if limit.name.endswith("dbm") else limit.limit + beyond
    margin = limit.margin + beyond
    return max(1 - margin / room, 0) if room > 0 else 1 - margin


def _limits_by_name(record: Record) -> Mapping[str, float]:
    return {each.name: each.limit for each in record.limits}


def _one_table(folder: RunFolder) -> dict[str, Any]:
    record, cal = folder.read_table()
    figure, axes = panels(1 if cal.per_element else 2, 2)
    table.draw_elements(axes, cal, _limits_by_name(record))
    config, wanted = stored_bench(folder, record), _beams_wanted(record)
    geometry, source = _geometry(config, record.elements)
    return {
        "facts": facts_of(cal, record.readings),
        "lead": Picture("Elements", ELEMENTS_CAPTION, figure),
        "elements": element_listing(cal),
        "inferred": inferred_in_words([cal]),
        "correction": correction_in_words(cal, grid_of(wanted), geometry),
        "pictures": [
            *_gain_codes(cal),
            *_state_maps(cal),
            _readings(folder, record, cal),
            *_beams(cal, geometry, source, wanted, eirp=gives_eirp(cal, config)),
        ],
    }


def _state_maps(cal: Calibration) -> Iterator[Picture]:
    if cal.per_element:
        return
    figure, axes = panels(2 if cal.has_error_bars else 1, 2)
    table.draw_errors(axes[:2], cal)
    if cal.has_error_bars:
        table.draw_uncertainty(axes[2:], cal)
    caption = (
        "A state is one element at one code. Its phase error is against even steps, with the element's offset removed. "
        "The colour scales are the same in every report."
    )
    yield Picture("Every state", caption, figure)


def _readings(folder: RunFolder, record: Record, cal: Calibration) -> Picture:
    caption = "The grey circle is the array's mean gain."
    if record.imported:
        return Picture("States", caption, readings.states_and_readings(cal, None))
    if not folder.residuals.exists():  # the first release kept none, so its journal is fitted again for them
        with suppress(InputError):
            cal = replace(cal, diagnostics=solve_folder(folder, Choices()).cal.diagnostics)
    journal = folder.read_readings(record)
    times_s = [reading.time_s for reading in journal if reading.time_s is not None]
    caption += " A residual is a reading less what the table predicts; noise alone keeps nearly all within ±3."
    if len(journal) < record.readings:
        caption += f" The journal has only {len(journal)} of the run's {record.readings} readings; restore it."
    timed = cal.diagnostics is not None and len(times_s) == len(cal.diagnostics.used)
    return Picture("States and readings", caption, readings.states_and_readings(cal, times_s if timed else None))


def _geometry(config: BenchFile | None, elements: int) -> tuple[Geometry, str]:
    """And the end of a caption that says where it is from."""
    try:
        return geometry_of(config, elements), "with the bench file's geometry or else a half-wave line."
    except InputError as error:  # a run of the first release has only the path of its profile
        return Geometry.line(elements), f"for a half-wave line, because: {error}"


def _beams_wanted(record: Record) -> BeamsWanted | None:
    try:
        return BeamsWanted.model_validate((record.settings.sequence or {})["codebook"])
    except (KeyError, ValueError):
        return None


def _gain_codes(cal: Calibration) -> Iterator[Picture]:
    if cal.gain_table:
        figure, axes = panels(2, 2)
        gains.draw_gain_codes(axes, cal)
        caption = (
            "Each line is one live element, as a mean over its phase codes; the uncertainty is that of one state. "
            f"Grey gain codes are outside the working range, the top {WORKING_RANGE_DB:g} dB, and are less well known. "
            "The plots of elements and states are at full gain."
        )
        yield Picture("Gain codes", caption, figure)


def _beams(
    cal: Calibration, geometry: Geometry, source: str, wanted: BeamsWanted | None, *, eirp: bool
) -> Iterator[Picture]:
    if len(cal.live) < 2:
        return
    figure = beams.before_and_after(cal, geometry, eirp=eirp)
    yield Picture("Beams before and after", f"They are predicted from the table, {source}", figure)
    if not cal.gain_table:
        return
    own = wanted if wanted and wanted.is_shaped else None
    directions = as_directions((own and own.directions) or _EXAMPLE_DEG)[: len(_EXAMPLE_DEG)]
    figure, words = gains.shaped_beams(
        cal, geometry, directions, own.sidelobes_db if own else _EXAMPLE_SIDELOBES_DB, eirp=eirp
    )
    whose = "shaped as the sequence asks" if own else "examples of what labcal codebook can do"
    yield Picture("Levelled and tapered beams", " ".join([f"These predicted beams are {whose}.", *words]), figure)


def _in_short(finding: Finding) -> str:
    return finding.kind if finding.element is None else f"element {finding.element} {finding.kind}"


def _several_tables(record: Record, folders: list[RunFolder], frequencies: str) -> dict[str, Any]:
    rows, tables, measured_hz = [], {}, set()
    for folder in folders:
        part = folder.read_record()
        measured_hz.add(part.frequency_hz)
        name, figures = part.label or format_hertz(part.frequency_hz or 0), ("-", "-", "-")
        if part.mean_level_dbm is not None:
            cal = tables[name] = folder.read_table()[1]
            worst_deg = "-" if cal.per_element else f"{cal.element_rms_error_deg[cal.live].max():.1f}"
            figures = (
                level_in_words(cal),
                worst_deg,
                listed(list(dict.fromkeys(map(_in_short, cal.findings)))) or "none",
            )
        rows.append((name, *figures, part.headline))
    rows += [
        (format_hertz(each), "-", "-", "-", "not measured") for each in record.planned_hz if each not in measured_hz
    ]
    gain_codes = max((cal.gain_codes for cal in tables.values()), default=1)
    by_gain = f"{gain_codes} gain codes × " if gain_codes > 1 else ""
    header = ("table", "level of one element", "worst rms error (deg)", "findings", "outcome")
    body: dict[str, Any] = {
        "facts": {
            "Frequency": frequencies or "not given",
            "Array": f"{record.elements} elements × {by_gain}{record.codes} codes",
        },
        "inferred": inferred_in_words(tables.values()),
        "parts": Listing("Each table has a report of its own", header, rows),
    }
    if len({len(cal.live) for cal in tables.values()}) == 1:
        title = "Elements against frequency" if band.differ_in_frequency(tables) else "Elements in each table"
        body["lead"] = Picture(title, ELEMENTS_CAPTION, band.elements_across(tables, _limits_by_name(record)))
    if figure := band.limits_across(record.limits):
        body["pictures"] = [Picture("Limits against frequency", "", figure)]
    return body
