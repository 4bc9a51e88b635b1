"""Beams and coverage, with the codes of a perfect array and with those that the table gives."""

import itertools
import math

import numpy as np
from matplotlib.figure import Figure

from labcal.beams.codebook import design_codebook
from labcal.beams.coverage import PAPER_DIRECTIONS_DEG, coverage_db, patterns, uncalibrated
from labcal.beams.geometry import Geometry, unit_vectors
from labcal.core.calibration import Calibration
from labcal.core.numeric import Floats
from labcal.report.plots.canvas import BLUE, GREY, key, panels

__all__ = ["before_and_after", "cut_azimuths_deg", "level_scale"]

_SHOWN_DEG = (-40, 0, 40)
"""Each has a panel of its own, since a long array's lobes would otherwise tangle."""
_RANGE_DB = 35
_WIDEST_DEG = 60
"""A planar array gets a grid of beams out to this."""


def level_scale(cal: Calibration, *, eirp: bool) -> tuple[float, str]:
    """What to add to a pattern in dB, and the unit that it then has."""
    return (30, "EIRP (dBm)") if eirp else (-cal.mean_gain_db, "dB over one element")


def cut_azimuths_deg(cal: Calibration) -> Floats:
    return np.union1d(np.linspace(-90, 90, int(np.clip(8 * len(cal.live), 361, 2001))), PAPER_DIRECTIONS_DEG)


def before_and_after(cal: Calibration, geometry: Geometry, *, eirp: bool) -> Figure:
    figure, (*cuts, cdf) = panels(2, 2)
    count = min(len(cal.live) * 3 // 2, 768)
    aims = list(PAPER_DIRECTIONS_DEG)
    if count > len(aims) and geometry.is_line:  # a long array's beams are too narrow for six to cover anything
        aims += np.degrees(np.arcsin(np.linspace(-1, 1, count))).tolist()
    directions = [(float(azimuth), 0.0) for azimuth in aims]
    if not geometry.is_line:
        grid = np.linspace(-_WIDEST_DEG, _WIDEST_DEG, min(2 * math.isqrt(len(cal.live)), 16)).tolist()
        directions += itertools.product(grid, grid)
    book = design_codebook(cal.response, directions, geometry=geometry, live=cal.live)
    ideal = uncalibrated(cal.response.shape[1], cal.phase_sense, book.directions_deg, geometry, cal.span_deg)
    offset_db, unit = level_scale(cal, eirp=eirp)
    azimuths = cut_azimuths_deg(cal)
    towards, shown = unit_vectors(np.column_stack([azimuths, 0 * azimuths])), [aims.index(each) for each in _SHOWN_DEG]
    for name, codes, colour in (("uncalibrated", ideal, GREY), ("calibrated", book.codes, BLUE)):
        for cut, pattern in zip(cuts, patterns(cal.response, codes[shown], geometry, towards), strict=True):
            cut.plot(azimuths, pattern + offset_db, color=colour, linewidth=1.2 if colour == BLUE else 0.8, label=name)
        level = np.sort(coverage_db(cal.response, codes, geometry)) + offset_db
        level = level[len(level) // 2 :] if geometry.cosine_power else level  # the back half gets nothing
        cdf.plot(level, np.linspace(0, 100, len(level)), color=colour, label=f"{name}: median {np.median(level):.1f}")
    top = float(10 * np.log10(book.power.max()) + offset_db)
    for cut, aim in zip(cuts, _SHOWN_DEG, strict=True):
        cut.set(xlabel="azimuth (°)", ylabel=unit, ylim=(top - _RANGE_DB, top + 3), xticks=range(-90, 91, 30))
        key(cut, f"Beam at {aim}°".replace("-", "−"))
    cdf.set(xlabel=unit, ylabel=f"% of the {'front half' if geometry.cosine_power else 'sphere'} below")
    cdf.set_xlim(max(cdf.get_xlim()[0], top - 60), top + 1)
    key(cdf, f"Coverage of {len(directions)} beams")
    return figure
