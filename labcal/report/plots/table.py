"""One table: each element's figures against the limits, and every state's errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.numeric import Floats
from labcal.judge.listing import mostly_inferred
from labcal.report.plots.canvas import (
    BLUE,
    GAIN_SCALE,
    PHASE_SCALE,
    Scale,
    at_least,
    draw_limit,
    key,
    mark_dead,
    state_map,
    whole_ticks,
)

__all__ = ["USUAL_GAIN_DB", "USUAL_RMS_DEG", "draw_elements", "draw_errors", "draw_uncertainty"]

USUAL_GAIN_DB, USUAL_RMS_DEG, _USUAL_RIPPLE_DB = 4, 15, 6
"""The least that each axis spans, so that units which are sound all get the same axes."""
_GAIN_SIGMA, _PHASE_SIGMA = Scale("dB", 0, 0.6), Scale("degrees", 0, 8)
"""That of phase ends just past the typical uncertainty at which a run can get the finding `noise`."""


def _by_element(axis: Any, cal: Calibration, values: Floats, ylabel: str) -> None:
    elements, size = np.arange(len(cal.live)), 7 if len(cal.live) <= 16 else 4 if len(cal.live) <= 256 else 1.5
    inferred = mostly_inferred(cal)
    for label, which, face in (("measured", cal.live & ~inferred, BLUE), ("mostly inferred", inferred, "none")):
        if which.any():
            axis.plot(
                elements[which], values[which], "o", color=BLUE, markerfacecolor=face, markersize=size, label=label
            )
    mark_dead(axis, elements[~cal.live], "dead")
    axis.set(xlabel="element", ylabel=ylabel, xlim=(-0.5, len(elements) - 0.5))
    axis.grid(alpha=0.3)
    whole_ticks(axis.xaxis, 8)


def _draw_gain(axis: Any, cal: Calibration, limits: Mapping[str, float]) -> None:
    """The limit on spread is a band, which is drawn about the middle of the elements that it can hold."""
    gain_db, level = cal.element_gain_db, cal.level_dbm
    _by_element(axis, cal, gain_db, "dB against the mean")
    if (spread_db := limits.get("max_gain_spread_db")) is not None:
        live_db = gain_db[cal.live]
        near = live_db[np.argsort(np.abs(live_db - np.median(live_db)))]
        held = near[np.maximum.accumulate(near) - np.minimum.accumulate(near) <= spread_db]
        middle = (held.max() + held.min()) / 2
        draw_limit(axis, f"limit: {spread_db:g} dB apart", middle - spread_db / 2, middle + spread_db / 2)
    at_least(axis, -USUAL_GAIN_DB, USUAL_GAIN_DB)
    absolute = axis.secondary_yaxis("right", (lambda db: db + level, lambda dbm: dbm - level))
    absolute.set_ylabel(cal.level_unit)
    whole_ticks(absolute.yaxis)
    key(axis, "Gain")


def draw_elements(axes: Any, cal: Calibration, limits: Mapping[str, float]) -> None:
    """On four axes, or on two for REV."""
    _draw_gain(axes[0], cal, limits)
    _by_element(axes[1], cal, cal.element_offset_deg, "degrees")
    axes[1].set(ylim=(-195, 195), yticks=range(-180, 181, 90))
    key(axes[1], f"Phase offset from element {cal.live.argmax()}")
    by_code = (
        ("Rms phase error", cal.element_rms_error_deg, "degrees", "°", "max_rms_phase_error_deg", USUAL_RMS_DEG),
        ("Gain ripple", cal.element_ripple_db, "dB, peak to peak", " dB", "max_gain_ripple_db", _USUAL_RIPPLE_DB),
    )
    for axis, (title, values, ylabel, unit, name, usual) in zip(axes[2:], by_code, strict=False):
        _by_element(axis, cal, values, ylabel)
        if name in limits:
            draw_limit(axis, f"limit: {limits[name]:g}{unit}", limits[name])
        at_least(axis, 0, usual)
        key(axis, title)


def _live(cal: Calibration, values: Floats) -> Floats:
    return np.where(cal.live[:, None], values, np.nan)


def draw_errors(axes: Any, cal: Calibration) -> None:
    """Gain is against the median, so that one weak element does not colour the others."""
    gain_db = cal.gain_db - np.median(cal.element_gain_db[cal.live])
    state_map(axes[0], "Gain, against the median element", _live(cal, gain_db), GAIN_SCALE)
    state_map(axes[1], "Phase error", _live(cal, cal.phase_error_deg), PHASE_SCALE)


def draw_uncertainty(axes: Any, cal: Calibration) -> None:
    state_map(axes[0], "Uncertainty of gain", _live(cal, cal.gain_sigma_db), _GAIN_SIGMA)
    state_map(axes[1], "Uncertainty of phase", _live(cal, cal.relative_phase_sigma_deg), _PHASE_SIGMA)
