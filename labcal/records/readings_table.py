"""Readings that a user logged with their own script, in the long or the wide form."""

import re
from dataclasses import dataclass
from pathlib import Path

from labcal.core.errors import InputError
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.core.size import MAX_CODES, MAX_ELEMENTS, check_size
from labcal.core.units import dbm_to_watts
from labcal.files.table import Table

__all__ = ["Logged", "read_readings_table"]

_READABLE = {"power_w": (-1e17, 1e17), "power_dbm": (-500, 200)}
"""Meters and scripts mark a missing reading by a number outside these, such as ±9.9E37 or -999."""
_CODE = re.compile(r"code(\d{1,6})")
_HEADERS = "a header: setting,power_dbm or code0,code1,...,power_dbm (or power_w)"


@dataclass(frozen=True)
class Logged:
    readings: list[Reading]
    elements: int
    codes: int


def _is_header(columns: list[str]) -> bool:
    return any(name in columns for name in _READABLE) and ("setting" in columns or any(map(_CODE.fullmatch, columns)))


def read_readings_table(path: Path, codes: int | None = None) -> Logged:
    """The readings come back sorted, so that the order of the rows cannot matter."""
    table = Table(path, _is_header, _HEADERS)
    power = next(name for name in _READABLE if name in table.columns)
    wide = sorted(int(match[1]) for name in table.columns if (match := _CODE.fullmatch(name)))
    if "setting" in table.columns:
        wide = []
    elif wide != list(range(len(wide))):
        raise InputError(f"{path}: the code columns must run code0, code1, ... with no gap. Elements count from 0.")
    else:
        check_size(len(wide), codes or 4)
    readings: list[Reading] = []

    def take(row: dict[str, str]) -> None:
        if wide:
            setting = Setting((n, table.index(row, f"code{n}")) for n in wide if row[f"code{n}"].lower() != "off")
        else:
            setting = Setting.parse(row["setting"])
        for element, code in setting.items():
            if element >= MAX_ELEMENTS or code >= (codes or MAX_CODES):
                limit = f"--codes {codes}" if codes and code >= codes else f"the limit of {MAX_ELEMENTS} x {MAX_CODES}"
                raise ValueError(f"Ant{element}Ph{code} is past {limit}")
        value = table.number(row, power)
        if not _READABLE[power][0] <= value <= _READABLE[power][1]:
            raise ValueError(f"{power} is {row[power]}, which is a meter's mark for no reading")
        readings.append(Reading(setting, value if power == "power_w" else dbm_to_watts(value)))

    table.each_row(take)
    if not any(reading.setting for reading in readings):
        raise InputError(f"{path} has no reading with an element on. Add the rows below its header.")
    elements = len(wide) or 1 + max(max(reading.setting, default=0) for reading in readings)
    codes = codes or 1 + max(code for reading in readings for _, code in reading.setting.items())
    check_size(elements, codes)
    readings.sort(key=lambda reading: (tuple(reading.setting.items()), reading.power_w))
    return Logged(readings, elements, codes)
