"""Tables on the terminal."""

import sys

from labcal.core.errors import InputError
from labcal.judge.yields import Listing

__all__ = ["as_text", "warn_of_skipped"]


def as_text(listing: Listing) -> str:
    rows = [listing.header, *listing.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([listing.title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)])


def warn_of_skipped(error: InputError) -> None:
    print(f"labcal: skipped: {error}", file=sys.stderr)
