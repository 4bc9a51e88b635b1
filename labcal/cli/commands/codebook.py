"""`labcal codebook`."""

from argparse import Namespace

from labcal.bench.file import load_bench
from labcal.cli.listings import say
from labcal.files.schema import check_model
from labcal.files.sequence import BeamsWanted
from labcal.records.exports import Beams
from labcal.records.folder import RunFolder
from labcal.runner.beams import design_beams, export_beams, require_exportable
from labcal.runner.joins import bench_for_table

__all__ = ["main"]

_MOST_CODES_SHOWN = 16
_NOTHING_DB = 100
"""Below the peak, as behind an element with a cosine pattern."""


def main(arguments: Namespace) -> int:
    keys = {key: value for key in BeamsWanted.model_fields if (value := getattr(arguments, key)) is not None}
    wanted, out = check_model(BeamsWanted, keys, "the command line"), arguments.out or arguments.folder
    record, cal = (folder := RunFolder(arguments.folder)).read_table()
    config = bench_for_table(folder, record, load_bench(arguments.bench) if arguments.bench else None)
    require_exportable(wanted, config, record.elements)
    beams = design_beams(cal, config, wanted, simulated=record.simulated)
    names = export_beams(beams, config, wanted, out)
    _show(beams)
    if config is None:
        say("The array was taken for a half-wave line; --bench gives another geometry.")
    say(f"Saved in {out}: {', '.join(names)}")
    return 0


def _show(beams: Beams) -> None:
    if beams.simulated:
        say(beams.mark)
    for (azimuth, elevation), row in zip(beams.directions_deg, beams.codes, strict=True):
        codes = " ".join(str(code) if code >= 0 else "off" for code in row[:_MOST_CODES_SHOWN])
        more = " ..." if len(row) > _MOST_CODES_SHOWN else ""
        say(f"azimuth {azimuth:6.1f}, elevation {elevation:5.1f}: {codes}{more}")
    say(f"Coverage of the sphere, in {beams.coverage.unit}:")
    for name, points in (("before", beams.coverage.before), ("after", beams.coverage.after)):
        say(f"  {name} calibration: " + ", ".join(_figure(key, points) for key in points))


def _figure(key: str, points: dict[str, float]) -> str:
    return f"{key} {points[key]:.2f}" if points[key] > points["peak"] - _NOTHING_DB else f"{key} none"
