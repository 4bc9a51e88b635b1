"""Statistics over many units."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from labcal.judge.limits import RULES, LimitResult
from labcal.judge.verdict import Outcome

__all__ = ["Listing", "RunSummary", "same_serial", "yield_listings"]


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


@dataclass(frozen=True)
class Listing:
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


def _serial(text: str | None) -> str:
    return (text or "").strip().casefold()


def same_serial(a: str | None, b: str | None) -> bool:
    """Letter case, and spaces at the ends, do not make another unit."""
    return _serial(a) == _serial(b)


def _clears(retest: LimitResult, failure: LimitResult) -> bool:
    """The same limit at the same frequency has passed, with a value that the limit which failed would accept."""
    if not retest.passed or (retest.name, retest.frequency_hz) != (failure.name, failure.frequency_hz):
        return False
    is_floor = failure.name in RULES and RULES[failure.name].is_floor
    return retest.value >= failure.limit if is_floor else retest.value <= failure.limit


def _standing_failures(verdicts: Iterable[RunSummary]) -> list[LimitResult]:
    standing: list[LimitResult] = []
    for run in verdicts:
        if run.is_one_unit:
            standing = [old for old in standing if not any(_clears(new, old) for new in run.limits)]
        standing += [each for each in run.limits if each.failed]
    return standing


def _share(passes: Sequence[bool]) -> str:
    return f"{sum(passes) / len(passes):.1%}" if passes else "-"


def yield_listings(runs: Sequence[RunSummary]) -> list[Listing]:
    """`runs` oldest first. Each is a verdict, a bench error, stopped, or calibrated with no limits."""
    by_unit: dict[str, list[RunSummary]] = defaultdict(list)
    for run in runs:
        if run.is_verdict:
            by_unit[_serial(run.dut) or run.id].append(run)
    first = [verdicts[0] for verdicts in by_unit.values()]
    standing = {unit: _standing_failures(verdicts) for unit, verdicts in by_unit.items()}
    others = Counter(run.outcome for run in runs if not run.is_verdict)
    overall = (
        str(len(first)),
        _share([not run.failed for run in first]),
        _share([not failures for failures in standing.values()]),
        *map(str, (len(runs), others[Outcome.ERROR], others[Outcome.ABORTED], others[Outcome.PASS])),
    )
    held_back = [
        (verdicts[-1].dut or unit, ", ".join(dict.fromkeys(each.name for each in standing[unit])))
        for unit, verdicts in by_unit.items()
        if standing[unit] and not verdicts[-1].failed
    ]
    listings = [
        Listing("Yield", ("units", "first pass", "final", "runs", "bench errors", "stopped", "no limits"), [overall]),
        Listing(
            "Limits, at each unit's first verdict", ("limit", "at", "failures", "mean", "sigma", "Cpk"), _limits(first)
        ),
        Listing(
            "Trend by station", ("station", "day (UTC)", "units", "first pass", "bench errors"), _trend(first, runs)
        ),
    ]
    if held_back:
        listings.append(
            Listing("Passed a retest that did not clear their failure", ("unit", "still failed"), held_back)
        )
    return listings


def _trend(first: Sequence[RunSummary], runs: Sequence[RunSummary]) -> list[tuple[str, ...]]:
    def day(run: RunSummary) -> tuple[str, str]:
        return run.station or "", run.started.partition("T")[0]

    passes: dict[tuple[str, str], list[bool]] = defaultdict(list)
    for run in first:
        passes[day(run)].append(not run.failed)
    errors = Counter(day(run) for run in runs if run.outcome is Outcome.ERROR and not run.is_verdict)
    return [(*key, str(len(passes[key])), _share(passes[key]), str(errors[key])) for key in sorted({*passes, *errors})]


def _limits(runs: Sequence[RunSummary]) -> list[tuple[str, ...]]:
    """Cpk is the mean margin over three standard deviations. It means nothing for a count."""
    grouped: dict[tuple[str, float, float], list[LimitResult]] = defaultdict(list)
    for each in (each for run in runs for each in run.limits if each.judged):
        grouped[each.name, each.frequency_hz, each.limit].append(each)
    rows: list[tuple[str, ...]] = []
    for (name, frequency_hz, limit), results in sorted(grouped.items()):
        mean = math.fsum(each.value for each in results) / len(results)
        margin = math.fsum(each.margin for each in results) / len(results)
        sigma = math.sqrt(math.fsum((each.value - mean) ** 2 for each in results) / max(len(results) - 1, 1))
        is_count = name in RULES and RULES[name].is_count
        cpk = f"{margin / (3 * sigma):.2f}" if sigma > 1e-12 and not is_count else "-"
        failures = str(sum(each.failed for each in results))
        rows.append(
            (f"{name} = {limit:g}", f"{frequency_hz / 1e9:g} GHz", failures, f"{mean:.3g}", f"{sigma:.2g}", cpk)
        )
    return rows
