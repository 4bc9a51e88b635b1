"""`labcal import`."""

from argparse import Namespace

from labcal.cli.listings import warn_of_skipped
from labcal.records.database import Database
from labcal.records.search import find_runs

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    runs = find_runs(arguments.folders, warn_of_skipped)
    print(f"{len(runs)} runs found; {Database(arguments.db).store(runs)} were new or had changed.")
    return 0
