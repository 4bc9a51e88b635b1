"""A stored calibration's codebook, its coverage, and their files."""

from pathlib import Path
from typing import Any

import numpy as np

from labcal.beams.codebook import Codebook, design_codebook
from labcal.beams.coverage import choose_beams, coverage_db, uncalibrated
from labcal.beams.geometry import Geometry
from labcal.core.arrays import decibels
from labcal.drivers.chips.writes import beam_writes
from labcal.records.exports import FORMATS, Beams
from labcal.records.files import make_folder, write_atomically
from labcal.runner.sequence_file import BeamsWanted
from labcal.runner.stored import Stored, geometry_of

__all__ = ["export_beams"]


def export_beams(stored: Stored, wanted: BeamsWanted, out: Path) -> tuple[Beams, list[str]]:
    """Design the beams and write them; also returns the files' names."""
    cal, config = stored.calibration, stored.config
    geometry = geometry_of(config, len(cal.live))
    if wanted.beams:
        book = choose_beams(cal.response, wanted.beams, geometry, cal.live, wanted.percentile)
    else:
        book = design_codebook(cal.response, wanted.directions or (), geometry=geometry, live=cal.live)
    beams = Beams(
        book.codes,
        book.directions_deg,
        decibels(np.sqrt(book.power)) + 30,
        cal.response,
        config.frequency if config else None,
        stored.result["simulated"],
        _coverage(stored, book, geometry, wanted.percentile),
        lambda: beam_writes(stored.require_bench().layout(), book.codes.tolist()),
    )
    skipped = {"registers": not config or config.array.plugin, "touchstone": True}
    formats = wanted.formats or [name for name in FORMATS if not skipped.get(name)]
    files = dict(file for name in formats for file in FORMATS[name](beams))
    make_folder(out)
    for name, content in files.items():
        write_atomically(out / name, content)
    return beams, list(files)


def _coverage(stored: Stored, book: Codebook, geometry: Geometry, percentile: float) -> dict[str, Any]:
    cal, config = stored.calibration, stored.config
    before = uncalibrated(cal.response.shape[1], cal.phase_sense, book.directions_deg, geometry)
    eirp = config is not None and config.meter.path_loss_db is not None
    coverage: dict[str, Any] = {"unit": "dBm EIRP" if eirp else "dB over one element"}
    points = sorted({5.0, 50.0, 99.0, percentile})
    for name, codes in (("before", before), ("after", book.codes)):
        level = coverage_db(cal.response, codes, geometry) + (30 if eirp else -cal.mean_gain_db)
        coverage[name] = {
            **{f"p{each:g}": float(np.percentile(level, each)) for each in points},
            "peak": float(level.max()),
        }
    return coverage
