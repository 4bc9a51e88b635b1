"""`labcal codebook`, `verify` and `report`."""

from argparse import Namespace
from typing import Any

import numpy as np

from labcal.beams.codebook import Codebook, design_codebook
from labcal.beams.coverage import choose_beams, coverage_db, uncalibrated
from labcal.core.arrays import decibels
from labcal.core.errors import InputError
from labcal.drivers.chips.writes import beam_writes
from labcal.records.exports import FORMATS, Beams
from labcal.records.files import to_json, write_atomically
from labcal.runner.stored import Stored, geometry_of, open_run
from labcal.runner.verify import verify_run

__all__ = ["codebook", "report", "verify"]


def codebook(arguments: Namespace) -> int:
    stored = open_run(arguments.folder, arguments.bench)
    cal, config = stored.calibration, stored.config
    geometry = geometry_of(config, len(cal.live))
    if arguments.beams:
        book = choose_beams(cal.response, arguments.beams, geometry, cal.live, arguments.percentile)
    else:
        book = design_codebook(cal.response, arguments.directions, geometry=geometry, live=cal.live)
    beams = Beams(
        book.codes,
        book.directions_deg,
        decibels(np.sqrt(book.power)) + 30,
        cal.response,
        config.frequency if config else None,
        stored.result["simulated"],
        _coverage(stored, book, arguments.percentile),
        lambda: beam_writes(stored.require_bench().layout(), book.codes.tolist()),
    )
    unable = {"registers": not config or config.array.plugin, "touchstone": True}
    formats = arguments.formats or [name for name in FORMATS if not unable.get(name)]
    files = dict(file for name in formats for file in FORMATS[name](beams))
    out = arguments.out or stored.folder.path
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {out}: {error.strerror}. Choose another folder.") from None
    for name, content in files.items():
        write_atomically(out / name, content)
    _show(beams)
    print(f"Saved in {out}: {', '.join(files)}")
    return 0


def _coverage(stored: Stored, book: Codebook, percentile: float) -> dict[str, Any]:
    cal, config = stored.calibration, stored.config
    geometry = geometry_of(config, len(cal.live))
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


def _show(beams: Beams) -> None:
    if beams.simulated:
        print(beams.mark)
    for (azimuth, elevation), row in zip(beams.directions_deg, beams.codes, strict=True):
        codes = " ".join(str(code) if code >= 0 else "off" for code in row[:16])
        print(f"azimuth {azimuth:6.1f}, elevation {elevation:5.1f}: {codes}{' ...' * (len(row) > 16)}")
    for name in ("before", "after"):
        figures = ", ".join(f"{key} {value:.2f}" for key, value in beams.coverage[name].items())
        print(f"Coverage {name} calibration ({beams.coverage['unit']}): {figures}")


def verify(arguments: Namespace) -> int:
    outcome = verify_run(open_run(arguments.folder, arguments.bench), arguments.count)
    print(to_json(outcome) if arguments.json else "SIMULATED: " * outcome["simulated"] + outcome["message"])
    return {"pass": 0, "fail": 1}.get(outcome["outcome"], 3)


def report(arguments: Namespace) -> int:
    from labcal.report.page import write_report

    print(f"Wrote {write_report(arguments.folder)}")
    return 0
