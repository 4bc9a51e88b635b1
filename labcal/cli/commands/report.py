"""`labcal report`."""

from argparse import Namespace

from labcal.report.run_page import write_report

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    print(f"Wrote {write_report(arguments.folder)}")
    return 0
