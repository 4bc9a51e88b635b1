"""The few lines that end a run, and its report."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from labcal.cli.listings import as_text, say, warn
from labcal.cli.progress import progress_bar
from labcal.core.calibration import WORKING_RANGE_DB
from labcal.core.errors import InputError, LabcalError
from labcal.core.events import Event, Finished, Watch
from labcal.core.units import format_count, format_hertz, format_seconds
from labcal.files.schema import check_model
from labcal.files.sequence import SequenceFile
from labcal.judge.listing import element_listing
from labcal.judge.verdict import Outcome
from labcal.records.folder import Run, RunFolder
from labcal.records.record import Record
from labcal.records.verifications import failed_since
from labcal.records.writing import to_json
from labcal.runner.beams import correction_for
from labcal.runner.joins import stored_bench
from labcal.runner.phaser import design_phaser, phaser_notes, phaser_refusal

__all__ = ["run_and_show", "show", "write_reports"]

_MOST_FINDINGS = 12
_MOST_ELEMENTS = 16
"""With more, their table is left to the report."""


def run_and_show(work: Callable[[Watch], Run], arguments: Namespace, *, kept: bool = True) -> int:
    """A verdict that has been recorded is shown, even if a signal then ends the command."""
    recorded: list[Path] = []

    def note_the_end(event: Event) -> None:
        if isinstance(event, Finished):
            recorded.append(event.folder)

    try:
        with progress_bar() as bar:
            run = work(Watch(subscribers=[bar, note_the_end]))
    except KeyboardInterrupt:
        for folder in recorded:
            _print(RunFolder(folder).as_run(), arguments, kept=kept)
            _tell_message(RunFolder(folder).read_record())
        raise
    if not recorded and not arguments.json:
        say(f"{run.folder} was finished already; nothing was measured.")
    return show(run, arguments, kept=kept)


def show(run: Run, arguments: Namespace, *, kept: bool = True) -> int:
    """Print the run, write its report, and return its exit code. Its message, which may be a warning, comes last."""
    record = run.record
    try:
        _print(run, arguments, kept=kept)
        if arguments.report and kept:
            write_reports(each.folder for each in (*run.parts, run))
    finally:
        _tell_message(record)
    return record.exit_code


def write_reports(folders: Iterable[Path]) -> None:
    """The record itself is whole, or has said that it is not, so a report that fails changes no exit code."""
    try:
        for folder in folders:
            from labcal.report.run_page import write_report

            write_report(folder)
    except LabcalError as error:
        warn(f"no report: {error}")


def _tell_message(record: Record) -> None:
    """Each limit that failed gets a line of its own."""
    if record.message and record.outcome is Outcome.FAIL:
        warn(
            record.message.replace("failed: ", "failed:\n  ", 1).replace("; m", ";\n  m").replace(" Then: ", "\nThen: ")
        )
    elif record.message:
        warn(record.message)


def _print(run: Run, arguments: Namespace, *, kept: bool) -> None:
    if arguments.json:
        print(to_json(run.result), end="", flush=True)
    elif tables := [each for each in run.parts or [run] if each.record.mean_level_dbm is not None]:
        say(*_heading(run.record))
        for table in tables:
            say(*_table_lines(table.record, briefly=bool(run.parts)))
            if not run.parts and table.calibration and len(table.calibration.live) <= _MOST_ELEMENTS:
                say("", as_text(element_listing(table.calibration)), "")
            say(*_correction_lines(table), *_phaser_lines(table), *_finding_lines(table.record))
        say(
            *_verdict_lines(run),
            f"Saved in {run.folder}" if kept else "Nothing was saved; add --out DIR to keep the run.",
        )


def _heading(record: Record) -> Iterator[str]:
    if record.simulated:
        yield "SIMULATED: no real unit was measured."
    plan = record.settings.method.plan if record.settings.bench else None
    named = {"Unit": record.dut, "Sequence": record.sequence_name, "Plan": plan, "From": record.solved_from}
    yield ". ".join(f"{what} {name}" for what, name in named.items() if name) + "."
    yield from (f"Assumed: {sentence}" for sentence in record.assumed)


def _verdict_lines(run: Run) -> Iterator[str]:
    record = run.record
    done = {part.record.frequency_hz for part in run.parts if part.record.mean_level_dbm is not None}
    if done and (missing := [format_hertz(each) for each in record.planned_hz if each not in done]):
        yield f"There is no table at {', '.join(missing)}."
    for limit in record.limits:
        element = "" if limit.passed or limit.element is None else f" (element {limit.element})"
        tone = f", at {format_hertz(limit.frequency_hz)}" if run.parts else ""
        yield f"{limit.name}: {limit.figures}, limit {limit.limit:g}{tone}: {limit.state}{element}"
    if record.limits and not record.limits_the_level:
        yield "No limit is set on the level."
    headline = record.headline
    if record.outcome is Outcome.PASS and any(failed_since(each.folder, each.record) for each in run.parts or [run]):
        headline = "NOT CONFIRMED, since a later verification failed"
    yield f"Verdict: {headline}{' (SIMULATED)' if record.simulated else ''}"


def _table_lines(record: Record, *, briefly: bool) -> Iterator[str]:
    gains = f"{record.gain_codes} gain codes x " if record.gain_codes > 1 else ""
    size = f"{format_count(record.elements, 'element')} x {gains}{record.codes} codes"
    size += ", as given" if record.imported else f" from {record.readings} readings"
    places = dict.fromkeys(filter(None, (record.label, record.frequency_hz and format_hertz(record.frequency_hz))))
    yield f"At {', '.join(map(str, places))}: {size}" if places else size
    if record.tone_hz:
        yield f"The source runs free, and was found at {format_hertz(record.tone_hz)}. The table holds for that tone."
    relative = "" if record.level_unit == "dBm" else " (relative)"
    snr = f"; SNR {record.noise.snr_db:.0f} dB" if record.noise else ""
    yield f"Level: {record.mean_level_dbm:.1f} {record.level_unit}{relative} for one element{snr}"
    if record.noise and any(each.kind == "per-element" for each in record.findings):
        yield "That SNR counts the errors of single codes as noise."
    at_full_gain, in_range = (" at full gain", f", over the top {WORKING_RANGE_DB:g} dB") if gains else ("", "")
    if sigma := record.uncertainty:
        yield (
            f"Standard uncertainty{at_full_gain}: "
            f"phase {sigma.median_phase_deg:.2f} deg (worst {sigma.worst_phase_deg:.2f}), "
            f"gain {sigma.median_gain_db:.3f} dB (worst {sigma.worst_gain_db:.3f})"
        )
    if truth := record.against_truth:
        yield (
            f"Error against the known truth{in_range}:\n"
            f"  phase {truth.phase_avg_deg:.2f} deg on average "
            f"({truth.phase_max_deg:.2f} at most), gain {truth.gain_avg_db:.3f} dB ({truth.gain_max_db:.3f} at most)"
        )
    if record.picks and not briefly:
        yield "References: " + ", ".join(f"{name} = {state}" for name, state in record.picks.items())
    if sigma and (target_deg := record.settings.method.target_phase_deg):
        reached = "reached" if sigma.rms_relative_phase_deg <= target_deg else "NOT reached within the budget"
        yield f"Target of {target_deg:g} deg rms {reached}: {sigma.rms_relative_phase_deg:.2f} deg"
    if record.inferred_states:
        yield f"{record.inferred_states} states were inferred: they come mostly from the model, not from readings."
    if record.verification and not briefly:
        yield f"The table was checked with fresh readings; see verify-{record.verification}.json."
    if (coverage := record.coverage) and not briefly:
        yield f"Beams are in the codebook files; their peak is {coverage.after['peak']:.1f} {coverage.unit}."
    if record.retries:
        yield f"Recovered from {record.retries} faults; see retries.jsonl."
    if record.estimated_real_seconds is not None:
        yield f"Estimated time on the real bench: {format_seconds(record.estimated_real_seconds)}"


def _correction_lines(run: Run) -> Iterator[str]:
    """A run without gain codes does not keep these figures, since only its look-up table has a use for them."""
    record = run.record
    errors = record.correction
    if errors is None and run.calibration and not record.part_of:
        with suppress(InputError):  # a run of the first release has only the path of its profile
            errors = correction_for(run.calibration, stored_bench(RunFolder(run.folder), record), None)
    if errors:
        over = f"over {errors.range_db:g} dB of gain" if record.gain_codes > 1 else "of phase alone"
        yield f"Rms error with a look-up table {over}:"
        yield (
            f"  before {errors.gain_before_db:.2f} dB, {errors.phase_with_offsets_deg:.1f} deg "
            f"({errors.phase_before_deg:.1f} without the offsets); "
            f"after {errors.expected_gain_db:.2f} dB, {errors.expected_phase_deg:.1f} deg"
        )


def _phaser_lines(run: Run) -> Iterator[str]:
    """What the Phaser's files cannot say of themselves, if the run's sequence asks for them."""
    folder, record, cal = RunFolder(run.folder), run.record, run.calibration
    with suppress(InputError):  # a stored sequence or bench that no longer loads has no such files
        wanted = check_model(SequenceFile, record.settings.sequence or {}, folder.setup).codebook
        if not (cal and wanted and "phaser" in wanted.formats and (config := stored_bench(folder, record))):
            return
        if refusal := phaser_refusal(cal):
            yield refusal
        elif trim := design_phaser(cal, config, wanted):
            yield from phaser_notes(trim, config, record)


def _finding_lines(record: Record) -> Iterator[str]:
    yield from (f"Finding ({each.kind}): {each.message}" for each in record.findings[:_MOST_FINDINGS])
    if (more := len(record.findings) - _MOST_FINDINGS) > 0:
        yield f"{more} more findings are in result.json."
    if not record.findings:
        yield "No findings."
