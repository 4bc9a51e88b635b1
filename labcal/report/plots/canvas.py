"""What all plots share: their layout, their colours, their keys and their scales."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from labcal.core.numeric import Floats

__all__ = [
    "BLUE",
    "GAIN_SCALE",
    "GREY",
    "PHASE_SCALE",
    "RED",
    "ElementColours",
    "Scale",
    "at_least",
    "draw_limit",
    "key",
    "mark_dead",
    "panels",
    "png",
    "state_map",
    "whole_ticks",
]

BLUE, GREY, RED = "#0060b0", "#8c8c8c", "#b01212"
_DEAD = "#555555"
_WIDTH_IN, _ROW_IN = 10, 3.2
_FOOT = 0.04
"""Of a plot's height."""
_MOST_IN_A_LEGEND = 8
_MANY_ENTRIES = 4
"""A longer key is set tighter, to stay above its own plot."""


class Scale(NamedTuple):
    """Of a colour map. It is the same for every unit, so that a colour always means the same."""

    label: str
    low: float
    high: float


GAIN_SCALE, PHASE_SCALE = Scale("dB", -6, 6), Scale("degrees", -30, 30)
"""A sound shifter's errors are a third of these, and so look pale."""


def panels(rows: int, columns: int, figure: Figure | None = None) -> tuple[Figure, Any]:
    """Each has room for its title and, under that, a key. The room is fixed, since a layout engine doubles the time."""
    if figure is None:
        figure = Figure(dpi=100)
    figure.set_size_inches(_WIDTH_IN, _ROW_IN * rows)
    room = {"left": 0.075, "right": 0.94, "top": 1 - 0.17 / rows, "bottom": 0.16 / rows, "wspace": 0.42, "hspace": 0.55}
    return figure, figure.subplots(rows, columns, gridspec_kw=room, squeeze=False).ravel()


def png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", pil_kwargs={"compress_level": 2})
    return buffer.getvalue()


def key(axis: Any, title: str, more: Sequence[Any] = ()) -> None:
    """The title, and the key in one row above the plot, where it hides nothing."""
    axis.set_title(title, loc="left", fontsize=11, pad=20, y=1, parse_math=False)
    if handles := [*axis.get_legend_handles_labels()[0], *more]:
        length, gap = (0.8, 0.5) if len(handles) > _MANY_ENTRIES else (1.4, 1)
        style = {"frameon": False, "fontsize": 8.5, "borderpad": 0, "borderaxespad": 0.3, "handletextpad": 0.3}
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": len(handles)}
        legend = axis.legend(handles=handles, handlelength=length, columnspacing=gap, **place, **style)
        for handle in legend.get_lines():
            handle.set_markersize(max(handle.get_markersize(), 6))


def whole_ticks(axis: Any, count: int = 6) -> None:
    axis.set_major_locator(MaxNLocator(count, integer=True, min_n_ticks=1, steps=[1, 2, 4, 5, 10]))


def draw_limit(axis: Any, label: str, *values: float) -> None:
    for at, value in enumerate(values):
        axis.axhline(value, color=RED, linestyle="--", linewidth=1.2, label=None if at else label)


def mark_dead(axis: Any, places: np.ndarray, label: str) -> None:
    """Crosses at the foot of the plot, since a dead element has no value to draw."""
    if len(places):
        axis.plot(
            places, np.full(len(places), _FOOT), "x", color=RED, transform=axis.get_xaxis_transform(), label=label
        )


def at_least(axis: Any, low: float, high: float) -> None:
    """The vertical axis spans this much on every unit, and more only if the data or a limit needs it."""
    bottom, top = axis.get_ylim()
    axis.set_ylim(low if low == 0 else min(low, bottom), max(high, top))


def state_map(axis: Any, title: str, values: Floats, scale: Scale, missing: str = "dead") -> None:
    """Elements x codes. Rows of NaN are grey, and called `missing` in the key."""
    signed = scale.low < 0
    image = axis.imshow(
        values,
        "RdBu_r" if signed else "YlOrBr",
        aspect="auto",
        vmin=scale.low,
        vmax=scale.high,
        interpolation="nearest",
    )
    axis.set(xlabel="code", ylabel="element", facecolor=_DEAD)
    whole_ticks(axis.xaxis)
    whole_ticks(axis.yaxis)
    axis.figure.colorbar(image, ax=axis, label=scale.label, ticks=MaxNLocator(4), extend="both" if signed else "max")
    key(axis, title, [Patch(color=_DEAD, label=missing)] if np.isnan(values).any() else [])


class ElementColours:
    """A few elements get a legend, and many a colour bar."""

    def __init__(self, elements: int) -> None:
        self._few = elements <= _MOST_IN_A_LEGEND
        self._scale = ScalarMappable(Normalize(0, elements - 1), "viridis")

    def style(self, element: int) -> dict[str, Any]:
        if self._few:
            return {"color": colormaps["tab10"]((0, 1, 2, 4, 5, 6, 8, 9)[element]), "label": str(element)}
        return {"color": self._scale.to_rgba(np.array([element]))[0]}

    def key(self, axis: Any, title: str) -> None:
        if not self._few:
            axis.figure.colorbar(self._scale, ax=axis, label="element", ticks=MaxNLocator(4, integer=True))
        key(axis, title)
