"""Many units: each limit's histogram and trend, and the trend of the yield."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from labcal.judge.limits import LimitResult
from labcal.judge.yields import RunSummary, are_gross
from labcal.report.plots.canvas import BLUE, GREY, RED, draw_limit, key, panels, whole_ticks

__all__ = ["limit_figure", "yield_figure"]

_BINS = 30
_WINDOW = 20
"""Units in the moving yield, or a fiftieth of all if that is more."""
_MOST_DAYS_NAMED = 4
_ORDER = "unit, in the order of testing"


def limit_figure(results: Sequence[LimitResult]) -> Figure:
    """One result for each unit, oldest first. Gross failures are drawn at the edge, so as not to squeeze the rest."""
    figure, (histogram, trend) = panels(1, 2)
    first, gross = results[0], np.array(are_gross(results))
    values, unit = np.array([each.value for each in results]), first.unit.replace("°", "degrees").strip() or "elements"
    low, high = min(values[~gross].min(), first.limit), max(values[~gross].max(), first.limit)
    room = 0.15 * (high - low) or 1
    edges = (
        np.arange(-0.5, high + 2) if first.is_count and high < _BINS else np.linspace(low - room, high + room, _BINS)
    )
    shown = values.clip(*(edges[[0, -2]] + edges[[1, -1]]) / 2)
    kinds = [
        (label, colour, np.array(which))
        for label, colour, which in (
            ("passed", BLUE, [each.passed for each in results]),
            ("failed", RED, [each.failed for each in results] & ~gross),
            ("gross, at the edge", "#600000", gross),
            ("not judged", GREY, [not each.judged for each in results]),
        )
        if np.any(which)
    ]
    labels, colours, members = zip(*kinds, strict=True)
    histogram.hist([shown[each] for each in members], edges, stacked=True, color=colours, label=labels)
    line = first.limit + (0.5 if first.is_count else 0)
    histogram.axvline(line, color=RED, linestyle="--", linewidth=1.2, label="limit")
    histogram.set(xlabel=unit, ylabel="units")
    whole_ticks(histogram.yaxis)
    for label, colour, which in kinds:
        size = 6 if len(results) < 500 else 2
        trend.plot(np.flatnonzero(which) + 1, shown[which], ".", color=colour, markersize=size, label=label)
    draw_limit(trend, "limit", line)
    trend.set(xlabel=_ORDER, ylabel=unit)
    for axis in (trend.xaxis, *([histogram.xaxis, trend.yaxis] if first.is_count else [])):
        whole_ticks(axis)
    key(histogram, "Histogram")
    key(trend, "Trend")
    return figure


def yield_figure(first: Sequence[RunSummary]) -> Figure:
    """From each unit's first verdict, oldest first."""
    figure, (moving, daily) = panels(1, 2)
    passed, window = np.array([not run.failed for run in first], float), max(_WINDOW, len(first) // 50)
    count = np.arange(1, len(first) + 1)
    recent = np.convolve(passed, np.ones(window))[: len(first)] / np.minimum(count, window)
    marker = "." if len(first) < _WINDOW else ""
    moving.plot(count, 100 * passed.cumsum() / count, color=GREY, marker=marker, label="all so far")
    moving.plot(count, 100 * recent, color=BLUE, marker=marker, label=f"the last {window}")
    moving.set(xlabel=_ORDER, ylabel="%", ylim=(-3, 103))
    whole_ticks(moving.xaxis)
    key(moving, "First-pass yield")
    days, day = np.unique([run.started[:10] for run in first], return_inverse=True)
    good, bad = np.bincount(day, passed), np.bincount(day, 1 - passed)
    daily.bar(range(len(days)), good, color=BLUE, label="passed")
    daily.bar(range(len(days)), bad, bottom=good, color=RED, label="failed")
    every = math.ceil(len(days) / _MOST_DAYS_NAMED)
    daily.set_xticks(range(0, len(days), every), days[::every], fontsize=8.5, parse_math=False)
    daily.set(xlabel="day (UTC)", ylabel="units", xlim=(-1, len(days)))
    whole_ticks(daily.yaxis)
    key(daily, "First verdicts by day")
    return figure
