"""The page of two tables."""

from labcal.report.facts import facts_of
from labcal.report.html import Picture, render
from labcal.report.plots.difference import both_tables, differences
from labcal.runner.compare import Comparison

__all__ = ["compare_page"]


def compare_page(comparison: Comparison) -> str:
    a, b, apart = comparison.a, comparison.b, comparison.apart
    caption = "The level and the phase that are common to all states have been removed."
    return render(
        "compare.html.j2",
        comparison=comparison,
        facts=[facts_of(side.cal, side.record.readings) for side in (a, b)],
        pictures=[
            Picture("Both tables", "Where the marks coincide, the tables agree.", both_tables(a.cal, b.cal, apart)),
            Picture("Every state", caption, differences(apart, len(a.cal.live))),
        ],
    )
