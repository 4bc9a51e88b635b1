"""What was on in each row of a log: from one column of settings, or from a column of codes for each element."""

import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from labcal.core.numeric import Floats
from labcal.core.setting import Setting
from labcal.files.data import names
from labcal.files.data.counting import Counted, count_codes, count_elements, is_power_of_two
from labcal.files.data.hints import Hints
from labcal.files.data.power import could_be_power
from labcal.files.data.sheet import Sheet

__all__ = ["Settings", "code_columns", "from_code_columns", "from_setting_column", "setting_column"]

_OFF_WORDS = {"off", "-", "x", "none", "nan", "na", "n/a", "null", "disabled"}
_OFF_MARKS = {"", "-1", "-1.0", "-1,0"}
_ENABLED = {"1": True, "on": True, "true": True, "yes": True, "0": False, "off": False, "false": False, "no": False}
_CODE_STEM = re.compile(r"code|phase|state|word|(^|_)(ph|ps|phi|c|k|deg)(_|$)")
_A_SETTING = re.compile(r"\s*ant\s*\d+\s*ph\s*\d", re.IGNORECASE)
_ROWS_SEEN = 50
"""A log may begin with readings that have everything off."""


class Settings(NamedTuple):
    rows: list[Setting]
    elements: int
    codes: int
    columns: tuple[str, ...]
    """Those that they were read from."""


def setting_column(sheet: Sheet) -> str | None:
    found = (name for name, cells in sheet.cells.items() if any(map(_A_SETTING.match, cells[:_ROWS_SEEN])))
    return next(found, "setting" if "setting" in sheet.cells and len(sheet.cells) == 2 else None)


def from_setting_column(sheet: Sheet, name: str, hints: Hints) -> Settings:
    written = sheet.read(name, Setting.parse)
    distinct = set(written)
    _require_something_on(sheet, any(distinct))
    if any(setting.gains for setting in distinct):
        raise sheet.refusal(
            "its settings have gain codes. Solve their run folder, or give them to labcal.solve in Python."
        )
    elements = count_elements(sheet, {element for setting in distinct for element in setting}, hints)
    codes = count_codes(sheet, {code for setting in distinct for _, code in setting.items()}, hints, None, elements)
    ours = {each: Setting((elements.ours[n], codes.ours[k]) for n, k in each.items()) for each in distinct}
    return Settings([ours[each] for each in written], elements.total, codes.total, (name,))


def _require_something_on(sheet: Sheet, something_is: bool) -> None:
    if not something_is:
        raise sheet.refusal("no reading has an element on. Add the rows below its header.")


def _flag(cell: str) -> str:
    return re.sub("[.,]0+$", "", cell.lower())


def _enables(sheet: Sheet, stem: str, columns: Collection[str]) -> bool:
    """Flags, or gains that are either zero or one other value."""
    values = {_flag(cell) for name in columns for cell in set(sheet.cells[name])}
    if names.called(names.ENABLE, stem) or names.ELEMENT.fullmatch(stem):
        return values <= set(_ENABLED)
    return (stem in ("gain", "amp") or names.called(names.GAIN_SETTING, stem)) and len(values) == 2 and "0" in values


def code_columns(sheet: Sheet, hints: Hints, *, only_by_name: bool) -> list[str]:
    """One for each element, or none if no numbered columns could hold codes; or, `only_by_name`, are named so."""
    if len(hints.code_columns) > 1:
        named = [sheet.column(each, "--code-columns") for each in hints.code_columns]
        if len(set(named)) < len(named):
            raise sheet.refusal("--code-columns names a column twice. Give each element its own.")
        return named
    groups = {
        stem: group
        for stem, group in names.numbered(sheet.cells).items()
        if any(map(sheet.varies, group.values()))
        and not could_be_power(stem)
        and not _enables(sheet, stem, group.values())
    }
    likely = ["code"] if "code" in groups else [stem for stem in groups if _CODE_STEM.search(stem)]
    if len(likely) == 1 and not any(map(names.ELEMENT.fullmatch, groups.keys() - set(likely))):
        groups = {likely[0]: groups[likely[0]]}
    if hints.code_columns or not groups or (only_by_name and not likely):
        return []
    if len(groups) > 1:
        sets = " or ".join(sheet.shown(*group.values()) for group in list(groups.values())[:3])
        raise sheet.unclear(
            f"The codes could be in {sets}. Name one column for each element with --code-columns A,B,..."
        )
    ((stem, group),) = groups.items()
    columns, first = list(group.values()), min(group)
    if first > 1 or max(group) - first >= len(group):
        raise sheet.unclear(
            f"{sheet.shown(*columns)} do not count from 0 or 1 with no gap. Add the columns that are missing, "
            "or name one for each element with --code-columns A,B,..."
        )
    if (stem, first) != ("code", 0):
        sheet.assume(f"The codes of elements 0 to {len(columns) - 1} are in {sheet.shown(*columns)}.")
    return columns


def _written_codes(sheet: Sheet, columns: Sequence[str]) -> Floats:
    """Rows x elements, with NaN for off. A file that writes `off` cannot also mean that by an empty cell."""
    found = {cell.lower() for name in columns for cell in set(sheet.cells[name])}
    off = _OFF_WORDS if "off" in found else _OFF_WORDS | _OFF_MARKS
    if marks := sorted({cell.partition(".")[0] for cell in found & off - {"off"}}):
        sheet.assume(f"An element is off where its code is {' or '.join(mark or 'empty' for mark in marks)}.")

    def codes_in(name: str) -> list[float]:
        return sheet.read(name, lambda cell: math.nan if cell.lower() in off else sheet.number(name, cell))

    return np.column_stack([codes_in(name) for name in columns])


def _enable_columns(sheet: Sheet, columns: Sequence[str]) -> list[str]:
    for stem, group in names.numbered(sheet.cells.keys() - set(columns)).items():
        if len(group) == len(columns) and _enables(sheet, stem, group.values()):
            sheet.assume(f"An element is off where its column among {sheet.shown(*group.values())} is 0, or says so.")
            return list(group.values())
    return []


def _zero_is_off(sheet: Sheet, written: Floats, hints: Hints) -> bool:
    """As in a MATLAB matrix of codes from 1 to K."""
    highest = written.max()
    if not ((written == 0).any() and (highest == hints.codes if hints.codes else is_power_of_two(highest))):
        return False
    if hints.index_base is None and {1, 2} <= set((written != 0).sum(axis=1).tolist()) and not hints.degrees:
        raise sheet.refusal(
            f"the codes run from 0 to {highest:g}, and none is marked off. If 0 means off, give --index-base 1. "
            f"If there are {highest + 1:g} codes, give --codes {highest + 1:g}."
        )
    return hints.index_base == 1


def from_code_columns(sheet: Sheet, columns: Sequence[str], hints: Hints) -> Settings:
    written = _written_codes(sheet, columns)
    enables = [] if np.isnan(written).any() else _enable_columns(sheet, columns)
    for element, name in enumerate(enables):
        written[[not _ENABLED.get(_flag(cell), True) for cell in sheet.cells[name]], element] = np.nan
    if not np.isnan(written).any() and _zero_is_off(sheet, written, hints):
        sheet.assume("An element is off where its code is 0.")
        written[written == 0] = np.nan
    on = ~np.isnan(written)
    _require_something_on(sheet, bool(on.any()))
    elements = Counted({}, len(columns))
    codes = count_codes(sheet, np.unique(written[on]).tolist(), hints, sheet.unit(columns[0]), elements)
    rows = [
        Setting(zip(np.flatnonzero(lit).tolist(), map(codes.ours.__getitem__, row[lit].tolist()), strict=True))
        for row, lit in zip(written, on, strict=True)
    ]
    return Settings(rows, len(columns), codes.total, (*columns, *enables))
