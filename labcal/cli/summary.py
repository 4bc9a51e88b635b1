"""The few lines that end a run."""

import sys
from argparse import Namespace
from contextlib import suppress

from labcal.core.errors import LabcalError
from labcal.core.units import format_hertz, format_seconds
from labcal.records.files import to_json
from labcal.runner.record import Run

__all__ = ["show"]

_MOST_FINDINGS = 12


def show(run: Run, arguments: Namespace, *, kept: bool = True) -> int:
    """Write the run's report, print it, and return its exit code. Its message, which may be a warning, comes last."""
    try:
        _show(run, arguments, kept=kept)
    finally:
        if "message" in run.result:
            with suppress(OSError):
                sys.stdout.flush()
            print(f"labcal: {run.result['message']}", file=sys.stderr)
    return int(run.result["exit_code"])


def _show(run: Run, arguments: Namespace, *, kept: bool) -> None:
    result = run.result
    if arguments.report and kept:
        from labcal.report.page import write_report

        try:
            for each in (*run.parts, run):
                write_report(each.folder, each.calibration)
        except LabcalError as error:  # the record itself is whole, or has said that it is not
            print(f"labcal: no report: {error}", file=sys.stderr)
    if arguments.json:
        print(to_json(result), end="")
    elif run.calibration is not None or run.parts:
        for part in run.parts or [run]:
            print(
                "\n".join([f"At {part.folder.name}:"] * (part is not run) + (_lines(part) if part.calibration else []))
            )
        for limit in result["limits"]:
            state = ("ok" if limit["passed"] else "FAILED") + ", marginal" * limit["marginal"]
            figures = "{name}: {value:.3g} +- {uncertainty:.2g}, limit {limit:g}".format(**limit)
            print(f"{figures}, at {format_hertz(limit['frequency_hz'])}: {state}")
        if result["limits"]:
            print(f"Verdict: {run.outcome.upper()}{' (SIMULATED)' * result['simulated']}")
        print(f"Saved in {run.folder}" if kept else "Nothing was saved; add --out DIR to keep the run.")
    elif "message" not in result:
        print(f"{run.folder} was finished already; nothing was measured.")


def _lines(run: Run) -> list[str]:
    result, calibration = run.result, run.calibration
    assert calibration is not None
    lines = ["SIMULATED: no real unit was measured."] if result["simulated"] else []
    lines.append(f"{result['elements']} elements x {result['codes']} codes from {result['readings']} readings")
    sigma = result["uncertainty"]
    lines.append(
        f"Standard uncertainty: phase {sigma['median_phase_deg']:.2f} deg ({sigma['worst_phase_deg']:.2f} at most), "
        f"gain {sigma['median_gain_db']:.3f} dB ({sigma['worst_gain_db']:.3f} at most); "
        f"SNR {result['noise']['snr_db']:.0f} dB"
    )
    if result["picks"]:
        lines.append("References: " + ", ".join(f"{name} = {state}" for name, state in result["picks"].items()))
    if target_deg := result["settings"]["method"].get("target_phase_deg"):
        reached = "reached" if sigma["rms_relative_phase_deg"] <= target_deg else "NOT reached within the budget"
        lines.append(f"Target of {target_deg:g} deg rms {reached}: {sigma['rms_relative_phase_deg']:.2f} deg")
    if calibration.inferred.any():
        lines.append(f"{calibration.inferred.sum()} states were inferred, not read.")
    if result.get("retries"):
        lines.append(f"Recovered from {result['retries']} faults; see retries.jsonl.")
    if truth := result.get("against_truth"):
        lines.append(
            f"Error against the known truth: phase {truth['phase_avg_deg']:.2f} deg on average "
            f"({truth['phase_max_deg']:.2f} at most), gain {truth['gain_avg_db']:.3f} dB "
            f"({truth['gain_max_db']:.3f} at most)"
        )
        lines.append(f"Estimated time on the real bench: {format_seconds(result['estimated_real_seconds'])}")
    lines += [f"Finding ({finding.kind}): {finding.message}" for finding in calibration.findings[:_MOST_FINDINGS]]
    if (more := len(calibration.findings) - _MOST_FINDINGS) > 0:
        lines.append(f"{more} more findings are in result.json.")
    return lines if calibration.findings else [*lines, "No findings."]
