"""`labcal codebook`."""

from argparse import Namespace

from labcal.beams.codebook import Codebook
from labcal.beams.correction import LookupTable
from labcal.beams.shortfalls import shortfalls
from labcal.bench.file import load_bench
from labcal.cli.listings import say
from labcal.core.numeric import Ints
from labcal.files.schema import check_model
from labcal.files.sequence import BeamsWanted
from labcal.records.exports import Beams, code_cell, mark_of
from labcal.records.folder import RunFolder
from labcal.runner.beams import design_beams, design_lut, export, require_exportable
from labcal.runner.joins import bench_for_table
from labcal.runner.phaser import design_phaser, phaser_notes

__all__ = ["main"]

_MOST_CODES_SHOWN = 16
_NOTHING_DB = 100
"""Below the peak, as behind an element with a cosine pattern."""


def main(arguments: Namespace) -> int:
    keys = {key: value for key in BeamsWanted.model_fields if (value := getattr(arguments, key)) is not None}
    wanted, out = check_model(BeamsWanted, keys, "the command line"), arguments.out or arguments.folder
    record, cal = (folder := RunFolder(arguments.folder)).read_table()
    config = bench_for_table(folder, record, load_bench(arguments.bench) if arguments.bench else None)
    require_exportable(wanted, config, record.elements, gains=cal.gain_table is not None)
    beams, lut = design_beams(cal, config, wanted, record), design_lut(cal, config, wanted)
    trim = design_phaser(cal, config, wanted)
    names = export(beams, lut, config, wanted, record, out, trim)
    if record.simulated:
        say(mark_of(simulated=True))
    if beams:
        _show_beams(beams.book, wanted)
        _show_coverage(beams)
        if wanted.is_shaped:
            say("Before is at full gain. After includes the loss of EIRP, and gets little from the sidelobes.")
    if lut:
        _show_lut(lut)
    if trim and config:
        say(*phaser_notes(trim, config, record))
    if beams and config is None:
        say("The array was taken for a half-wave line; --bench gives another geometry.")
    say(f"Saved in {out}: {', '.join(names)}")
    return 0


def _show_beams(book: Codebook, wanted: BeamsWanted) -> None:
    for beam, ((azimuth, elevation), figures) in enumerate(
        zip(book.directions_deg, book.figures.in_words(), strict=True)
    ):
        say(f"azimuth {azimuth:6.1f}, elevation {elevation:5.1f}: {_row(book.codes[beam])}")
        if book.gain_codes is not None:
            say(f"  gain codes: {_row(book.gain_codes[beam])}")
        say(f"  {figures}")
    for sentence in shortfalls(book, level=wanted.level, sidelobes_db=wanted.sidelobes_db):
        say(sentence)


def _row(codes: Ints) -> str:
    return " ".join(map(code_cell, codes[:_MOST_CODES_SHOWN])) + (" ..." if len(codes) > _MOST_CODES_SHOWN else "")


def _show_lut(lut: LookupTable) -> None:
    for sentence in lut.in_words():
        say(sentence)
    if lut.correction:
        say("Rms error of gain and phase:")
        for name, figures in lut.correction.in_words().items():
            say(f"  {name}: {figures}")


def _show_coverage(beams: Beams) -> None:
    say(f"Coverage of the sphere, in {beams.coverage.unit}:")
    for name, points in (("before", beams.coverage.before), ("after", beams.coverage.after)):
        say(f"  {name} calibration: " + ", ".join(_figure(key, points) for key in points))


def _figure(key: str, points: dict[str, float]) -> str:
    return f"{key} {points[key]:.2f}" if points[key] > points["peak"] - _NOTHING_DB else f"{key} none"
