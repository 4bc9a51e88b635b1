"""What the gain codes do: each element's gain and phase against them, and beams that use them."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from labcal.beams.codebook import design_codebook
from labcal.beams.coverage import patterns
from labcal.beams.geometry import Geometry, unit_vectors
from labcal.beams.shortfalls import shortfalls
from labcal.beams.states import error_bars, relative_sigma
from labcal.core.calibration import Calibration
from labcal.core.numeric import Floats, decibels
from labcal.report.plots.beams import cut_azimuths_deg, level_scale
from labcal.report.plots.canvas import BLUE, GREY, RED, ElementColours, at_least, key, panels, whole_ticks

__all__ = ["draw_gain_codes", "shaped_beams"]

_USUAL_TURN_DEG, _USUAL_SIGMA_DB, _USUAL_SIGMA_DEG = 10, 0.3, 2
"""The least that each axis spans."""
_BEYOND_THE_WORKING_RANGE = 3
"""An axis of uncertainty ends at this many times the worst in the working range, since weak states would fill it."""
_BELOW_THE_SIDELOBES_DB = 20
_SHADE = "#e6e6e6"


def draw_gain_codes(axes: Any, cal: Calibration) -> None:
    """On four axes. Each value is a mean over the phase codes, and each uncertainty is the rms of single states."""
    response, working, colours = cal.response_by_gain, cal.working_gain_codes, ElementColours(len(cal.live))
    turn = np.exp(1j * np.angle(response * response[:, -1:].conj())).sum(axis=2)
    turn_deg = np.degrees(np.unwrap(np.angle(turn[:, ::-1])))[:, ::-1]
    sigma_db, sigma_deg = (np.sqrt(np.mean(each**2, axis=2)) for each in error_bars(cal))
    curves = (
        ("Gain against gain code", cal.gain_curve_db + cal.element_gain_db[:, None], "dB against the mean"),
        ("Phase against gain code", turn_deg, "degrees from full gain"),
        ("Uncertainty of gain, by gain code", sigma_db, "dB"),
        ("Uncertainty of phase, by gain code", sigma_deg, "degrees"),
    )
    for axis, (title, values, ylabel) in zip(axes, curves, strict=True):
        for element in np.flatnonzero(cal.live).tolist():
            axis.plot(values[element], linewidth=1, **colours.style(element))
        for start, end in np.flatnonzero(np.diff(~working, prepend=False, append=False)).reshape(-1, 2):
            axis.axvspan(start - 0.5, end - 0.5, color=_SHADE, linewidth=0, zorder=0)
        axis.set(xlabel="gain code", ylabel=ylabel, xlim=(-0.5, cal.gain_codes - 0.5))
        axis.grid(alpha=0.3)
        whole_ticks(axis.xaxis)
        colours.key(axis, title)
    at_least(axes[1], -_USUAL_TURN_DEG, _USUAL_TURN_DEG)
    for axis, sigma, usual in ((axes[2], sigma_db, _USUAL_SIGMA_DB), (axes[3], sigma_deg, _USUAL_SIGMA_DEG)):
        top = min(axis.get_ylim()[1], _BEYOND_THE_WORKING_RANGE * sigma[cal.live][:, working].max())
        axis.set_ylim(0, max(top, usual))


def shaped_beams(
    cal: Calibration, geometry: Geometry, directions_deg: Floats, sidelobes_db: float | None, *, eirp: bool
) -> tuple[Figure, list[str]]:
    """Cuts in azimuth with the phase alone corrected, levelled and tapered; and the last one's figures in words."""
    figure, axes = panels(1, len(directions_deg))
    table, design = cal.response_by_gain, partial(design_codebook, geometry=geometry, live=cal.live)
    shaped = partial(design, table, directions_deg, sigma=relative_sigma(cal))
    books = [("phase alone", GREY, cal.response, design(cal.response, directions_deg))]
    books.append(("levelled", RED if sidelobes_db else BLUE, table, shaped(level=True)))
    if sidelobes_db:
        books.append((f"{sidelobes_db:g} dB taper", BLUE, table, shaped(sidelobes_db=sidelobes_db)))
    offset_db, unit = level_scale(cal, eirp=eirp)
    azimuths = cut_azimuths_deg(cal)
    for beam, (axis, (azimuth, elevation)) in enumerate(zip(axes, directions_deg, strict=True)):
        towards = unit_vectors(np.column_stack([azimuths, np.full_like(azimuths, elevation)]))
        for name, colour, response, book in books:
            level_db = patterns(response, book.states[[beam]], geometry, towards)[0] + offset_db
            axis.plot(azimuths, level_db, color=colour, linewidth=1.3 if colour == BLUE else 0.7, label=name)
        top_db, peak_db = (decibels(np.sqrt(books[at][-1].power)).max() + offset_db for at in (0, -1))
        bottom_db = peak_db - (sidelobes_db or _BELOW_THE_SIDELOBES_DB) - _BELOW_THE_SIDELOBES_DB
        axis.set(xlabel="azimuth (°)", ylabel=unit, ylim=(bottom_db, top_db + 3), xticks=range(-90, 91, 30))
        at = f"{azimuth:g}°" + (f", elevation {elevation:g}°" if elevation else "")
        key(axis, f"Shaped beam at {at}".replace("-", "−"))
    name, *_, book = books[-1]
    words = [
        f"At {a:g}°, {name}: {each}." for a, each in zip(directions_deg[:, 0], book.figures.in_words(), strict=True)
    ]
    return figure, words + shortfalls(book, level=True, sidelobes_db=sidelobes_db)
