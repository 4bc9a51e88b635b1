"""The few lines that end a run, and its report."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from labcal.cli.progress import progress_bar
from labcal.core.errors import LabcalError
from labcal.core.events import Event, Finished, Watch
from labcal.core.units import format_hertz, format_seconds
from labcal.judge.verdict import Outcome
from labcal.records.folder import Run, RunFolder
from labcal.records.record import Record
from labcal.records.verifications import failed_since
from labcal.records.writing import to_json

__all__ = ["run_and_show", "show", "write_reports"]

_MOST_FINDINGS = 12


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
        print(f"{run.folder} was finished already; nothing was measured.")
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
            from labcal.report.page import write_report

            write_report(folder)
    except LabcalError as error:
        print(f"labcal: no report: {error}", file=sys.stderr)


def _tell_message(record: Record) -> None:
    if record.message:
        print(f"labcal: {record.message}", file=sys.stderr)


def _print(run: Run, arguments: Namespace, *, kept: bool) -> None:
    record = run.record
    if arguments.json:
        print(to_json(run.result), end="", flush=True)
    elif tables := [each for each in (part.record for part in run.parts or [run]) if each.uncertainty]:
        saved = f"Saved in {run.folder}" if kept else "Nothing was saved; add --out DIR to keep the run."
        lines = [
            *_heading(record),
            *(line for table in tables for line in _table_lines(table)),
            *_verdict_lines(run),
        ]
        print("\n".join([*lines, saved]), flush=True)


def _heading(record: Record) -> Iterator[str]:
    if record.simulated:
        yield "SIMULATED: no real unit was measured."
    named = {"Unit": record.dut, "Sequence": record.sequence_name, "Plan": record.settings.method.plan}
    yield ". ".join(f"{what} {name}" for what, name in named.items() if name) + "."


def _verdict_lines(run: Run) -> Iterator[str]:
    record = run.record
    for limit in record.limits:
        element = "" if limit.passed or limit.element is None else f" (element {limit.element})"
        figures = f"{limit.figures}, limit {limit.limit:g}, at {format_hertz(limit.frequency_hz)}"
        yield f"{limit.name}: {figures}: {limit.state}{element}"
    headline = record.headline
    if record.outcome is Outcome.PASS and any(failed_since(each.folder, each.record) for each in run.parts or [run]):
        headline = "NOT CONFIRMED, since a later verification failed"
    yield f"Verdict: {headline}{' (SIMULATED)' if record.simulated else ''}"


def _table_lines(record: Record) -> Iterator[str]:
    sigma, noise = record.uncertainty, record.noise
    assert sigma is not None and noise is not None
    size = f"{record.elements} elements x {record.codes} codes from {record.readings} readings"
    yield f"At {format_hertz(record.frequency_hz)}: {size}" if record.frequency_hz else size
    yield f"Level: {record.mean_level_dbm:.1f} dBm for one element; SNR {noise.snr_db:.0f} dB"
    yield (
        f"Standard uncertainty: phase {sigma.median_phase_deg:.2f} deg ({sigma.worst_phase_deg:.2f} at most), "
        f"gain {sigma.median_gain_db:.3f} dB ({sigma.worst_gain_db:.3f} at most)"
    )
    if record.picks:
        yield "References: " + ", ".join(f"{name} = {state}" for name, state in record.picks.items())
    if target_deg := record.settings.method.target_phase_deg:
        reached = "reached" if sigma.rms_relative_phase_deg <= target_deg else "NOT reached within the budget"
        yield f"Target of {target_deg:g} deg rms {reached}: {sigma.rms_relative_phase_deg:.2f} deg"
    if record.inferred_states:
        yield f"{record.inferred_states} states were inferred: they come mostly from the model, not from readings."
    if record.retries:
        yield f"Recovered from {record.retries} faults; see retries.jsonl."
    if truth := record.against_truth:
        yield (
            f"Error against the known truth: phase {truth.phase_avg_deg:.2f} deg on average "
            f"({truth.phase_max_deg:.2f} at most), gain {truth.gain_avg_db:.3f} dB ({truth.gain_max_db:.3f} at most)"
        )
    if record.estimated_real_seconds is not None:
        yield f"Estimated time on the real bench: {format_seconds(record.estimated_real_seconds)}"
    yield from (f"Finding ({each.kind}): {each.message}" for each in record.findings[:_MOST_FINDINGS])
    if (more := len(record.findings) - _MOST_FINDINGS) > 0:
        yield f"{more} more findings are in result.json."
    if not record.findings:
        yield "No findings."
