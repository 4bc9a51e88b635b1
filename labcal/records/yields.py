"""Statistics over many units."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

__all__ = ["Table", "yield_tables"]

Runs = list[dict[str, Any]]


@dataclass(frozen=True)
class Table:
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


def _share(runs: Runs) -> str:
    return f"{sum(run['outcome'] == 'pass' for run in runs) / len(runs):.1%}" if runs else "-"


def yield_tables(runs: Runs) -> list[Table]:
    """`runs` oldest first. Only verdicts count: an error is the bench's, and a run without limits judged nothing."""
    verdicts = [run for run in runs if run["outcome"] in ("pass", "fail") and run["limits"]]
    first = list({run["dut"] or run["id"]: run for run in reversed(verdicts)}.values())
    final = list({run["dut"] or run["id"]: run for run in verdicts}.values())
    errors = [run for run in runs if run["outcome"] not in ("pass", "fail")]
    overall = [(str(len(first)), _share(first), _share(final), str(len(runs)), str(len(errors)))]
    by_day: dict[tuple[str, str], Runs] = defaultdict(list)
    for run in first:
        by_day[run["station"] or "", run["started"][:10]].append(run)
    broken = Counter((run["station"] or "", run["started"][:10]) for run in errors)
    trend = [(*key, str(len(by_day[key])), _share(by_day[key]), str(broken[key])) for key in sorted({*by_day, *broken})]
    return [
        Table("Yield", ("units", "first pass", "final", "runs", "bench errors"), overall),
        Table(
            "Limits, at each unit's first verdict", ("limit", "at", "failures", "mean", "sigma", "Cpk"), _limits(first)
        ),
        Table("Trend by station", ("station", "day (UTC)", "units", "first pass", "bench errors"), trend),
    ]


def _limits(runs: Runs) -> list[tuple[str, ...]]:
    grouped: dict[tuple[str, float, float], Runs] = defaultdict(list)
    for each in (each for run in runs for each in run["limits"]):
        grouped[each["name"], each["frequency_hz"], each["limit"]].append(each)
    rows: list[tuple[str, ...]] = []
    for (name, frequency_hz, limit), values in sorted(grouped.items()):
        mean, margin = (math.fsum(each[key] for each in values) / len(values) for key in ("value", "margin"))
        sigma = math.sqrt(math.fsum((each["value"] - mean) ** 2 for each in values) / max(len(values) - 1, 1))
        cpk = f"{margin / (3 * sigma):.2f}" if sigma > 1e-12 and not name.endswith("elements") else "-"
        failures = str(sum(not each["passed"] for each in values))
        rows.append(
            (f"{name} = {limit:g}", f"{frequency_hz / 1e9:g} GHz", failures, f"{mean:.3g}", f"{sigma:.2g}", cpk)
        )
    return rows
