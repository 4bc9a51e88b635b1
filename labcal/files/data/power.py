"""Which column holds the power, and in which unit."""

from collections.abc import Collection
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from labcal.core.choices import LevelUnit
from labcal.core.numeric import Floats
from labcal.files.cells import is_number
from labcal.files.data import names
from labcal.files.data.hints import Hints
from labcal.files.data.sheet import Sheet

__all__ = ["LARGEST_LINEAR", "ZERO_DB", "Power", "could_be_power", "read_power"]

_WATTS = {"w": 1.0, "mw": 1e-3, "uw": 1e-6, "nw": 1e-9}
_ABOVE_DBM = {"dbm": 0, "dbw": 30, "dbfs": 0, "db": 0}
"""A relative level is carried as if it were in dBm, and the record says that it is not."""
_POWER_UNITS = (*_WATTS, *_ABOVE_DBM)
_LEVEL_UNITS: dict[str, LevelUnit] = {"db": "dB", "dbfs": "dBFS", "amplitude": "dB"}
_IN_WORDS = {"dbm": "dBm", "dbw": "dBW", "dbfs": "dBFS", "db": "dB", "w": "W", "mw": "mW", "uw": "uW", "nw": "nW"}
LARGEST_LINEAR = 1e17
_READABLE_DB, _READABLE_LINEAR = (-500, 200), (-LARGEST_LINEAR, LARGEST_LINEAR)
"""Meters and scripts mark a missing reading by a number outside these, such as ±9.9E37 or -999."""
ZERO_DB = -400
"""Stands for a complex value of zero, and is high enough not to be taken for such a mark."""
_FLAT_DB = 1
"""Positive numbers below this are watts, and not levels in dB that all happen to lie just above zero."""
_SAME_DB = 0.1
"""Beyond their rounding, two columns that give one power differ by less than this."""
_LONGEST_ROUNDED = 30
"""In characters. A longer number has more digits than a float holds, and counts as exact."""
_NOT_THE_POWER = (names.GAIN_SETTING, names.ATTENUATOR, names.ERROR)
_OURS = ("power_dbm", "power_w")
_ASK_FOR_UNIT = "Give --unit dbm, db, dbfs, w, mw, uw or amplitude."


class Power(NamedTuple):
    column: str
    watts: Floats
    level_unit: LevelUnit
    also: tuple[str, ...] = ()
    """Columns that hold the same power in another unit."""
    unit_w: float | None = None
    """The column's unit, if that is watts or a part of them."""


def could_be_power(name: str) -> bool:
    unit = names.unit_of(name)
    if unit is None:
        return names.called(names.POWER, name) or names.called(names.GAIN, name)
    return unit in _POWER_UNITS


def _candidates(sheet: Sheet, taken: Collection[str]) -> list[str]:
    """A column that never changes is a setting, such as the generator's level."""
    found = [
        name for name in sheet.cells if name not in taken and (could_be_power(name) or sheet.unit(name) in _POWER_UNITS)
    ]
    found = [name for name in found if not any(names.called(kind, name) for kind in _NOT_THE_POWER)]
    found = [name for name in found if sheet.varies(name)] or found
    likely = [name for name in found if names.stem_of(name) in ("power", "gain") or "s21" in name] or found
    if passed_over := [name for name in found if name not in likely]:
        sheet.assume(f"The power is not in {sheet.shown(*passed_over)}.")
    return likely


def read_power(sheet: Sheet, hints: Hints, taken: Collection[str] = ()) -> Power:
    """`taken` are the columns that are known to hold something else."""
    found = [sheet.column(hints.power_column, "--power-column")] if hints.power_column else _candidates(sheet, taken)
    if not found:
        raise sheet.unclear("None of them is named as a power. Name it with --power-column NAME, and give its --unit.")
    if len(found) == 1:
        return _in_its_unit(sheet, found[0], hints.unit, told=bool(hints.power_column))
    if len(ours := [name for name in found if name in _OURS]) == 1 and not hints.unit:
        sheet.assume(
            f"The power is in {sheet.shown(*ours)}, and not in {sheet.shown(*sorted(set(found) - set(ours)))}."
        )
        return _in_its_unit(sheet, ours[0], None, told=True)
    if len({names.stem_of(name) for name in found}) > 1 or hints.unit:
        raise sheet.unclear(f"Any of {sheet.shown(*found)} could be the power. Choose one with --power-column NAME.")
    finest, *others = sorted(found, key=lambda name: -len(set(sheet.cells[name])))
    power = _in_its_unit(sheet, finest, None, told=True)
    for other in others:
        if not _agrees(sheet, other, power.watts):
            raise sheet.refusal(f"{sheet.shown(finest, other)} disagree. Choose one with --power-column NAME.")
    sheet.assume(f"The power is in {sheet.shown(finest)}, which agrees with {sheet.shown(*others)} and is no coarser.")
    return power._replace(also=tuple(others))


def _agrees(sheet: Sheet, name: str, watts: Floats) -> bool:
    """To within the last digit that each of its cells has."""
    unit = sheet.unit(name)
    if unit not in _POWER_UNITS:
        return False
    values = sheet.numbers(name).clip(*(_READABLE_DB if unit in _ABOVE_DBM else _READABLE_LINEAR))
    digit = np.array(sheet.read(name, _last_digit))
    low, high = _watts(values - digit, unit), _watts(values + digit, unit)
    slack = np.abs(watts) * (10 ** (_SAME_DB / 10) - 1)
    return bool(((watts + slack >= low) & (watts - slack <= high)).all())


def _last_digit(cell: str) -> float:
    text = cell.replace(",", ".").replace("\u2212", "-")
    plain = is_number(text) and "x" not in text.lower() and len(text) < _LONGEST_ROUNDED
    return 10.0 ** min(int(Decimal(text).as_tuple().exponent), 0) if plain else 0


def _watts(values: Floats, unit: str) -> Floats:
    if unit in _ABOVE_DBM:
        return np.asarray(10 ** ((values + _ABOVE_DBM[unit]) / 10 - 3))
    return 1e-3 * values**2 if unit == "amplitude" else values * _WATTS[unit]


def _in_its_unit(sheet: Sheet, name: str, given: str | None, *, told: bool) -> Power:
    values, title = sheet.numbers(name), sheet.shown(name)
    unit = given or _unit_from_the_file(sheet, name, values)
    lowest, highest = _READABLE_DB if unit in _ABOVE_DBM else _READABLE_LINEAR

    def readable(cell: str) -> None:
        if not lowest <= sheet.number(name, cell) <= highest:
            raise ValueError(f"{title} is {cell[:40]}, which is a meter's mark for no reading")

    if values.min() < lowest or values.max() > highest:
        sheet.read(name, readable)
    if unit not in _ABOVE_DBM and np.median(values) < 0:
        raise sheet.refusal(
            f"{title} is mostly negative, so it is not linear, and looks like dBm. If so, give --unit dbm."
        )
    if not (told or name in (*_OURS, "gain_db") or sheet.unit(name) is None):
        sheet.assume(f"The power is in {title}, in {_IN_WORDS.get(unit, unit)}.")
    if unit == "db" and names.called(names.LOSS, name) and np.median(values) > 0:
        sheet.assume(f"{title} is a loss, so the gain is its negative.")
        values = -values
    return Power(name, _watts(values, unit), _LEVEL_UNITS.get(unit, "dBm"), unit_w=_WATTS.get(unit))


def _unit_from_the_file(sheet: Sheet, name: str, values: Floats) -> str:
    unit, title = sheet.unit(name), sheet.shown(name)
    if unit in _ABOVE_DBM and not names.called(names.GAIN, name) and 0 < np.median(values) <= values.max() < _FLAT_DB:
        raise sheet.refusal(
            f"{title} is never above {values.max():.3g}, so it looks like watts. If so, give --unit w or mw; "
            f"if not, --unit {unit}."
        )
    if unit in _POWER_UNITS:
        return unit
    if np.median(values) < 0:
        sheet.assume(f"The power is in {title}, which is negative and so in dB. If that is dBm, give --unit dbm.")
        return "db"
    raise sheet.unclear(f"{title} does not say its unit. {_ASK_FOR_UNIT}")
