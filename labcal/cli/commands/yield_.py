"""`labcal yield`."""

from argparse import Namespace

from labcal.cli.listings import as_text, warn_of_skipped
from labcal.core.errors import InputError
from labcal.judge.yields import RunSummary, yield_listings
from labcal.records.search import find_runs
from labcal.records.writing import write_atomically

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    if bool(arguments.db) == bool(arguments.folders):
        raise InputError("Give either --db or run folders.")
    runs = _stored(arguments.db) if arguments.db else [run for _, run in find_runs(arguments.folders, warn_of_skipped)]
    kept = [run for run in runs if run.simulated == arguments.simulated]
    listings = yield_listings(kept)
    if arguments.simulated:
        print("SIMULATED: these are not real units.")
    elif len(kept) < len(runs):
        print(f"{len(runs) - len(kept)} simulated runs are left out; --simulated shows them instead.")
    print("\n\n".join(map(as_text, listings)))
    if arguments.html:
        from labcal.report.html import render

        write_atomically(arguments.html, render("yield.html.j2", tables=listings, simulated=arguments.simulated))
    return 0


def _stored(where: str) -> list[RunSummary]:
    from labcal.records.database import Database  # SQLAlchemy is slow to load

    database = Database(where)
    if database.path and not database.path.is_file():
        raise InputError(f"there is no database {database.path}. Check the path.")
    return database.runs()
