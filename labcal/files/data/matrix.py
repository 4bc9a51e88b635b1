"""A table with elements along one side and codes along the other, turned into a row for each element and code."""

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


def _across(columns: list[str]) -> tuple[str, dict[str, str]]:
    """What the other columns' names share, and the number in each."""
    if len(plain := list(filter(is_number, columns))) > 1:
        return "", {name: name for name in plain}
    groups = names.numbered(columns)
    if len(groups) != 1:
        return "", {}
    ((stem, group),) = groups.items()
    return stem, {name: str(number) for number, name in group.items()}


def is_matrix_header(columns: list[str]) -> bool:
    return bool(_side(columns) and _across(columns)[1])


def as_rows(sheet: Sheet, hints: Hints) -> Sheet:
    """Any other sheet comes back as it is. Cells that are empty are readings that are missing."""
    side, (stem, across) = _side(list(sheet.cells)), _across(list(sheet.cells))
    if not (side and across) or hints.power_column or len(hints.code_columns) > 1:
        return sheet
    (key, rows_are_elements), kept = side, [name for name in sheet.cells if name not in across]
    cells = [cell for name in across for cell in sheet.cells[name] if cell.lower() not in _GAPS]
    holds_codes = all(cell.isdecimal() for cell in cells) or not all(map(is_number, cells))
    if holds_codes or any(could_be_power(name) and sheet.varies(name) for name in kept):
        return sheet
    unit = names.unit_of(stem) or ""
    in_degrees = rows_are_elements and unit == "deg"
    other = "code deg" if in_degrees else "code" if rows_are_elements else "element"
    titles = [*(sheet.titles[name] for name in kept), other, "power" if in_degrees else f"power {unit}".strip()]
    pairs = [(row, name) for row in range(len(sheet)) for name in across if sheet.cells[name][row].lower() not in _GAPS]
    if not rows_are_elements:
        order = {name: at for at, name in enumerate(across)}
        pairs.sort(key=lambda pair: order[pair[1]])
    rows = [[*(sheet.cells[each][row] for each in kept), across[name], sheet.cells[name][row]] for row, name in pairs]
    long = Sheet.of_rows(sheet.path, titles, rows, [sheet.places[row] for row, _ in pairs])
    down, along = ("an element", "code") if rows_are_elements else ("a code", "element")
    long.assume(
        f"Each row is {down}, named in {sheet.shown(key)}, with the power for each {along} in {sheet.shown(*across)}."
    )
    return long
