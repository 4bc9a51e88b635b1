"""One cell of a table: a column's name, or a number."""

import math
import re

__all__ = ["as_number", "column_name", "is_number", "quoted", "tidy", "unlabelled", "whole_number"]

_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([,.'\s])[0-9]{3}(\1[0-9]{3})+")
"""With one mark it would be a decimal one."""
_HEX = re.compile("0[xX][0-9a-fA-F]{1,64}")
_LABELLED = re.compile(r"[a-z][a-z _#-]{0,20}(\d{1,9})", re.IGNORECASE)
_SIGNS = str.maketrans({"µ": "u", "μ": "u", "°": " deg ", "º": " deg "})
_LONGEST_QUOTE = 40


def tidy(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b'").strip()


def unlabelled(cell: str) -> str:
    """CH3 and Ant 3 as 3. Any other cell stays as it is."""
    return match[1] if (match := _LABELLED.fullmatch(cell)) else cell


def quoted(cell: str) -> str:
    """For a message."""
    return repr(cell[:_LONGEST_QUOTE]) if cell else "empty"


def column_name(title: str) -> str:
    """`Power (dBm)` as power_dbm, and `Code 3` as code3. A title that is a number stays as it is."""
    if is_number(bare := tidy(title).lower().removesuffix("deg").rstrip("°º\ufffd ")):
        return bare
    plain = title.lower().translate(_SIGNS).replace("\ufffdw", "uw")  # µW from a legacy code page
    return re.sub(r"_(?=\d)", "", re.sub(r"[\W_]+", "_", plain).strip("_"))


def _value(cell: str) -> float:
    text = re.sub(r"\D", "", cell) if _THOUSANDS.fullmatch(cell) else cell.replace("\u2212", "-").replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else float(int(text, 16)) if _HEX.fullmatch(text) else math.nan


def is_number(cell: str) -> bool:
    return math.isfinite(_value(cell))


def as_number(cell: str, column: str) -> float:
    """A finite number, with a decimal point or a decimal comma, or in hexadecimal."""
    if not math.isfinite(value := _value(cell)):
        raise ValueError(f"{column} is {quoted(cell)}, not a number")
    return value


def whole_number(cell: str, column: str) -> int:
    """From 0 up; spreadsheets may write 3 as 3.0."""
    if _HEX.fullmatch(cell):
        return int(cell, 16)
    if (value := as_number(cell, column)) < 0 or not value.is_integer():
        raise ValueError(f"{column} is {quoted(cell)}, not a whole number from 0 up")
    return int(value)
