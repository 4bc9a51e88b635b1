"""`labcal compare`."""

from argparse import Namespace

from labcal.cli.listings import as_text, say
from labcal.core.units import format_hertz
from labcal.records.writing import write_page
from labcal.runner.compare import compare_runs

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    comparison = compare_runs(arguments.a, arguments.b)
    for name, side in (("A", comparison.a), ("B", comparison.b)):
        tone = f", {format_hertz(side.record.frequency_hz)}" if side.record.frequency_hz else ""
        say(f"{name}: {side.name}{tone}, {side.record.headline.lower()}; findings: {side.findings}")
    say(*comparison.remarks, f"{comparison.level} With the common level and phase removed:")
    print(as_text(comparison.apart.listing))
    if arguments.html:
        from labcal.report.compare_page import compare_page  # matplotlib is slow to load

        write_page(arguments.html, compare_page(comparison))
    say(f"Wrote {arguments.html}" if arguments.html else "For a page with plots, add --html FILE.")
    return 0
