"""A table as scripts and spreadsheets save it: a header, perhaps under some titles, and rows."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from labcal.core.errors import InputError
from labcal.files.cells import as_number, column_name, is_number, quoted, whole_number
from labcal.files.grids import HEAD_LINES, MAX_TABLE_BYTES, Grid, grids_of

__all__ = ["MAX_TABLE_BYTES", "Table", "bad_rows", "listed"]

_MOST_BAD_ROWS = 10
_MOST_LISTED = 12
_UNIT = re.compile(r"[(\[]?(db(m|fs|w)?|[munµμ]?w|deg(rees?)?|°|rad|[kmg]?hz|[cm]?m|m?s|-)?[)\]]?", re.IGNORECASE)


def listed(names: Sequence[str]) -> str:
    """For a message: all of a few, or the ends of many."""
    shown = [name[:40] for name in names]
    return ", ".join(shown if len(shown) <= _MOST_LISTED else [*shown[: _MOST_LISTED - 4], "...", *shown[-3:]])


def bad_rows(path: Path, problems: Iterable[tuple[object, ValueError]]) -> InputError | None:
    """Each problem comes with its place, which is a line's number or else words. Only the first few are drawn."""
    lines = []
    for place, error in problems:
        lines.append(f"{path}, {'line ' if isinstance(place, int) else ''}{place}: {error}")
        if len(lines) == _MOST_BAD_ROWS:
            lines.append("(Later lines were not checked.)")
            break
    return InputError("\n".join([*lines, "Correct or delete these rows."])) if lines else None


@dataclass(frozen=True)
class _Line:
    """One that may be the header."""

    grid: Grid
    number: int

    def _filled_below(self) -> Iterator[tuple[int, list[str]]]:
        below = enumerate(self.grid.head[self.number :], start=self.number + 1)
        return ((number, cells) for number, cells in below if any(cells) and not cells[0].startswith("#"))

    @cached_property
    def units(self) -> tuple[int, list[str]]:
        """A row of units under the names, and its number. Without one, the header's own number."""
        number, cells = next(self._filled_below(), (0, []))
        is_units = any(cells) and all(_UNIT.fullmatch(cell) or re.fullmatch(r"[(\[]\D*[)\]]", cell) for cell in cells)
        return (number, cells) if is_units else (self.number, [])

    @cached_property
    def titles(self) -> list[str]:
        names, units = self.grid.head[self.number - 1], dict(enumerate(self.units[1]))
        return [f"{name} {units.get(at, '').strip('-')}".strip() for at, name in enumerate(names)]

    @cached_property
    def columns(self) -> list[str]:
        return [column_name(title) for title in self.titles]

    @property
    def has_data_below(self) -> bool:
        """Whether the next row has some number, and cells for most of these names."""
        cells = next((cells for number, cells in self._filled_below() if number > self.units[0]), [])
        return any(map(is_number, cells)) and len(self.titles) / 2 < len(cells) <= len(self.titles) + 1


def _header(grids: Sequence[Grid], is_header: Callable[[list[str]], bool]) -> _Line | None:
    """The first that is accepted, unless a later one has data below it and that one does not."""
    lines = (_Line(grid, number) for number in range(1, HEAD_LINES + 1) for grid in grids if number <= len(grid.head))
    first = None
    for line in lines:
        if len(line.grid.head[line.number - 1]) > 1 and is_header(line.columns):
            if line.has_data_below:
                return line
            first = first or line
    return first


def _likely_header(grids: Sequence[Grid]) -> _Line | None:
    """By its looks alone: of the lines that have only words and lie above numbers, the widest, and then the last."""
    lines = (_Line(grid, number) for grid in grids for number, cells in enumerate(grid.head, start=1) if len(cells) > 1)
    worded = (line for line in lines if not any(map(is_number, line.grid.head[line.number - 1])))
    found = [line for line in worded if line.has_data_below and not all(map(_UNIT.fullmatch, line.titles))]
    return max(found, key=lambda line: (line.grid.separator != " ", len(line.titles), line.number), default=None)


class Table:
    """CSV or other delimited text, or an .xlsx workbook. Its header is the line that `is_header` accepts."""

    def __init__(
        self,
        path: Path,
        is_header: Callable[[list[str]], bool],
        expected: str,
        *,
        sheet: str | None = None,
        any_header: bool = False,
    ) -> None:
        """With `any_header`, a line that merely looks like one will do, and the caller says what it lacks."""
        self.path, grids = path, _chosen(path, grids_of(path), sheet)
        sheets = dict.fromkeys(grid.sheet for grid in grids)
        headers = [line for name in sheets if (line := _header([g for g in grids if g.sheet == name], is_header))]
        if len(headers) > 1:
            cure = "Choose one with --sheet NAME" if any_header else "Keep one, or save it as CSV"
            raise InputError(f"{path} has a table on the sheets {listed([h.grid.sheet for h in headers])}. {cure}.")
        header = headers[0] if headers else _likely_header(grids)
        if header is None:
            raise InputError(f"{path}: no header in the first {HEAD_LINES} lines. Add {expected}.")
        if not (headers or any_header):
            raise InputError(f"{path}, line {header.number}: the columns are {listed(header.titles)}. Give {expected}.")
        self._header, self.titles, self.columns = header, header.titles, header.columns
        self._refuse_twins()

    def _refuse_twins(self) -> None:
        seen = set()
        for name in filter(None, self.columns):
            if name in seen:
                raise InputError(f"{self.path}, line {self._header.number}: two columns {quoted(name)}. Keep one.")
            seen.add(name)

    def _is_header_again(self, cells: list[str]) -> bool:
        """Logs that were joined together repeat their header."""
        header = self._header
        return any(
            all(cell.lower() == title.lower() for cell, title in zip(cells, titles, strict=False))
            for titles in (header.grid.head[header.number - 1], header.units[1])
            if titles
        )

    def _problems(self, take: Callable[[int, list[str]], None]) -> Iterator[tuple[int, ValueError]]:
        grid = self._header.grid
        width = max((at + 1 for at, name in enumerate(self.columns) if name), default=0)
        for line, cells in grid.after(self._header.units[0]):
            if not any(cells) or cells[0].startswith("#") or self._is_header_again(cells):
                continue
            try:
                if grid.separator and any(cells[width if grid.separator == "," else len(self.columns) :]):
                    raise ValueError("more cells than the header has; use decimal points, or semicolons")
                if len(cells) < width and grid.separator == " ":
                    raise ValueError("fewer cells than the header has; fill them in")
                if any(cells[:width]):  # and not just a remark beside a sheet's table
                    take(line, (cells + [""] * (len(self.columns) - len(cells)))[: len(self.columns)])
            except ValueError as error:
                yield line, error

    def each_line(self, take: Callable[[int, list[str]], None]) -> None:
        """Hand `take` each row's line and cells. Rows for which it raises ValueError are named by line."""
        if error := bad_rows(self.path, self._problems(take)):
            raise error

    def each_row(self, take: Callable[[dict[str, str]], None]) -> None:
        """The same, with the cells by their columns' names."""
        self.each_line(lambda line, cells: take(dict(zip(self.columns, cells, strict=True))))

    @staticmethod
    def number(row: dict[str, str], column: str) -> float:
        return as_number(row[column], column)

    @staticmethod
    def index(row: dict[str, str], column: str) -> int:
        return whole_number(row[column], column)


def _chosen(path: Path, grids: list[Grid], sheet: str | None) -> list[Grid]:
    if sheet is None:
        return grids
    if not (named := [grid for grid in grids if grid.sheet and grid.sheet.casefold() == sheet.strip().casefold()]):
        names = listed([grid.sheet for grid in grids if grid.sheet])
        raise InputError(
            f"{path} has no sheet {quoted(sheet)}. " + (f"Use one of {names}." if names else "Leave it out.")
        )
    return named
