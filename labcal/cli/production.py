"""`labcal import`, `yield` and `compare`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from labcal.core.errors import InputError
from labcal.records.files import read_json, write_atomically
from labcal.records.folder import FORMAT_VERSION
from labcal.records.yields import Table, yield_tables

__all__ = ["compare", "import_runs", "show_yield"]


def _results(roots: list[Path]) -> list[tuple[Path, dict[str, Any]]]:
    """Units' runs at or under these folders, less those that were only solved again."""
    found = {}
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is not a folder. Name run folders, or folders that hold them.")
        for path in root.rglob("result.json"):
            try:
                result = read_json(path, FORMAT_VERSION)
            except InputError as error:
                print(f"labcal: skipped: {error}", file=sys.stderr)
                continue
            if "id" in result and not {"part_of", "solved_from"} & set(result):
                found[result["id"]] = path.parent, result
    return sorted(found.values(), key=lambda each: each[1]["started"])


def import_runs(arguments: Namespace) -> int:
    from labcal.records.database import Database

    runs = _results(arguments.folders)
    print(f"{len(runs)} runs found; {Database(arguments.db).store(runs)} were new or had changed.")
    return 0


def show_yield(arguments: Namespace) -> int:
    if bool(arguments.db) == bool(arguments.folders):
        raise InputError("Give either --db or run folders.")
    if arguments.db:
        from labcal.records.database import Database

        database = Database(arguments.db)
        if database.path and not database.path.is_file():
            raise InputError(f"there is no database {database.path}. Check the path.")
        runs = database.runs()
    else:
        runs = [result for _, result in _results(arguments.folders)]
    kept = [run for run in runs if run["simulated"] == arguments.simulated]
    tables = yield_tables(kept)
    if arguments.simulated:
        print("SIMULATED: these are not real units.")
    elif len(kept) < len(runs):
        print(f"{len(runs) - len(kept)} simulated runs are left out; --simulated shows them instead.")
    print("\n\n".join(map(_text, tables)))
    if arguments.html:
        from labcal.report.html import render

        write_atomically(arguments.html, render("yield.html.j2", tables=tables, simulated=arguments.simulated))
    return 0


def _text(table: Table) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([table.title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)])


def compare(arguments: Namespace) -> int:
    from labcal.runner.stored import open_run

    first, second = open_run(arguments.a), open_run(arguments.b)
    a, b = first.calibration, second.calibration
    if a.response.shape != b.response.shape:
        raise InputError(f"The tables are {a.response.shape} and {b.response.shape}. Compare runs of one size.")
    for name, run in (("A", first), ("B", second)):
        result, tone = run.result, f", {run.config.frequency / 1e9:g} GHz" if run.config else ""
        kinds = ", ".join(sorted({each["kind"] for each in result["findings"]})) or "none"
        print(
            f"{name}: {'SIMULATED ' * result['simulated']}{result.get('dut') or run.folder.path}{tone}, "
            f"{result['outcome']}; findings: {kinds}"
        )
    both = a.live & b.live
    ratio = b.response[both] / a.response[both]
    gain_db, phase_deg = 20 * np.log10(abs(ratio)), np.angle(ratio / ratio.sum(), deg=True)
    print(f"B less A: level {gain_db.mean():+.2f} dB. With that and the common phase removed:")
    gain_db -= gain_db.mean()
    sigmas = np.hypot(
        gain_db / np.hypot(a.gain_sigma_db, b.gain_sigma_db)[both],
        phase_deg / np.hypot(a.relative_phase_sigma_deg, b.relative_phase_sigma_deg)[both],
    )
    columns = (
        gain_db.mean(axis=1),
        np.angle(ratio.sum(axis=1) / ratio.sum(), deg=True),
        np.sqrt((sigmas**2).mean(axis=1) / 2),
    )
    rows: list[tuple[str, ...]] = [
        (str(n), f"{g:+.2f}", f"{p:+.1f}", f"{s:.1f}")
        for n, g, p, s in zip(np.flatnonzero(both), *columns, strict=True)
    ]
    title = f"{gain_db.std():.3f} dB and {np.sqrt(np.mean(phase_deg**2)):.2f} deg rms; 1 sigma is what noise explains"
    print(_text(Table(title, ("element", "gain (dB)", "phase (deg)", "rms sigmas"), rows)))
    return 0
