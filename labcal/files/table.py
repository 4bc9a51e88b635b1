"""Delimited text as scripts and spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from labcal.core.errors import InputError
from labcal.files.text import read_text

if TYPE_CHECKING:
    from _csv import Reader

__all__ = ["MAX_TABLE_BYTES", "Table"]

MAX_TABLE_BYTES = 512 * 2**20
_HEADER_WITHIN_LINES = 200
_MOST_BAD_ROWS = 10
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


def _name(cell: str) -> str:
    """`Power (dBm)` as power_dbm, and `Code 3` as code3."""
    return re.sub(r"_(?=\d)", "", re.sub(r"[^a-z0-9]+", "_", cell.lower()).strip("_"))


def _tidy(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b'").strip()


class Table:
    """A CSV or TSV file whose header is the first line that `is_header` accepts."""

    def __init__(self, path: Path, is_header: Callable[[list[str]], bool], expected: str) -> None:
        self.path = path
        self._lines = io.StringIO(read_text(path, limit_bytes=MAX_TABLE_BYTES, legacy=True))
        for number, line in enumerate(islice(self._lines, _HEADER_WITHIN_LINES), start=1):
            for delimiter in "\t;,| ":
                self._header_line, self._delimiter = number, delimiter
                try:
                    self.columns = [_name(cell) for cell in next(self._reader([line]), [])]
                except csv.Error:
                    continue
                if is_header(self.columns):
                    self._refuse_twins()
                    return
        raise InputError(f"{path}: no header in the first {_HEADER_WITHIN_LINES} lines. Add {expected}.")

    def _reader(self, lines: Iterable[str]) -> "Reader":
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)

    def _refuse_twins(self) -> None:
        seen = set()
        for name in filter(None, self.columns):
            if name in seen:
                raise InputError(f"{self.path}, line {self._header_line}: two columns {name!r}. Keep one.")
            seen.add(name)

    def _cells(self) -> Iterator[tuple[int, list[str]]]:
        reader = self._reader(self._lines)
        line = self._header_line + 1
        try:
            for row in reader:
                cells = [_tidy(cell) for cell in row]
                if any(cells) and not cells[0].startswith("#") and not self._is_header_again(cells):
                    yield line, cells
                line = self._header_line + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line}: {error}. Check its quotes.") from None

    def _is_header_again(self, cells: list[str]) -> bool:
        """Logs that were joined together repeat their header."""
        return all(_name(cell) == name for cell, name in zip(cells, self.columns, strict=False))

    def each_row(self, take: Callable[[dict[str, str]], None]) -> None:
        """Hand `take` each row by column name. Rows for which it raises ValueError are named by line."""
        problems: list[str] = []
        width = max(index for index, name in enumerate(self.columns) if name) + 1
        for line, cells in self._cells():
            try:
                if any(cells[len(self.columns) :]) or (self._delimiter == "," and any(cells[width:])):
                    raise ValueError("more cells than the header has; use decimal points, or semicolons")
                if len(cells) < width and self._delimiter == " ":
                    raise ValueError("fewer cells than the header has; fill them in")
                take(dict(zip(self.columns, cells + [""] * (width - len(cells)), strict=False)))
            except ValueError as error:
                problems.append(f"{self.path}, line {line}: {error}")
                if len(problems) == _MOST_BAD_ROWS:
                    problems.append("(Later lines were not checked.)")
                    break
        if problems:
            raise InputError("\n".join([*problems, "Correct or delete these rows."]))

    @staticmethod
    def number(row: dict[str, str], column: str) -> float:
        """A cell as a finite number, with a decimal point or a decimal comma."""
        text = row[column].replace("\u2212", "-").replace(",", ".")
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
            raise ValueError(f"{column} is {repr(row[column][:40]) if text else 'empty'}, not a number")
        return value

    @classmethod
    def index(cls, row: dict[str, str], column: str) -> int:
        """A cell as a whole number from 0 up; spreadsheets may write 3 as 3.0."""
        value = cls.number(row, column)
        if value < 0 or not value.is_integer():
            raise ValueError(f"{column} is {row[column]!r}, not a whole number from 0 up")
        return int(value)
