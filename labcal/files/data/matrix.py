"""A table with elements along one side and codes along the other, turned into a row for each element and code."""

from itertools import product

from labcal.files.cells import is_number
from labcal.files.data import names
from labcal.files.data.hints import Hints
from labcal.files.data.power import could_be_power
from labcal.files.data.sheet import Sheet

__all__ = ["as_rows", "is_matrix_header"]

_GAPS = ("", "nan")


def _side(columns: list[str]) -> tuple[str, bool] | None:
    """The column that labels the rows, and whether those are elements."""
    for name in columns:
        if names.ELEMENT.fullmatch(name):
            return name, True
        if names.CODE.fullmatch(names.stem_of(name)) or names.PHASE.fullmatch(names.stem_of(name)):
            return name, False
    return None


def _across(columns: list[str]) -> dict[str, dict[str, str]]:
    """The other columns: by what their names share, and then by the number in each. All have the same numbers."""
    if len(plain := list(filter(is_number, columns))) > 1:
        return {"": {name: name for name in plain}}
    groups = names.numbered(columns)
    if len({tuple(group) for group in groups.values()}) != 1:
        return {}
    return {stem: {str(number): name for number, name in group.items()} for stem, group in groups.items()}


def is_matrix_header(columns: list[str]) -> bool:
    return bool(_side(columns) and _across(columns))


def _new_titles(stems: list[str], *, rows_are_elements: bool) -> list[str]:
    """For what was counted across, and for each quantity. One quantity alone is the power."""
    other = "code" if rows_are_elements else "element"
    if len(stems) > 1:
        return [other, *stems]
    unit = names.unit_of(stems[0]) or ""
    return ["code deg", "power"] if rows_are_elements and unit == "deg" else [other, f"power {unit}".strip()]


def as_rows(sheet: Sheet, hints: Hints) -> Sheet:
    """Any other sheet comes back as it is. Cells that are empty are readings that are missing."""
    side, groups = _side(list(sheet.cells)), _across(list(sheet.cells))
    if not (side and groups) or hints.power_column or len(hints.code_columns) > 1:
        return sheet
    across = [name for group in groups.values() for name in group.values()]
    (key, rows_are_elements), kept = side, sorted(sheet.cells.keys() - set(across))
    cells = [cell for name in across for cell in sheet.cells[name] if cell.lower() not in _GAPS]
    holds_codes = all(cell.isdecimal() for cell in cells) or not all(map(is_number, cells))
    if holds_codes or any(could_be_power(name) and sheet.varies(name) for name in kept):
        return sheet
    first, rows = next(iter(groups.values())), range(len(sheet))
    order = product(rows, first) if rows_are_elements else ((row, number) for number in first for row in rows)
    pairs = [(row, number) for row, number in order if sheet.cells[first[number]][row].lower() not in _GAPS]
    long = Sheet.of_rows(
        sheet.path,
        [*(sheet.titles[name] for name in kept), *_new_titles(list(groups), rows_are_elements=rows_are_elements)],
        [
            [*(sheet.cells[name][row] for name in kept), at, *(sheet.cells[each[at]][row] for each in groups.values())]
            for row, at in pairs
        ],
        [sheet.places[row] for row, _ in pairs],
    )
    down, along = ("an element", "code") if rows_are_elements else ("a code", "element")
    long.assume(f"Each row is {down}, named in {sheet.shown(key)}, with each {along} in {sheet.shown(*across)}.")
    return long
