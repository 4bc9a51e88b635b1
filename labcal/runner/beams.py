"""A table's codebook for its bench, its coverage, and their files."""

from pathlib import Path

import numpy as np

from labcal.beams.codebook import Codebook, design_codebook
from labcal.beams.coverage import choose_beams, coverage_db, require_radiating, uncalibrated
from labcal.beams.geometry import Geometry, as_directions
from labcal.bench.file import BenchFile
from labcal.core.calibration import Calibration
from labcal.core.choices import ExportFormat
from labcal.core.errors import InputError
from labcal.core.numeric import decibels
from labcal.drivers.chips.writes import beam_writes
from labcal.files.sequence import BeamsWanted
from labcal.records.exports import FORMATS, Beams
from labcal.records.record import Coverage
from labcal.records.writing import make_folder, write_atomically

__all__ = ["design_beams", "export_beams", "geometry_of", "gives_eirp", "require_exportable"]


def geometry_of(config: BenchFile | None, elements: int) -> Geometry:
    return config.resolve_geometry(elements) if config else Geometry.line(elements)


def gives_eirp(cal: Calibration, config: BenchFile | None) -> bool:
    return config is not None and config.meter.path_loss_db is not None and cal.level_unit == "dBm"


def _has_registers(config: BenchFile | None) -> bool:
    return config is not None and not config.array.plugin


def require_exportable(
    wanted: BeamsWanted, config: BenchFile | None, elements: int, *, on_percentile: bool = False
) -> None:
    """`on_percentile` is true if a limit rests on the percentile, as the choice of beams does."""
    if config:
        config.require_plausible_for_beams(elements)
    if wanted.beams or on_percentile:
        require_radiating(geometry_of(config, elements), wanted.percentile)
    if wanted.directions:
        as_directions(wanted.directions)
    if "registers" in wanted.formats and not _has_registers(config):
        raise InputError("The registers format needs a bench whose array has a profile. Name one, or leave it out.")


def design_beams(cal: Calibration, config: BenchFile | None, wanted: BeamsWanted, *, simulated: bool) -> Beams:
    geometry = geometry_of(config, len(cal.live))
    if wanted.beams:
        book = choose_beams(cal.response, wanted.beams, geometry, cal.live, wanted.percentile)
    else:
        book = design_codebook(cal.response, wanted.directions or (), geometry=geometry, live=cal.live)
    return Beams(
        book.codes,
        book.directions_deg,
        decibels(np.sqrt(book.power)) + 30,
        cal.response,
        config.frequency if config else cal.frequency_hz,
        simulated,
        _coverage(cal, book, geometry, wanted.percentile, eirp=gives_eirp(cal, config)),
        lambda: beam_writes(config.layout(), book.codes.tolist()) if config else [],
    )


def export_beams(beams: Beams, config: BenchFile | None, wanted: BeamsWanted, out: Path) -> list[str]:
    """Returns the files' names."""
    unasked: list[ExportFormat] = ["touchstone"] if _has_registers(config) else ["touchstone", "registers"]
    formats = wanted.formats or [name for name in FORMATS if name not in unasked]
    files = dict(file for name in formats for file in FORMATS[name](beams))
    make_folder(out)
    for name, content in files.items():
        write_atomically(out / name, content)
    return list(files)


def _coverage(cal: Calibration, book: Codebook, geometry: Geometry, percentile: float, *, eirp: bool) -> Coverage:
    def figures(codes: np.ndarray) -> dict[str, float]:
        level = coverage_db(cal.response, codes, geometry) + (30 if eirp else -cal.mean_gain_db)
        points = {f"p{each:g}": float(np.percentile(level, each)) for each in sorted({5.0, 50.0, 99.0, percentile})}
        return points | {"peak": float(level.max())}

    ideal = uncalibrated(cal.response.shape[1], cal.phase_sense, book.directions_deg, geometry)
    return Coverage(
        unit="dBm EIRP" if eirp else "dB over one element", before=figures(ideal), after=figures(book.codes)
    )
