"""`labcal yield`."""

from argparse import Namespace
from dataclasses import replace

from labcal.cli.listings import as_text, warn_of_skipped
from labcal.core.errors import InputError
from labcal.judge.yields import RunSummary, yield_listings
from labcal.records.search import find_runs
from labcal.records.writing import write_page

__all__ = ["main"]

_MOST_UNITS = 20


def main(arguments: Namespace) -> int:
    if bool(arguments.db) == bool(arguments.folders):
        raise InputError("Give either --db or run folders.")
    runs = _stored(arguments.db) if arguments.db else [run for _, run in find_runs(arguments.folders, warn_of_skipped)]
    kept = [run for run in runs if run.simulated == arguments.simulated]
    *listings, failed, unjudged = yield_listings(kept)
    listings += [replace(each, rows=each.rows[:_MOST_UNITS]) for each in (failed, unjudged) if each.rows]
    if arguments.simulated:
        print("SIMULATED: these are not real units.")
    elif len(kept) < len(runs):
        print(f"{len(runs) - len(kept)} simulated runs are left out; --simulated shows them instead.")
    print("\n\n".join(map(as_text, listings)))
    if max(len(failed.rows), len(unjudged.rows)) > _MOST_UNITS:
        print(f"Only {_MOST_UNITS} units of each kind are named here; --html lists them all.")
    if arguments.html:
        from labcal.report.yield_page import yield_page  # matplotlib is slow to load

        write_page(arguments.html, yield_page(kept, simulated=arguments.simulated, left_out=len(runs) - len(kept)))
    return 0


def _stored(where: str) -> list[RunSummary]:
    from labcal.records.database import Database  # SQLAlchemy is slow to load

    database = Database(where)
    if database.path and not database.path.is_file():
        raise InputError(f"there is no database {database.path}. Check the path.")
    return database.runs()
