"""A table's codebook for its bench, its coverage, its look-up table, and their files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from labcal.beams.codebook import Codebook, design_codebook
from labcal.beams.correction import USUAL_RANGE_DB, Correction, Grid, LookupTable, lookup_table
from labcal.beams.coverage import choose_beams, coverage_db, require_radiating, uncalibrated
from labcal.beams.geometry import Geometry, as_directions
from labcal.beams.phaser import PhaserTrim
from labcal.beams.states import relative_sigma
from labcal.bench.file import BenchFile
from labcal.core.calibration import Calibration
from labcal.core.choices import ExportFormat
from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Ints
from labcal.drivers.chips.writes import beam_writes, require_rows
from labcal.files.sequence import BeamsWanted
from labcal.records.exports import FORMATS, Beams, ChipNumbers
from labcal.records.lut import lut_files
from labcal.records.phaser import phaser_files
from labcal.records.record import Coverage, Setup
from labcal.records.writing import make_folder, write_atomically
from labcal.runner.phaser import kit_order

__all__ = [
    "correction_for",
    "design_beams",
    "design_lut",
    "export",
    "geometry_of",
    "gives_eirp",
    "grid_of",
    "require_exportable",
]


def geometry_of(config: BenchFile | None, elements: int) -> Geometry:
    return config.resolve_geometry(elements) if config else Geometry.line(elements)


def gives_eirp(cal: Calibration, config: BenchFile | None) -> bool:
    return config is not None and config.meter.path_loss_db is not None and cal.level_unit == "dBm"


def grid_of(wanted: BeamsWanted | None) -> Grid:
    return Grid(wanted.lut_range_db, wanted.lut_step_db or Grid().step_db, wanted.lut_phases) if wanted else Grid()


def _has_registers(config: BenchFile | None) -> bool:
    return config is not None and not config.array.plugin


def _formats(wanted: BeamsWanted, config: BenchFile | None) -> Sequence[ExportFormat]:
    unasked: list[ExportFormat] = ["touchstone"] if _has_registers(config) else ["touchstone", "registers"]
    return wanted.formats or [name for name in FORMATS if name not in unasked]


def _chip_numbers(config: BenchFile | None) -> ChipNumbers:
    return config.layout().chip_numbers if config and _has_registers(config) else {}


def require_exportable(
    wanted: BeamsWanted, config: BenchFile | None, elements: int, *, on_percentile: bool = False, gains: bool = False
) -> None:
    """`on_percentile` is true if a limit rests on the percentile, as the choice of beams does.

    `gains` is true if the run has gain codes, or will have.
    """
    for key in ("level", "sidelobes_db", "lut_range_db", "lut_step_db"):
        if getattr(wanted, key) and not gains:
            raise InputError(
                f"--{key.replace('_', '-')} (codebook.{key} in a sequence) needs gain codes, which this run lacks. "
                "Run with --gains, or leave it out."
            )
    if config:
        config.require_plausible_for_beams(elements)
    if wanted.beams or on_percentile:
        require_radiating(geometry_of(config, elements), wanted.percentile)
    if wanted.directions:
        as_directions(wanted.directions)
    if "lut" in wanted.formats and (grid := grid_of(wanted)).phases:
        grid.require_size(elements, len(grid.gains_db()) if gains else 1, grid.phases)
    if "registers" in wanted.formats and not _has_registers(config):
        raise InputError("The registers format needs a bench whose array has a profile. Name one, or leave it out.")
    if config and "registers" in _formats(wanted, config):
        require_rows(config.layout(), wanted.beams or len(wanted.directions or ()))
    if "phaser" in wanted.formats:
        kit_order(config)


def _codebook(cal: Calibration, geometry: Geometry, wanted: BeamsWanted) -> Codebook:
    """Directions are chosen for the beams of greatest power at full gain. Any taper comes after."""
    directions: ArrayLike = wanted.directions or ()
    if wanted.beams:
        directions = choose_beams(cal.response, wanted.beams, geometry, cal.live, wanted.percentile).directions_deg
    sigma = relative_sigma(cal)
    return design_codebook(
        cal.response_by_gain if cal.gain_table else cal.response,
        directions,
        geometry=geometry,
        live=cal.live,
        level=wanted.level,
        sidelobes_db=wanted.sidelobes_db,
        sigma=sigma if cal.gain_table else sigma[:, 0],
    )


def design_beams(cal: Calibration, config: BenchFile | None, wanted: BeamsWanted, setup: Setup) -> Beams | None:
    """None if only formats that hold no beams are wanted."""
    if not wanted.has_beams:
        return None
    geometry = geometry_of(config, len(cal.live))
    book = _codebook(cal, geometry, wanted)
    gain_codes = None if book.gain_codes is None else book.gain_codes.tolist()
    return Beams(
        book,
        cal.response_by_gain,
        setup.id,
        config.antenna_hz if config else cal.frequency_hz,
        setup.simulated,
        _coverage(cal, book, geometry, wanted.percentile, eirp=gives_eirp(cal, config)),
        lambda: beam_writes(config.layout(), book.codes.tolist(), gain_codes) if config else [],
        _chip_numbers(config),
        has_ram=config is not None and _has_registers(config) and config.layout().path.ram is not None,
    )


def design_lut(cal: Calibration, config: BenchFile | None, wanted: BeamsWanted) -> LookupTable | None:
    """None unless it is among the formats."""
    if "lut" not in wanted.formats:
        return None
    return lookup_table(cal, grid_of(wanted), geometry_of(config, len(cal.live)))


def correction_for(
    cal: Calibration, config: BenchFile | None, wanted: BeamsWanted | None, *, for_a_limit: bool = False
) -> Correction | None:
    """On the grid of the look-up table that is `wanted`, or else the usual one. None for REV.

    For a limit the usual range is never shortened, or a unit with too little of it would be judged more kindly.
    """
    grid = grid_of(wanted)
    if for_a_limit and grid.range_db is None:
        grid = grid._replace(range_db=USUAL_RANGE_DB)
    return lookup_table(cal, grid, geometry_of(config, len(cal.live))).correction


def export(
    beams: Beams | None,
    lut: LookupTable | None,
    config: BenchFile | None,
    wanted: BeamsWanted,
    setup: Setup,
    out: Path,
    trim: PhaserTrim | None = None,
) -> list[str]:
    """Returns the files' names."""
    formats = _formats(wanted, config)
    files = dict(file for name in formats if beams and name in FORMATS for file in FORMATS[name](beams))
    if lut:
        files.update(lut_files(lut, _chip_numbers(config), simulated=setup.simulated))
    if trim:
        files.update(phaser_files(trim))
    make_folder(out)
    for name, content in files.items():
        write_atomically(out / name, content)
    return list(files)


def _coverage(cal: Calibration, book: Codebook, geometry: Geometry, percentile: float, *, eirp: bool) -> Coverage:
    def figures(response: Complexes, codes: Ints) -> dict[str, float]:
        level = coverage_db(response, codes, geometry) + (30 if eirp else -cal.mean_gain_db)
        points = {f"p{each:g}": float(np.percentile(level, each)) for each in sorted({5.0, 50.0, 99.0, percentile})}
        return points | {"peak": float(level.max())}

    ideal = uncalibrated(cal.response.shape[1], cal.phase_sense, book.directions_deg, geometry, cal.span_deg)
    return Coverage(
        unit="dBm EIRP" if eirp else "dB over one element",
        before=figures(cal.response, ideal),
        after=figures(cal.response_by_gain, book.states),
    )
