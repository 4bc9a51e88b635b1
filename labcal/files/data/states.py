"""Files with a row for each element and code: sweeps, and tables of gain and phase."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labcal.core.numeric import Ints
from labcal.files.cells import unlabelled, whole_number
from labcal.files.data import names
from labcal.files.data.counting import count_codes, count_elements
from labcal.files.data.hints import Hints
from labcal.files.data.sheet import Sheet

__all__ = ["States", "code_column", "element_column", "read_states"]


class States(NamedTuple):
    element: Ints
    code: Ints
    elements: int
    codes: int
    columns: tuple[str, str]
    """Those that they were read from."""
    code_of: dict[float, int]
    """By the number that the file has."""


def _one_of(sheet: Sheet, found: list[str], usual: str, what: str, flag: str) -> str | None:
    found = [usual] if usual in found else [name for name in found if sheet.varies(name)] or found
    if len(found) > 1:
        raise sheet.unclear(f"Any of {sheet.shown(*found)} could be the {what}. Choose one with {flag} NAME.")
    return found[0] if found else None


def element_column(sheet: Sheet, hints: Hints) -> str | None:
    if hints.element_column:
        return sheet.column(hints.element_column, "--element-column")
    return _one_of(sheet, list(filter(names.ELEMENT.fullmatch, sheet.cells)), "element", "element", "--element-column")


def code_column(sheet: Sheet, hints: Hints) -> str | None:
    """One that is named as a code; or else a phase, which is the one that was set if another was measured."""
    if len(hints.code_columns) == 1:
        return sheet.column(hints.code_columns[0], "--code-columns")
    found = [name for name in sheet.cells if names.CODE.fullmatch(names.stem_of(name))]
    counts_rows = [name for name in found if len(set(sheet.cells[name])) == len(sheet) and "code" not in name]
    if any(sheet.varies(name) for name in filter(names.ELEMENT.fullmatch, sheet.cells)):
        found = [name for name in found if name not in counts_rows]
    found = [name for name in found if "code" in name] or found
    if not found:
        found = [name for name in sheet.cells if names.called(names.PHASE, name) and sheet.varies(name)]
        found = found or [name for name in sheet.cells if sheet.unit(name) == "deg" or name == "angle"]
        found = [name for name in found if names.called(names.WANTED, name)] or found
    return _one_of(sheet, found, "code", "code", "--code-columns")


def read_states(sheet: Sheet, element: str, code: str, hints: Hints) -> States:
    filled = replace(sheet, cells={element: sheet.filled_down(element)})
    of_rows = filled.read(element, lambda cell: whole_number(unlabelled(cell), sheet.shown(element)))
    written = sheet.read(code, lambda cell: sheet.number(code, unlabelled(cell)))
    if (element, code) != ("element", "code"):
        sheet.assume(f"The element is in {sheet.shown(element)}, and its code in {sheet.shown(code)}.")
    elements = count_elements(sheet, set(of_rows), hints)
    codes = count_codes(sheet, set(written), hints, sheet.unit(code), elements)
    _require_every_element(sheet, elements.ours.values(), elements.total)
    return States(
        np.array([elements.ours[each] for each in of_rows], np.intp),
        np.array([codes.ours[each] for each in written], np.intp),
        elements.total,
        codes.total,
        (element, code),
        codes.ours,
    )


def _require_every_element(sheet: Sheet, present: Collection[int], count: int) -> None:
    if missing := sorted(set(range(count)) - set(present)):
        raise sheet.refusal(
            f"there is no row for element {missing[0]}, counted from 0. Add its rows, or renumber the rest."
        )
