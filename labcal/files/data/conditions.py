"""Several measurements in one file: choosing one, taking each apart, and never blending them.

A column that is named as a frequency, an angle or the like must have one value in each table. Any other column may
also tell measurements apart, which only the readings can show; `labels` offers those for the solver to test.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from labcal.core.errors import InputError
from labcal.core.units import format_hertz
from labcal.files.cells import as_number, is_number, quoted
from labcal.files.data import names
from labcal.files.data.hints import Hints
from labcal.files.data.sheet import Sheet
from labcal.files.plausible import LOWEST_TONE_HZ
from labcal.files.quantities import parse_hertz
from labcal.files.table import listed

__all__ = [
    "MOST_PARTS",
    "PASS",
    "Part",
    "frequencies_in",
    "how_to_choose",
    "labels",
    "parts_of",
    "require_one_condition",
    "same_tone",
]

MOST_PARTS = 201
"""The points of a VNA's usual sweep."""
PASS = "pass"
"""A column that every log is taken to have: 1 where a setting is read for the first time, 2 for the second, and on."""
_SAME_TONE = 2e-5
"""A tone that was read back, or that runs free, moves by less than this share of its frequency."""
_SAME_ANGLE_DEG = 0.1
"""A turntable's encoder may flicker by this much. It turns half-wave neighbours by 0.3° against each other."""
_LEAST_ROWS = 4
"""For each value of a column that could tell measurements apart."""
_OTHER_DEGREES = re.compile("steer|beam|scan|phase|^ph|temp|s[0-9][0-9]")
"""Angles that are another way to write the codes, measured phases, and temperatures."""
_APART_TONES = 1e-3
"""A measured frequency differs in every row. It stands for several tones if it spans more than this share."""

Value = float | str


class Part(NamedTuple):
    sheet: Sheet
    """Its rows, less the columns that chose them."""
    label: str
    """Such as `table_deg = 2`, or `28 GHz`. Empty if the file is not split."""
    frequency_hz: float | None


def same_tone(a_hz: float, b_hz: float) -> bool:
    return abs(a_hz - b_hz) <= _SAME_TONE * max(a_hz, b_hz)


def _is_frequency(sheet: Sheet, name: str) -> bool:
    return names.is_tone(name) or (names.stem_of(name).isalpha() and (sheet.unit(name) or "").endswith("hz"))


def _is_angle(sheet: Sheet, name: str) -> bool:
    return (names.called(names.ANGLE, name) or sheet.unit(name) in ("deg", "rad")) and not _OTHER_DEGREES.search(name)


def _value(sheet: Sheet, name: str, cell: str) -> Value:
    """A frequency in Hz if its unit is known, another number as it is, and text in any letter case."""
    if _is_frequency(sheet, name):
        with suppress(ValueError):
            return parse_hertz(f"{as_number(cell, name)!r} {sheet.unit(name) or ''}" if is_number(cell) else cell)
    with suppress(ValueError):
        return sheet.number(name, cell)
    return cell.casefold()


def _alike(sheet: Sheet, name: str, a: Value, b: Value) -> bool:
    if isinstance(a, str) or isinstance(b, str) or a == b:
        return a == b
    if _is_frequency(sheet, name):
        return same_tone(a, b)
    return _is_angle(sheet, name) and sheet.unit(name) != "rad" and abs(a - b) <= _SAME_ANGLE_DEG


def _values(sheet: Sheet, name: str) -> list[Value]:
    """For each row. Values that are alike all become the lowest of them."""
    of_cell = {cell: _value(sheet, name, cell) for cell in set(sheet.cells[name])}
    stands_for: dict[Value, Value] = {}
    lowest: Value | None = None
    for value in sorted(set(of_cell.values()), key=_order):
        lowest = stands_for[value] = lowest if lowest is not None and _alike(sheet, name, lowest, value) else value
    cells = sheet.filled_down(name) if sheet.cells[name][0] else sheet.cells[name]
    return [stands_for[of_cell[cell]] for cell in cells]


def _order(value: Value) -> tuple[bool, Value]:
    return isinstance(value, str), value


def _hertz(sheet: Sheet, name: str, value: Value) -> float | None:
    """None too for a number whose unit is not known."""
    return value if _is_frequency(sheet, name) and not isinstance(value, str) and value >= LOWEST_TONE_HZ else None


def _shown(sheet: Sheet, name: str, value: Value) -> str:
    if frequency_hz := _hertz(sheet, name, value):
        return format_hertz(frequency_hz)
    return value if isinstance(value, str) else f"{value:.10g}"


def _choices(sheet: Sheet, name: str) -> list[str]:
    return [_shown(sheet, name, value) for value in sorted(set(_values(sheet, name)), key=_order)]


def how_to_choose(sheet: Sheet, name: str) -> str:
    title, values = sheet.shown(name), _choices(sheet, name)
    where, split = (
        text if re.fullmatch(r"[\w=.+-]+", text) else f'"{text}"' for text in (f"{title}={values[0]}", title)
    )
    return (
        f"{title} has the values {listed(values)}. Choose one, as with --where {where}, or give --split {split} for a "
        f"table of each. If it makes no difference, give --ignore {split}."
    )


def _frequency_column(sheet: Sheet) -> str | None:
    """The tone's, if there is also an LO's or a sample rate."""
    return min(filter(names.is_tone, sheet.cells), key=lambda name: name.startswith("lo"), default=None)


def frequencies_in(sheet: Sheet) -> list[float]:
    """In Hz, lowest first; none if no column gives them in a known unit."""
    tone = _frequency_column(sheet)
    return sorted(filter(None, (_hertz(sheet, tone, value) for value in set(_values(sheet, tone))))) if tone else []


def _where(sheet: Sheet, name: str, wanted: Value, typed: str) -> Sheet:
    rows = [row for row, value in enumerate(_values(sheet, name)) if _alike(sheet, name, value, wanted)]
    if not rows:
        raise sheet.refusal(
            f"no row has {sheet.shown(name)} = {quoted(typed)}. Use one of {listed(_choices(sheet, name))}."
        )
    return sheet.only(rows)


def parts_of(sheet: Sheet, hints: Hints) -> list[Part]:
    """The rows that `--where` and `--frequency` choose, for each value of the columns that `--split` names."""
    sheet = sheet.without([sheet.column(each, "--ignore") for each in hints.ignore])
    for column, typed in hints.where:
        name = sheet.column(column, "--where")
        sheet = _where(sheet, name, _value(sheet, name, typed), typed)
    tone = _frequency_column(sheet)
    if hints.frequency and tone and frequencies_in(sheet):
        sheet = _where(sheet, tone, hints.frequency, format_hertz(hints.frequency))
    split = list(dict.fromkeys(sheet.column(each, "--split") for each in hints.split))
    groups: dict[tuple[Value, ...], list[int]] = defaultdict(list)
    columns = [_values(sheet, name) for name in split]
    for row in range(len(sheet)):
        groups[tuple(column[row] for column in columns)].append(row)
    if len(groups) > MOST_PARTS:
        raise sheet.refusal(f"--split would give {len(groups)} tables, and the limit is {MOST_PARTS}. Use --where.")
    parts = []
    for key in sorted(groups, key=lambda key: [_order(value) for value in key]):
        rows = sheet.only(groups[key]) if split else sheet
        label = ", ".join(_label(sheet, name, value) for name, value in zip(split, key, strict=True))
        parts.append(Part(rows.without(split), label, next(iter(frequencies_in(rows)), hints.frequency)))
    return parts


def _label(sheet: Sheet, name: str, value: Value) -> str:
    shown = _shown(sheet, name, value)
    return shown if _hertz(sheet, name, value) else f"{sheet.shown(name)} = {shown}"


def _is_condition(sheet: Sheet, name: str) -> bool:
    """A setting of the bench holds still for many rows, where a measured value changes with each."""
    is_setting = names.called(names.POLARISATION, name) or names.called(names.GAIN_SETTING, name)
    if not (is_setting or names.is_tone(name) or _is_angle(sheet, name)):
        return False
    values = set(_values(sheet, name)) - {""}
    if len(values) <= len(sheet) / _LEAST_ROWS:
        return len(values) > 1
    numbers = [value for value in values if not isinstance(value, str)]
    return names.is_tone(name) and len(numbers) > 1 and max(numbers) - min(numbers) > _APART_TONES * max(numbers)


def require_one_condition(sheet: Sheet, taken: Collection[str]) -> None:
    """`taken` are the columns that hold the measurement itself."""
    for name in sheet.cells:
        if name not in taken and _is_condition(sheet, name):
            raise InputError(f"{sheet.path} holds more than one measurement: {how_to_choose(sheet, name)}")


def labels(sheet: Sheet, taken: Collection[str]) -> Iterator[tuple[str, Sequence[Value]]]:
    """The other columns that have a few values, with each row's. Those with the fewest come first."""
    counts = {name: len(set(cells)) for name, cells in sheet.cells.items() if name not in taken}
    for name in sorted(counts, key=counts.__getitem__):
        if 1 < counts[name] <= len(sheet) / _LEAST_ROWS:
            yield name, _values(sheet, name)
