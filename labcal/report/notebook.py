"""A Calibration's own plot, and its summary in a notebook."""

from matplotlib.figure import Figure

from labcal.core.arguments import require
from labcal.core.calibration import Calibration
from labcal.judge.listing import element_listing
from labcal.report.facts import correction_in_words, facts_of, inferred_in_words
from labcal.report.html import render
from labcal.report.plots.canvas import panels, png
from labcal.report.plots.gains import draw_gain_codes
from labcal.report.plots.table import draw_elements, draw_errors

__all__ = ["plot", "summary"]


class _ShowsItself(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return png(self)


def plot(cal: Calibration, figure: Figure | None) -> Figure:
    require(isinstance(figure, Figure | None), "plot(): figure", figure, "a matplotlib Figure, or None")
    rows = 1 if cal.per_element else 5 if cal.gain_table else 3
    figure, axes = panels(rows, 2, _ShowsItself(dpi=100) if figure is None else figure)
    draw_elements(axes[:4], cal, {})
    if not cal.per_element:
        draw_errors(axes[4:6], cal)
    if cal.gain_table:
        draw_gain_codes(axes[6:], cal)
    if cal.simulated:
        figure.text(0.99, 0.99, "SIMULATED", ha="right", va="top", color="#8a5a00")
    return figure


def summary(cal: Calibration) -> str:
    return render(
        "notebook.html.j2",
        cal=cal,
        inferred=inferred_in_words([cal]),
        facts=facts_of(cal, len(cal.readings)),
        elements=element_listing(cal),
        correction=correction_in_words(cal),
    )
