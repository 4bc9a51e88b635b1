"""A user's data as named columns of text, whichever kind of file it came from."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import Floats
from labcal.files.cells import as_number, column_name, is_number, quoted
from labcal.files.data.names import unit_of
from labcal.files.table import Table, bad_rows, listed

__all__ = ["Sheet"]

T = TypeVar("T")

_WITH_UNIT = re.compile(r"(.{0,40}[\d.])\s*([a-zµμ°\ufffd]{1,7})", re.IGNORECASE)


def _unit_in(cell: str) -> str | None:
    match = _WITH_UNIT.fullmatch(cell)
    return unit_of(column_name(f"x {match[2]}")) if match and is_number(match[1]) else None


@dataclass(frozen=True)
class Sheet:
    path: Path
    titles: dict[str, str]
    """Each column's name, and its title as it was typed."""
    cells: dict[str, Sequence[str]]
    places: Sequence[int | str]
    """Where each row came from: a line's number, or words."""
    assumed: list[str] = field(default_factory=list)
    """What has been taken for granted so far, in sentences for the user."""

    @classmethod
    def of_rows(
        cls, path: Path, titles: Sequence[str], rows: Sequence[Sequence[str]], places: Sequence[int | str]
    ) -> "Sheet":
        if not rows:
            raise InputError(f"{path} has a header but no rows. Add the rows below it.")
        columns = zip(map(column_name, titles), titles, zip(*rows, strict=True), strict=True)
        named = [column for column in columns if column[0]]
        return cls(path, {name: title for name, title, _ in named}, {name: cells for name, _, cells in named}, places)

    @classmethod
    def of_table(cls, table: Table) -> "Sheet":
        rows: list[list[str]] = []
        lines: list[int] = []
        once: dict[str, str] = {}  # a long log holds a few codes millions of times

        def take(line: int, cells: list[str]) -> None:
            rows.append([once.setdefault(cell, cell) for cell in cells])
            lines.append(line)

        table.each_line(take)
        return cls.of_rows(table.path, table.titles, rows, lines)

    def __len__(self) -> int:
        return len(self.places)

    def only(self, rows: Sequence[int]) -> "Sheet":
        cells: dict[str, Sequence[str]] = {name: [column[row] for row in rows] for name, column in self.cells.items()}
        return Sheet(self.path, self.titles, cells, [self.places[row] for row in rows], list(self.assumed))

    def without(self, names: Iterable[str]) -> "Sheet":
        gone = set(names)
        return replace(self, cells={name: cells for name, cells in self.cells.items() if name not in gone})

    def beside(self, name: str, cells: Sequence[str]) -> "Sheet":
        """With one more column."""
        return replace(self, titles=self.titles | {name: name}, cells=self.cells | {name: cells})

    def filled_down(self, name: str) -> list[str]:
        """A column in which each empty cell repeats the one above, as under a merged cell."""
        filled = list(self.cells[name])
        for row in range(1, len(filled)):
            filled[row] = filled[row] or filled[row - 1]
        return filled

    def assume(self, sentence: str) -> None:
        if sentence not in self.assumed:
            self.assumed.append(sentence)

    def shown(self, *names: str) -> str:
        """Columns as the user knows them."""
        return listed([self.titles[name] for name in names])

    def refusal(self, text: str) -> InputError:
        return InputError(f"{self.path}: {text}")

    def unclear(self, text: str) -> InputError:
        """For a doubt about which column is which."""
        return self.refusal(f"the columns are {self.shown(*self.titles)}.\n{text}")

    def column(self, typed: str, flag: str) -> str:
        """The name of the column that a flag names."""
        if (name := column_name(typed)) not in self.cells:
            raise self.unclear(f"{flag} names {quoted(typed)}, which is not among them. Correct it.")
        return name

    def varies(self, name: str) -> bool:
        return len(set(self.cells[name])) > 1

    def unit(self, name: str) -> str | None:
        """From its title, or else from its first cell, as in `-20.1 dBm`."""
        return unit_of(name) or _unit_in(self.cells[name][0])

    def number(self, name: str, cell: str) -> float:
        """One cell of that column, which may end in the column's unit."""
        if not cell[-1:].isdigit() and (match := _WITH_UNIT.fullmatch(cell)) and (unit := _unit_in(cell)):
            if unit != self.unit(name):
                raise ValueError(f"{self.titles[name][:40]} is {quoted(cell)}, in another unit than the column's")
            cell = match[1]
        return as_number(cell, self.titles[name][:40])

    def numbers(self, name: str) -> Floats:
        return np.array(self.read(name, lambda cell: self.number(name, cell)))

    def read(self, name: str, parse: Callable[[str], T]) -> list[T]:
        """Every cell of a column. Those for which `parse` raises ValueError are named by their place."""
        known: dict[str, T] = {}

        def problems() -> Iterator[tuple[int | str, ValueError]]:
            for place, cell in zip(self.places, self.cells[name], strict=True):
                try:
                    if cell not in known:
                        known[cell] = parse(cell)
                except ValueError as error:
                    yield place, error

        if error := bad_rows(self.path, problems()):
            raise error
        return [known[cell] for cell in self.cells[name]]
