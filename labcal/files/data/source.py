"""From a user's file to one measurement, or to one for each value of a column."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.choices import LevelUnit
from labcal.core.errors import InputError
from labcal.core.reading import Reading
from labcal.core.size import check_size
from labcal.files.cells import column_name
from labcal.files.data import names
from labcal.files.data.conditions import PASS, Part, how_to_choose, labels, parts_of, require_one_condition
from labcal.files.data.counting import is_power_of_two
from labcal.files.data.fields import nominal_columns, read_fields
from labcal.files.data.hints import Hints
from labcal.files.data.matlab import read_mat
from labcal.files.data.matrix import as_rows, is_matrix_header
from labcal.files.data.power import Power, could_be_power, read_power
from labcal.files.data.responses import OWN_COLUMNS, Responses, read_responses, still_share
from labcal.files.data.settings import (
    Settings,
    code_columns,
    from_code_columns,
    from_setting_column,
    setting_column,
)
from labcal.files.data.sheet import Sheet
from labcal.files.data.states import States, code_column, element_column, read_states
from labcal.files.data.sweeps import Sweeps
from labcal.files.data.touchstone import is_touchstone, read_touchstone, touchstone_files
from labcal.files.table import Table

__all__ = ["Grouping", "Logged", "Measurement", "measurement_of", "open_sheet", "read_measurements"]

_HEADERS = "a header, such as setting,power_dbm or code0,code1,...,power_dbm or element,code,gain_db,phase_deg"
_SWEPT_SHARE = 0.15
"""Of the power. In a sweep the other elements add at least this much that stands still, and a lone shifter less."""


@dataclass(frozen=True)
class Grouping:
    """A column that might tell measurements apart."""

    values: Sequence[object]
    """One for each reading."""
    cure: str
    """What to tell the user if it does."""


@dataclass(frozen=True)
class Logged:
    readings: list[Reading]
    """In the order of the rows."""
    elements: int
    codes: int
    groupings: tuple[Grouping, ...]
    unit_w: float | None
    """The file's unit, if that is a linear one."""
    unused: str
    """The columns that change from row to row but were not read, for a message."""
    doubts: tuple[Finding, ...] = ()
    phase_sense: int | None = None
    """Known only if a phase was measured too."""


@dataclass(frozen=True)
class Measurement:
    data: Logged | Responses
    level_unit: LevelUnit
    assumed: tuple[str, ...] = ()
    label: str = ""
    frequency_hz: float | None = None
    simulated: bool = False
    """Whether the file says so, as those do that labcal wrote from a mock."""


def read_measurements(path: Path, hints: Hints) -> list[Measurement]:
    sheet, hints = open_sheet(path, hints)
    named = {column_name(each) for each in (*hints.split, *hints.ignore, *dict(hints.where))}
    if PASS in named - set(sheet.cells):
        sheet = _with_passes(sheet, _what_was_set(sheet, hints)[1])
    return [measurement_of(part, hints) for part in parts_of(sheet, hints)]


def _with_passes(sheet: Sheet, columns: Sequence[str]) -> Sheet:
    """`columns` are those that say what was set."""
    seen: Counter[tuple[str, ...]] = Counter()
    passes = []
    for setting in zip(*(sheet.cells[name] for name in columns), strict=True):
        seen[setting] += 1
        passes.append(str(seen[setting]))
    return sheet.beside(PASS, passes)


def open_sheet(path: Path, hints: Hints) -> tuple[Sheet, Hints]:
    """Also returns the hints that are still to be applied."""
    if is_touchstone(path.name) and path.is_file():
        raise InputError(f"{path} holds one state. Name the folder that has a Touchstone file for each.")
    if path.is_dir() or path.suffix.lower() == ".zip":
        if not (files := touchstone_files(path)):
            raise InputError(f"{path} is not a run folder, and has no Touchstone files. Name one of those, or a file.")
        where = tuple(each for each in hints.where if not names.is_tone(column_name(each[0])))
        return read_touchstone(path, files, hints), replace(hints, where=where)
    if hints.parameter:
        raise InputError(f"--parameter is for Touchstone files, which {path} is not. Leave it out.")
    if path.suffix.lower() == ".mat":
        sheet, power = read_mat(path, hints)
        return sheet, replace(hints, power_column=power)
    table = Table(path, lambda columns: _is_header(columns, hints), _HEADERS, sheet=hints.sheet, any_header=True)
    return _with_an_element(as_rows(Sheet.of_table(table), hints), hints), hints


def _with_an_element(sheet: Sheet, hints: Hints) -> Sheet:
    """The table of one channel need not name it."""
    stems = [names.stem_of(name) for name in sheet.cells]
    needs = names.CODE.fullmatch, names.GAIN.search, names.PHASE.search
    is_table = all(any(map(test, stems)) for test in needs) and not setting_column(sheet)
    if not is_table or hints.element_column or names.numbered(stems) or any(map(names.ELEMENT.fullmatch, stems)):
        return sheet
    sheet.assume("No column names an element, so the table is of one.")
    return sheet.beside("element", ["0"] * len(sheet))


def _is_header(columns: list[str], hints: Hints) -> bool:
    if given := [column_name(each) for each in (*hints.code_columns, hints.power_column, hints.element_column) if each]:
        return set(given) <= set(columns)
    has_value = any(could_be_power(name) or names.called(names.REAL, name) for name in columns)
    has_setting = "setting" in columns or names.numbered(columns) or any(map(names.ELEMENT.fullmatch, columns))
    return bool(has_value and has_setting) or is_matrix_header(columns)


def measurement_of(part: Part, hints: Hints) -> Measurement:
    sheet = part.sheet
    data, level_unit = _data(sheet, hints)
    marks = (cell for name, cells in sheet.cells.items() if name.startswith("simulated") for cell in cells)
    simulated = any(cell.lower() in ("1", "true") for cell in marks)
    return Measurement(data, level_unit, tuple(sheet.assumed), part.label, part.frequency_hz, simulated)


def _what_was_set(sheet: Sheet, hints: Hints) -> tuple[Literal["settings", "codes", "states"], Sequence[str]]:
    """The columns that say so: one of whole settings, one of codes for each element, or an element and its code."""
    if not hints.element_column:
        if not hints.code_columns and (name := setting_column(sheet)):
            return "settings", [name]
        has_states = any(map(names.ELEMENT.fullmatch, sheet.cells)) and any(map(names.CODE.fullmatch, sheet.cells))
        if columns := code_columns(sheet, hints, only_by_name=has_states):
            return "codes", columns
    if (element := element_column(sheet, hints)) and (code := code_column(sheet, hints)) and element != code:
        return "states", [element, code]
    raise sheet.unclear(
        "They do not say what was on. Name a column of codes for each element with --code-columns A,B,... "
        "If each row has one element and its code, give --element-column NAME and --code-columns NAME."
    )


def _data(sheet: Sheet, hints: Hints) -> tuple[Logged | Responses, LevelUnit]:
    form, columns = _what_was_set(sheet, hints)
    if form == "states":
        return _by_state(sheet, read_states(sheet, columns[0], columns[1], hints), hints)
    if hints.rest is not None:
        raise sheet.refusal("its rows give every element's code, so --rest has no use. Leave it out.")
    if form == "settings":
        settings = from_setting_column(sheet, columns[0], hints)
    else:
        settings = from_code_columns(sheet, columns, hints)
    power = read_power(sheet, hints, settings.columns)
    return _logged(sheet, settings, power, hints), power.level_unit


def _by_state(sheet: Sheet, states: States, hints: Hints) -> tuple[Logged | Responses, LevelUnit]:
    """With a measured phase, the rows may be each element on its own, or the whole array as one element turns."""
    fields = read_fields(sheet, hints, states)
    sheet = sheet.without(set(nominal_columns(sheet, states)) - {*states.columns, *(fields.columns if fields else ())})
    if fields:
        require_one_condition(sheet, (*states.columns, *fields.columns, *OWN_COLUMNS))
        sweeps = Sweeps(sheet, states, fields.values)
        may_be_sweeps = not fields.columns[0].startswith("gain") and still_share(states, fields) > _SWEPT_SHARE
        if hints.rest is None and not (may_be_sweeps and sweeps.are_linked):
            return read_responses(sheet, states, fields), fields.level_unit
        power = Power(fields.columns[0], np.abs(fields.values) ** 2, fields.level_unit, fields.columns[1:])
        sheet.assume("The measured phase of these sweeps only says which way phase turns; their power is solved.")
    else:
        power = read_power(sheet, hints, states.columns)
        require_one_condition(sheet, (*states.columns, power.column, *power.also))
        sweeps = Sweeps(sheet, states, np.sqrt(power.watts.clip(0)))
    if not hints.codes and any(is_power_of_two(states.codes + more) for more in (1, -1)):
        raise sheet.refusal(
            f"its sweeps have {states.codes} codes, and a shifter usually has a power of two. Give --codes K for the "
            "number in a turn. If the last code is the first again, delete it."
        )
    rest = sweeps.rest() if hints.rest is None else sweeps.given(hints.rest)
    logged, sense = _logged(sheet, sweeps.settings(rest), power, hints), sweeps.phase_sense if fields else None
    return replace(logged, doubts=sweeps.doubts(rest), phase_sense=sense), power.level_unit


def _logged(sheet: Sheet, settings: Settings, power: Power, hints: Hints) -> Logged:
    taken = (*settings.columns, power.column, *power.also)
    require_one_condition(sheet, taken)
    try:
        check_size(settings.elements, settings.codes)
    except InputError as error:
        raise sheet.refusal(str(error)) from None
    readings = [Reading(*each) for each in zip(settings.rows, power.watts.tolist(), strict=True)]
    groupings = [Grouping(values, how_to_choose(sheet, name)) for name, values in labels(sheet, taken)]
    if PASS not in sheet.titles and not hints.ignore and (passes := _with_passes(sheet, settings.columns)).varies(PASS):
        cure = (
            f"No column tells them apart, so labcal has counted each setting's repeats: {how_to_choose(passes, PASS)}"
        )
        groupings.append(Grouping(passes.cells[PASS], cure))
    unused = [name for name in sheet.cells if name not in taken and sheet.varies(name)]
    return Logged(readings, settings.elements, settings.codes, tuple(groupings), power.unit_w, sheet.shown(*unused))
