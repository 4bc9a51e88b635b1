"""The states in the complex plane, and how the readings fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from labcal.core.calibration import Calibration, Diagnostics
from labcal.report.plots.canvas import BLUE, GREY, RED, ElementColours, at_least, key, panels

__all__ = ["states_and_readings"]

_MOST_ELEMENTS = 64
_MOST_SIGMAS = 10
"""A residual beyond this is drawn at it."""


def states_and_readings(cal: Calibration, times_s: Sequence[float] | None) -> Figure:
    fit = cal.diagnostics
    figure, axes = panels(1, 3)
    _draw_states(axes[0], cal)
    if fit is not None and len(fit.used):
        _draw_fit(axes[1:], fit, times_s)
    else:
        for axis in axes[1:]:
            axis.remove()
    return figure


def _draw_states(axis: Any, cal: Calibration) -> None:
    colours, turn = ElementColours(len(cal.live)), np.linspace(0, 2 * np.pi, 91)
    for element in np.flatnonzero(cal.live)[:: max(1, int(cal.live.sum()) // _MOST_ELEMENTS)]:
        row = cal.response[element] / 10 ** (cal.mean_gain_db / 20)
        axis.plot(row.real, row.imag, ".", markersize=6 if cal.response.size < 300 else 1.5, **colours.style(element))
    axis.plot(np.cos(turn), np.sin(turn), color=GREY, linewidth=0.8, zorder=0)
    reach = max(1.6, *np.abs([*axis.get_xlim(), *axis.get_ylim()]))
    axis.set(xlabel="I", ylabel="Q", aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
    colours.key(axis, "States, by element")


def _draw_fit(axes: Any, fit: Diagnostics, times_s: Sequence[float] | None) -> None:
    residuals, drift = axes
    when, label = (np.array(times_s), "time (s)") if times_s else (np.arange(len(fit.used)), "reading")
    clipped = np.clip(fit.residual, -_MOST_SIGMAS, _MOST_SIGMAS)
    size = 3 if len(when) < 2000 else 0.7
    residuals.plot(when[fit.used], clipped[fit.used], ".", color=BLUE, markersize=size, label="used")
    residuals.plot(when[~fit.used], clipped[~fit.used], "x", color=RED, label="left out")
    residuals.set(xlabel=label, ylabel="standard deviations")
    residuals.yaxis.labelpad = drift.yaxis.labelpad = 0
    at_least(residuals, -5, 5)
    key(residuals, "Residuals")
    drift.plot(when, fit.drift_db, color=BLUE, label="as removed from the table")
    drift.set(xlabel=label, ylabel="dB")
    at_least(drift, -0.5, 0.5)
    key(drift, "Drift of the level")
