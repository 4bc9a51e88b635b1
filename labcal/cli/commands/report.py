"""`labcal report`."""

from argparse import Namespace

from labcal.records.folder import RunFolder
from labcal.report.run_page import write_report

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    for name in RunFolder(arguments.folder).read_record().parts or ():  # the unit's page links to these
        write_report(arguments.folder / name)
    print(f"Wrote {write_report(arguments.folder)}")
    return 0
