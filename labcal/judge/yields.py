"""Statistics over many units."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from labcal.judge.limits import LimitResult
from labcal.judge.listing import Listing
from labcal.judge.verdict import Outcome

__all__ = ["RunSummary", "are_gross", "same_serial", "verdicts_by_unit", "yield_listings"]

_GROSS_SIGMAS = 6
"""From the median. The process itself gives no unit that far out, even with a skewed measure such as a spread."""
_SIGMA_PER_MAD = 1.483
"""A normal distribution's standard deviation over its median absolute deviation."""
_LEAST_FOR_GROSS = 8
"""Fewer units do not show what is usual."""


@dataclass(frozen=True)
class RunSummary:
    """What the database keeps of a run."""

    id: str
    dut: str | None
    station: str | None
    operator: str | None
    started: str
    finished: str
    outcome: Outcome
    simulated: bool
    limits: tuple[LimitResult, ...]
    is_one_unit: bool = True
    """False if it was resumed when nothing could show that the unit was still the same."""

    @property
    def failed(self) -> bool:
        """Also if the run was then cut short, since the failure stands."""
        return any(each.failed for each in self.limits)

    @property
    def is_verdict(self) -> bool:
        return self.failed or (self.outcome is Outcome.PASS and bool(self.limits))


def _serial(text: str | None) -> str:
    return (text or "").strip().casefold()


def same_serial(a: str | None, b: str | None) -> bool:
    """Letter case, and spaces at the ends, do not make another unit."""
    return _serial(a) == _serial(b)


def _clears(retest: LimitResult, failure: LimitResult) -> bool:
    """The same limit at the same frequency has passed, with a value that the limit which failed would accept."""
    if not retest.passed or (retest.name, retest.frequency_hz) != (failure.name, failure.frequency_hz):
        return False
    return retest.value >= failure.limit if failure.is_floor else retest.value <= failure.limit


def _standing_failures(verdicts: Iterable[RunSummary]) -> list[LimitResult]:
    standing: list[LimitResult] = []
    for run in verdicts:
        if run.is_one_unit:
            standing = [old for old in standing if not any(_clears(new, old) for new in run.limits)]
        standing += [each for each in run.limits if each.failed]
    return standing


def _share(passes: Sequence[bool]) -> str:
    return f"{sum(passes) / len(passes):.1%}" if passes else "-"


def verdicts_by_unit(runs: Sequence[RunSummary]) -> list[list[RunSummary]]:
    """Each unit's, in the order of `runs`."""
    by_unit: dict[str, list[RunSummary]] = defaultdict(list)
    for run in runs:
        if run.is_verdict:
            by_unit[_serial(run.dut) or run.id].append(run)
    return list(by_unit.values())


class Listings(NamedTuple):
    overall: Listing
    limits: Listing
    trend: Listing
    failed: Listing
    unjudged: Listing


def yield_listings(runs: Sequence[RunSummary], name: Callable[[LimitResult], str] = lambda each: each.name) -> Listings:
    """`runs` oldest first. Each is a verdict, a bench error, stopped, or calibrated with no limits.

    `name` is what a limit is called: by default its key.
    """
    units = verdicts_by_unit(runs)
    first = [verdicts[0] for verdicts in units]
    others = Counter(run.outcome for run in runs if not run.is_verdict)
    overall = (
        str(len(first)),
        _share([not run.failed for run in first]),
        _share([not _standing_failures(verdicts) for verdicts in units]),
        *map(str, (len(runs), others[Outcome.ERROR], others[Outcome.ABORTED], others[Outcome.PASS])),
    )
    failed = [_failed_unit(verdicts, name) for verdicts in units if any(run.failed for run in verdicts)]
    return Listings(
        Listing("Yield", ("units", "first pass", "final", "runs", "bench errors", "stopped", "no limits"), [overall]),
        Listing(
            "Limits, at each unit's first verdict",
            ("limit", "at", "failures", "gross", "mean", "sigma", "Cpk"),
            _limits(first, name),
        ),
        Listing(
            "Trend by station", ("station", "day (UTC)", "units", "first pass", "bench errors"), _trend(first, runs)
        ),
        Listing("Units that failed, newest first", ("unit", "day (UTC)", "failed", "now"), failed[::-1]),
        Listing("Units that were tested but have no verdict", ("unit", "day (UTC)", "last run"), _unjudged(runs)),
    )


def _unjudged(runs: Sequence[RunSummary]) -> list[tuple[str, ...]]:
    """They are in neither yield. A unit that is wholly dead is among them, since it looks like a bad bench."""
    judged = {_serial(run.dut) for run in runs if run.is_verdict}
    last = {_serial(run.dut): run for run in runs if run.dut and _serial(run.dut) not in judged}
    ended = (run for run in reversed(last.values()) if run.outcome is not Outcome.PASS)
    words = {Outcome.ERROR: "bench error", Outcome.ABORTED: "stopped"}
    return [(run.dut or "", run.started.partition("T")[0], words.get(run.outcome, run.outcome)) for run in ended]


def _failed_unit(verdicts: Sequence[RunSummary], name: Callable[[LimitResult], str]) -> tuple[str, ...]:
    standing = _standing_failures(verdicts)
    failures = standing or [each for run in verdicts for each in run.limits if each.failed]
    named = (name(each) + ("" if each.element is None else f" (element {each.element})") for each in failures)
    now = "cleared by a retest" if not standing else "failed" if verdicts[-1].failed else "not cleared by its retest"
    day = next(run.started for run in verdicts if run.failed).partition("T")[0]
    return verdicts[-1].dut or f"run {verdicts[-1].id[:8]}", day, ", ".join(dict.fromkeys(named)), now


def _trend(first: Sequence[RunSummary], runs: Sequence[RunSummary]) -> list[tuple[str, ...]]:
    def day(run: RunSummary) -> tuple[str, str]:
        return run.station or "", run.started.partition("T")[0]

    passes: dict[tuple[str, str], list[bool]] = defaultdict(list)
    for run in first:
        passes[day(run)].append(not run.failed)
    errors = Counter(day(run) for run in runs if run.outcome is Outcome.ERROR and not run.is_verdict)
    return [(*key, str(len(passes[key])), _share(passes[key]), str(errors[key])) for key in sorted({*passes, *errors})]


def are_gross(results: Sequence[LimitResult]) -> list[bool]:
    """Failures so far from the other units that they are faults, and no part of the process's own spread."""
    if len(results) < _LEAST_FOR_GROSS or results[0].is_count:
        return [False] * len(results)
    middle = statistics.median(each.value for each in results)
    sigma = _SIGMA_PER_MAD * statistics.median(abs(each.value - middle) for each in results)
    return [each.failed and abs(each.value - middle) > _GROSS_SIGMAS * sigma for each in results]


def _limits(runs: Sequence[RunSummary], name: Callable[[LimitResult], str]) -> list[tuple[str, ...]]:
    """Cpk is the mean margin over three standard deviations, gross failures left out. It means nothing for a count."""
    grouped: dict[tuple[str, float, float], list[LimitResult]] = defaultdict(list)
    for each in (each for run in runs for each in run.limits if each.judged):
        grouped[each.name, each.frequency_hz, each.limit].append(each)
    rows: list[tuple[str, ...]] = []
    for (_, frequency_hz, limit), results in sorted(grouped.items()):
        usual = [each for each, gross in zip(results, are_gross(results), strict=True) if not gross]
        mean, margin = statistics.fmean(each.value for each in usual), statistics.fmean(each.margin for each in usual)
        sigma = math.sqrt(math.fsum((each.value - mean) ** 2 for each in usual) / max(len(usual) - 1, 1))
        cpk = f"{margin / (3 * sigma):.2f}" if sigma > 1e-12 and not results[0].is_count else "-"
        counts = map(str, (sum(each.failed for each in results), len(results) - len(usual)))
        called = f"{key} = {limit:g}" if (key := name(results[0])) == results[0].name else f"{key}, {results[0].bound}"
        rows.append((called, f"{frequency_hz / 1e9:g} GHz", *counts, f"{mean:.3g}", f"{sigma:.2g}", cpk))
    return rows
