"""The page of many units."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from labcal.judge.limits import LimitResult
from labcal.judge.yields import RunSummary, verdicts_by_unit, yield_listings
from labcal.report.html import Picture, render
from labcal.report.plots.line import limit_figure, yield_figure
from labcal.report.settings import when

__all__ = ["yield_page"]

_MOST_LIMITS = 30
"""Each value of a limit has its own plots, so a line whose limits were often changed could have very many."""


def yield_page(runs: Sequence[RunSummary], *, simulated: bool, left_out: int) -> str:
    """`runs` oldest first. `left_out` counts those of the other kind, real or simulated."""
    first = [verdicts[0] for verdicts in verdicts_by_unit(runs)]
    return render(
        "yield.html.j2",
        simulated=simulated,
        left_out=left_out,
        span=[when(run.started) for run in (*runs[:1], *runs[-1:])],
        listings=yield_listings(runs, lambda limit: limit.words),
        trend=yield_figure(first) if first else None,
        pictures=list(_limits(first)),
    )


def _limits(first: Sequence[RunSummary]) -> Iterator[Picture]:
    """A unit with several frequencies counts once, at the one with the least margin."""
    worst: dict[tuple[str, float], dict[str, LimitResult]] = defaultdict(dict)
    for run in first:
        for each in sorted(run.limits, key=lambda each: -each.margin):
            worst[each.name, each.limit][run.id] = each
    most_used = sorted((list(each.values()) for each in worst.values()), key=len, reverse=True)[:_MOST_LIMITS]
    for results in sorted(most_used, key=lambda results: (results[0].is_count, results[0].name)):
        caption = f"{sum(each.failed for each in results)} of {len(results)} units failed it at their first verdict."
        yield Picture(f"{results[0].words}, {results[0].bound}", caption, limit_figure(results))
