"""The ways in which a file can be cut into rows of cells: text by each separator, and a workbook by each sheet."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from labcal.core.errors import InputError
from labcal.files.cells import tidy
from labcal.files.text import ZIP_MARK, decode, read_bytes

__all__ = ["HEAD_LINES", "MAX_TABLE_BYTES", "Grid", "grids_of", "open_archive"]

MAX_TABLE_BYTES = 512 * 2**20
HEAD_LINES = 200
"""A header is sought in this many."""
_SEPARATORS = "\t;,| "
_LONGEST_HEAD_LINE = 2**18
"""Characters: 64 for each of 4096 columns."""
_MOST_UNPACKED_BYTES = 128 * 2**20
_MOST_CELLS = 20_000_000
"""In a sheet. An empty cell takes no room in the file, so the file's size does not limit them."""


class Grid(Protocol):
    separator: str
    """Empty for a sheet."""
    sheet: str
    """Empty for text."""
    head: list[list[str]]
    """The first lines."""

    def after(self, line: int) -> Iterator[tuple[int, list[str]]]:
        """Each later row, with the number of its line."""


def grids_of(path: Path) -> list[Grid]:
    data = read_bytes(path, limit_bytes=MAX_TABLE_BYTES)
    if data.startswith(ZIP_MARK):
        return list(_sheets(data, path))
    text = decode(data, path, legacy=True)
    return [_Text(path, text, separator) for separator in _SEPARATORS]


class _Text:
    def __init__(self, path: Path, text: str, separator: str) -> None:
        self._path, self._text, self.separator, self.sheet = path, text, separator, ""
        self.head = [self._cut(line) for line in islice(_lines(text), HEAD_LINES)]

    def _reader(self, lines: Iterable[str]) -> Any:
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True)

    def _cut(self, line: str) -> list[str]:
        """On its own, since a title may have one quote. numpy and MATLAB write a header as a comment."""
        if len(line) > _LONGEST_HEAD_LINE or self.separator not in line:
            return [line.strip()] if line.strip() else []
        try:
            bare = line.lstrip("#% ") if self.separator == " " else line
            return [tidy(cell) for cell in next(self._reader([bare]), [])]
        except csv.Error:
            return []

    def after(self, line: int) -> Iterator[tuple[int, list[str]]]:
        reader, number = self._reader(islice(_lines(self._text), line, None)), line + 1
        try:
            for row in reader:
                yield number, [tidy(cell) for cell in row]
                number = line + reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{self._path}, line {number}: {error}. Check its quotes.") from None


def _lines(text: str) -> Iterator[str]:
    """With no copy of the whole text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def open_archive(data: bytes, path: Path) -> zipfile.ZipFile:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except Exception as error:  # zipfile has many kinds
        raise InputError(f"{path} is damaged ({error}). Save it again.") from None
    if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to over the limit of {_MOST_UNPACKED_BYTES >> 20} MiB. Save it as plain text."
        )
    return archive


def _sheets(data: bytes, path: Path) -> Iterator[Grid]:
    import openpyxl  # slow to load

    if "xl/workbook.xml" not in open_archive(data, path).namelist():
        raise InputError(f"{path} is an archive, but no .xlsx workbook. Save it as .xlsx or CSV.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and other parts that do not matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is damaged ({error}). Save it again.") from None
    return (_Sheet(path, sheet) for sheet in book.worksheets)


class _Sheet:
    def __init__(self, path: Path, sheet: Any) -> None:
        self._path, self._sheet, self.separator, self.sheet = path, sheet, "", str(sheet.title)
        sheet.reset_dimensions()  # some programs state them wrongly
        self.head = [cells for _, cells in islice(self.after(0), HEAD_LINES)]

    def after(self, line: int) -> Iterator[tuple[int, list[str]]]:
        count = 0
        try:
            for number, row in enumerate(self._sheet.iter_rows(min_row=line + 1, values_only=True), start=line + 1):
                if (count := count + len(row) + 1) > _MOST_CELLS:
                    break
                yield number, ["" if value is None else tidy(str(value)) for value in row]
        except Exception as error:
            raise InputError(f"{self._path} is damaged ({error}). Save it again.") from None
        if count > _MOST_CELLS:
            raise InputError(f"{self._path} has over the limit of {_MOST_CELLS} cells in a sheet. Save it as CSV.")
