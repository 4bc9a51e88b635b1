"""Text and tables that fit a terminal."""

import sys
import textwrap
from itertools import zip_longest
from typing import TYPE_CHECKING

from labcal.core.errors import InputError

if TYPE_CHECKING:  # or `labcal --help` would load numpy
    from labcal.judge.listing import Listing

__all__ = ["as_text", "say", "warn", "warn_of_skipped", "wrapped"]

WIDTH = 80
_GAP = "  "


def wrapped(text: str, indent: str = _GAP) -> str:
    """Lines break between words, and go on after `indent`. A path is never broken, so that it can be copied."""
    style = textwrap.TextWrapper(WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    return "\n".join(style.fill(line) if len(line) > WIDTH else line for line in text.split("\n"))


def say(*lines: str) -> None:
    print(wrapped("\n".join(lines)), flush=True)


def warn(text: str) -> None:
    """A script that searches the messages gets each on one line; only a terminal gets them wrapped."""
    print(wrapped(f"labcal: {text}") if sys.stderr.isatty() else f"labcal: {text}", file=sys.stderr)


def as_text(listing: "Listing") -> str:
    """If the table is too wide, its widest columns give way, and their cells take several lines."""
    rows = [listing.header, *listing.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    while sum(widths) + len(_GAP) * (len(widths) - 1) > WIDTH:
        widths[widths.index(max(widths))] -= 1
    lines = [wrapped(listing.title)] if listing.title else []
    for row in rows:
        cells = [
            [cell] if len(cell) <= width else textwrap.wrap(cell, width)
            for cell, width in zip(row, widths, strict=True)
        ]
        lines += [_GAP.join(map(str.ljust, line, widths)).rstrip() for line in zip_longest(*cells, fillvalue="")]
    return "\n".join(lines)


def warn_of_skipped(error: InputError) -> None:
    warn(f"skipped: {error}")
