"""A unit's tables side by side: against frequency, or against whatever a file was split by."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from labcal.core.calibration import Calibration
from labcal.core.numeric import Floats, wrapped_deg
from labcal.judge.limits import LimitResult
from labcal.report.plots.canvas import BLUE, RED, ElementColours, at_least, draw_limit, key, mark_dead, panels
from labcal.report.plots.table import USUAL_GAIN_DB, USUAL_RMS_DEG

__all__ = ["differ_in_frequency", "elements_across", "limits_across"]

_MOST_ELEMENTS = 128
_MOST_LABELS = 4


def differ_in_frequency(tables: Mapping[str, Calibration]) -> bool:
    """Whether each has a frequency, and no two the same."""
    return len({cal.frequency_hz for cal in tables.values()} - {None}) == len(tables)


def _along(axis: Any, tables: Mapping[str, Calibration]) -> Floats:
    if differ_in_frequency(tables):
        axis.set_xlabel("frequency (GHz)")
        axis.ticklabel_format(axis="x", useOffset=False)
        return np.asarray(np.array([cal.frequency_hz for cal in tables.values()], float) / 1e9)
    every = math.ceil(len(tables) / _MOST_LABELS)
    axis.set_xticks(
        range(0, len(tables), every), [name[-18:] for name in tables][::every], parse_math=False, fontsize=8
    )
    return np.arange(len(tables), dtype=float)


def _unwrapped(offsets_deg: Floats) -> Floats:
    """Across the tables in which the element is live."""
    known, unwrapped = ~np.isnan(offsets_deg), offsets_deg.copy()
    unwrapped[known] = np.unwrap(offsets_deg[known], period=360)
    return unwrapped


def elements_across(tables: Mapping[str, Calibration], limits: Mapping[str, float]) -> Figure:
    """`tables` are by their labels, in order, and all have as many elements."""
    cals = list(tables.values())
    live = np.array([cal.live for cal in cals])
    origin, colours = int(live.sum(axis=0).argmax()), ElementColours(live.shape[1])
    offsets_deg = np.array([wrapped_deg(cal.element_offset_deg - cal.element_offset_deg[origin]) for cal in cals])
    rms_deg = np.array([cal.element_rms_error_deg * (np.nan if cal.per_element else 1) for cal in cals])
    figure, (level, gain, offset, rms) = panels(2, 2)
    shown = range(0, live.shape[1], math.ceil(live.shape[1] / _MOST_ELEMENTS))
    for axis, values in (
        (gain, np.array([cal.element_gain_db for cal in cals])),
        (offset, offsets_deg),
        (rms, rms_deg),
    ):
        along, values = _along(axis, tables), np.where(live, values, np.nan)
        for element in shown:
            line = _unwrapped(values[:, element]) if axis is offset else values[:, element]
            axis.plot(along, line, ".-", linewidth=1, **colours.style(element))
        mark_dead(axis, along[~live.all(axis=1)], "some dead")
    level.plot(_along(level, tables), [cal.level_dbm for cal in cals], "o-", color=BLUE, label="mean of the elements")
    if bounds := [limits[name] for name in ("min_level_dbm", "max_level_dbm") if name in limits]:
        draw_limit(level, "limit", *bounds)
    middle = float(np.mean([cal.level_dbm for cal in cals]))
    at_least(level, middle - 2, middle + 2)
    level.set_ylabel(cals[0].level_unit)
    key(level, "Level of one element")
    if "max_rms_phase_error_deg" in limits:
        draw_limit(rms, "limit", limits["max_rms_phase_error_deg"])
    at_least(gain, -USUAL_GAIN_DB, USUAL_GAIN_DB)
    at_least(rms, 0, USUAL_RMS_DEG)
    for axis, title, ylabel in (
        (gain, "Gain, by element", "dB against the mean"),
        (offset, f"Phase offset from element {origin}, by element", "degrees"),
        (rms, "Rms phase error, by element", "degrees"),
    ):
        axis.set_ylabel(ylabel)
        colours.key(axis, title)
    if np.isnan(rms_deg).all():
        rms.set_visible(False)
    return figure


def limits_across(results: Sequence[LimitResult]) -> Figure | None:
    """Each limit's value against frequency. Counts are left to the table."""
    by_name: dict[str, list[LimitResult]] = defaultdict(list)
    for each in sorted(results, key=lambda each: each.frequency_hz):
        if not each.is_count:
            by_name[each.words].append(each)
    if not by_name:
        return None
    figure, axes = panels(math.ceil(len(by_name) / 3), 3)
    for axis, same in zip(axes, by_name.values(), strict=False):
        ghz, values = np.array([[each.frequency_hz / 1e9, each.value] for each in same]).T
        axis.errorbar(ghz, values, [each.uncertainty for each in same], fmt="o-", color=BLUE, label="value ± 1 σ")
        if any(failed := [each.failed for each in same]):
            axis.plot(ghz[failed], values[failed], "o", color=RED, zorder=3, label="failed")
        draw_limit(axis, "limit", *{each.limit for each in same})
        axis.set(xlabel="frequency (GHz)", ylabel=same[0].unit.replace("°", "degrees").strip())
        axis.ticklabel_format(useOffset=False)
        key(axis, same[0].words.removesuffix(" of the worst element"))
    for axis in axes[len(by_name) :]:
        axis.remove()
    return figure
