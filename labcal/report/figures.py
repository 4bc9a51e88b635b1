"""The report's pictures, as PNG, whose size does not grow with the array."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from labcal.beams.codebook import design_codebook
from labcal.beams.coverage import PAPER_DIRECTIONS_DEG, coverage_db, patterns, uncalibrated
from labcal.beams.geometry import Geometry, unit_vectors
from labcal.core.calibration import Calibration
from labcal.core.numeric import ideal_ramp

__all__ = ["beams", "history", "maps"]

_BEFORE, _AFTER = "#999999", "#0060b0"


def _panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 3.1 * rows), dpi=100)
    spacing = {
        "left": 0.075,
        "right": 0.96,
        "top": 1 - 0.1 / rows,
        "bottom": 0.16 / rows,
        "wspace": 0.3,
        "hspace": 0.42,
    }
    return figure, figure.subplots(rows, columns, gridspec_kw=spacing).ravel()


def _png(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", pil_kwargs={"compress_level": 2})
    return buffer.getvalue()


def maps(cal: Calibration) -> bytes:
    figure, axes = _panels(2, 2)
    for axis, (title, values, signed) in zip(
        axes,
        (
            ("Gain (dB)", cal.gain_db, True),
            ("Phase error (°)", cal.phase_error_deg, True),
            ("Gain uncertainty (dB)", cal.gain_sigma_db, False),
            ("Phase uncertainty (°)", cal.relative_phase_sigma_deg, False),
        ),
        strict=True,
    ):
        reach = max(float(np.quantile(np.abs(values[cal.live]), 0.995)), 1e-3)
        shown = np.where(cal.live[:, None], values, np.nan)
        image = axis.imshow(shown, "RdBu_r" if signed else "viridis", aspect="auto", vmin=-reach * signed, vmax=reach)
        axis.set(title=title, xlabel="code", ylabel="element", facecolor="#555555")
        for each in (axis.xaxis, axis.yaxis):
            each.set_major_locator(MaxNLocator(5, integer=True))
        figure.colorbar(image, ax=axis, ticks=MaxNLocator(4))
    return _png(figure)


def history(cal: Calibration, times_s: Sequence[float] | None) -> bytes:
    figure, (points, residuals, drift) = _panels(1, 3)
    shown = np.flatnonzero(cal.live)[:: max(1, int(cal.live.sum()) // 64)]
    for row in cal.response[shown] / 10 ** (cal.mean_gain_db / 20):
        points.plot(row.real, row.imag, ".", markersize=6 if cal.response.size < 300 else 1.5)
    ideal = ideal_ramp(min(cal.response.shape[1], 64), 1)
    points.plot(ideal.real, ideal.imag, "k+", markersize=4)
    points.set(title="Constellations", xlabel="I", ylabel="Q", aspect="equal")
    if (fit := cal.diagnostics) and len(fit.used):
        when, label = (np.array(times_s), "time (s)") if times_s else (np.arange(len(fit.used)), "reading")
        clipped = np.clip(fit.residual, -10, 10)
        residuals.plot(when[fit.used], clipped[fit.used], "." if len(when) < 5000 else ",", color=_AFTER, markersize=3)
        residuals.plot(when[~fit.used], clipped[~fit.used], "rx")
        residuals.set(title="Residuals (σ)", xlabel=label)
        drift.plot(when, fit.drift_db, color=_AFTER)
        reach = max(0.1, 1.1 * float(np.abs(fit.drift_db).max()))
        drift.set(title="Fitted drift (dB)", xlabel=label, ylim=(-reach, reach))
    return _png(figure)


def beams(cal: Calibration, geometry: Geometry, *, eirp: bool) -> bytes:
    figure, (cut, cdf) = _panels(1, 2)
    count = min(len(cal.live) * 3 // 2, 768)
    aims = list(PAPER_DIRECTIONS_DEG)
    if count > len(aims) and geometry.is_line:  # a long array's beams are too narrow for six to cover anything
        aims += np.degrees(np.arcsin(np.linspace(-1, 1, count))).tolist()
    book = design_codebook(cal.response, aims, geometry=geometry, live=cal.live)
    ideal = uncalibrated(cal.response.shape[1], cal.phase_sense, book.directions_deg, geometry)
    offset_db, unit = (30, "EIRP (dBm)") if eirp else (-cal.mean_gain_db, "dB over one element")
    azimuths = np.union1d(np.linspace(-90, 90, int(np.clip(8 * len(cal.live), 361, 2001))), PAPER_DIRECTIONS_DEG)
    towards = unit_vectors(np.column_stack([azimuths, 0 * azimuths]))
    for name, codes, colour in (("before", ideal, _BEFORE), ("after", book.codes, _AFTER)):
        cut.plot(
            azimuths, patterns(cal.response, codes[[2, 4, 5]], geometry, towards).T + offset_db, color=colour, lw=1
        )
        level = np.sort(coverage_db(cal.response, codes, geometry)) + offset_db
        cdf.plot(level, np.linspace(0, 100, len(level)), color=colour, label=f"{name}: median {np.median(level):.1f}")
    top = float(10 * np.log10(book.power.max()) + offset_db)
    cut.set(title="Beams at −40°, 0° and 40°", xlabel="azimuth (°)", ylabel=unit, ylim=(top - 35, top + 3))
    cdf.set(title=f"Coverage of {len(aims)} beams", xlabel=unit, ylabel="% of the sphere below")
    cdf.set_xlim(max(cdf.get_xlim()[0], top - 60), top + 1)
    cdf.legend(loc="best")
    return _png(figure)
