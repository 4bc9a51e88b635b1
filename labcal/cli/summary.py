"""The few lines that end a run."""

import sys

from labcal.core.units import format_seconds
from labcal.records.files import to_json
from labcal.runner.run import Run

__all__ = ["show"]


def show(run: Run, *, as_json: bool, kept: bool = True) -> int:
    """Print the run, and return its exit code."""
    result = run.result
    if "message" in result:
        print(f"labcal: {result['message']}", file=sys.stderr)
    if as_json:
        print(to_json(result), end="")
    elif run.calibration is not None:
        print("\n".join(_lines(run)))
        print(f"Saved in {run.folder}" if kept else "Nothing was saved; add --out DIR to keep the run.")
    return int(result["exit_code"])


def _lines(run: Run) -> list[str]:
    result, calibration = run.result, run.calibration
    assert calibration is not None
    lines = ["SIMULATED: no real unit was measured."] if result["simulated"] else []
    lines.append(f"{result['elements']} elements x {result['codes']} codes from {result['readings']} readings")
    lines.append("References: " + ", ".join(f"{name} = {state}" for name, state in result["picks"].items()))
    if truth := result.get("against_truth"):
        lines.append(
            f"Error against the known truth: phase {truth['phase_avg_deg']:.2f} deg on average "
            f"({truth['phase_max_deg']:.2f} at most), gain {truth['gain_avg_db']:.3f} dB "
            f"({truth['gain_max_db']:.3f} at most)"
        )
        lines.append(f"Estimated time on the real bench: {format_seconds(result['estimated_real_seconds'])}")
    return lines
