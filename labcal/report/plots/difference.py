"""Two tables against each other."""

import numpy as np
from matplotlib.figure import Figure

from labcal.core.calibration import Calibration
from labcal.core.numeric import wrapped_deg
from labcal.judge.comparison import Difference
from labcal.report.plots.canvas import BLUE, GREY, Scale, at_least, key, panels, state_map, whole_ticks
from labcal.report.plots.table import USUAL_GAIN_DB

__all__ = ["both_tables", "differences"]

_GAIN, _PHASE = Scale("dB", -2, 2), Scale("degrees", -15, 15)
"""Two good measurements of one unit differ by a fifth of these."""
_ORANGE = "#d96b00"
_NINETY_FIVE = 1.96


def both_tables(a: Calibration, b: Calibration, apart: Difference) -> Figure:
    figure, (gain, offset) = panels(1, 2)
    both = apart.elements
    for cal, style in (
        (a, {"marker": "o", "color": BLUE, "label": "A"}),
        (b, {"marker": "+", "color": _ORANGE, "label": "B"}),
    ):
        gain_db, offset_deg = cal.element_gain_db[both], cal.element_offset_deg[both]
        style |= {"linestyle": "", "markerfacecolor": "none"}
        size = 9 if len(both) <= 16 else 5
        gain.plot(both, gain_db - gain_db.mean(), markersize=size, **style)
        offset.plot(both, wrapped_deg(offset_deg - offset_deg[0]), markersize=size, **style)
    gain.set(xlabel="element", ylabel="dB against the mean")
    at_least(gain, -USUAL_GAIN_DB, USUAL_GAIN_DB)
    offset.set(xlabel="element", ylabel="degrees", ylim=(-195, 195), yticks=range(-180, 181, 90))
    for axis, title in ((gain, "Gain"), (offset, f"Phase offset from element {both[0]}")):
        axis.grid(alpha=0.3)
        whole_ticks(axis.xaxis, 8)
        key(axis, title)
    return figure


def differences(apart: Difference, elements: int) -> Figure:
    figure, axes = panels(2, 2)
    quantities = (
        ("Gain", apart.gain_db, apart.gain_sigma_db, _GAIN),
        ("Phase", apart.phase_deg, apart.phase_sigma_deg, _PHASE),
    )
    for points, image, (name, values, sigma, scale) in zip(axes[:2], axes[2:], quantities, strict=True):
        element = np.broadcast_to(apart.elements[:, None], values.shape)
        across = element + np.linspace(-0.3, 0.3, values.shape[1])
        if sigma.any():
            reach = _NINETY_FIVE * np.median(sigma, axis=1)
            points.bar(apart.elements, 2 * reach, 0.8, -reach, color=GREY, alpha=0.3, label="95 % of noise alone")
        points.plot(
            across.ravel(), values.ravel(), ".", color=BLUE, markersize=5 if values.size < 300 else 1, label="a state"
        )
        points.set(xlabel="element", ylabel=scale.label)
        at_least(points, scale.low / 2, scale.high / 2)
        whole_ticks(points.xaxis, 8)
        key(points, f"{name}, B less A")
        whole = np.full((elements, values.shape[1]), np.nan)
        whole[apart.elements] = values
        state_map(image, f"{name}, B less A, by code", whole, scale, "dead in A or B")
    return figure
