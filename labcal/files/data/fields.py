"""Rows that hold a complex value, as a VNA gives it: a magnitude and a phase, or real and imaginary parts."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from labcal.core.choices import LevelUnit
from labcal.core.numeric import Complexes
from labcal.files.data import names
from labcal.files.data.hints import Hints
from labcal.files.data.power import read_power
from labcal.files.data.sheet import Sheet

__all__ = ["Fields", "read_fields"]

_MOST_RADIANS = 6.3
"""A shifter's phases in degrees cannot all lie within this."""
_LARGEST_PART = 1e17


class Fields(NamedTuple):
    values: Complexes
    """One for each row, in sqrt(W). A relative level is carried as if it were in dBm."""
    level_unit: LevelUnit
    columns: tuple[str, ...]


def _phase_column(sheet: Sheet, hints: Hints, free: list[str]) -> str | None:
    if hints.phase_column:
        return sheet.column(hints.phase_column, "--phase-column")
    found = [name for name in free if names.called(names.PHASE, name) and not names.called(names.WANTED, name)]
    found = [name for name in found if "sigma" not in name and not _follows_the_rows_alone(sheet, name)]
    found = [name for name in found if names.stem_of(name) == "phase"] or found
    if len(found) > 1:
        raise sheet.unclear(f"Any of {sheet.shown(*found)} could be the phase. Choose one with --phase-column NAME.")
    return found[0] if found else None


def _follows_the_rows_alone(sheet: Sheet, name: str) -> bool:
    """A turntable's angle holds still for many rows, where a phase changes with each code."""
    cells = sheet.cells[name]
    return "phase" not in name and sum(map(str.__ne__, cells, cells[1:])) < len(cells) / 4


def read_fields(sheet: Sheet, hints: Hints, taken: Collection[str]) -> Fields | None:
    """None if no phase was measured."""
    free = [name for name in sheet.cells if name not in taken]
    if phase := _phase_column(sheet, hints, free):
        return _from_polar(sheet, hints, phase, taken)
    real, imaginary = ([name for name in free if names.called(part, name)] for part in (names.REAL, names.IMAGINARY))
    if len(real) != 1 or len(imaginary) != 1 or hints.power_column:
        return None
    values = sheet.numbers(real[0]) + 1j * sheet.numbers(imaginary[0])
    if np.abs(values).max() > _LARGEST_PART:
        raise sheet.refusal(f"{sheet.shown(real[0], imaginary[0])} hold a meter's mark for no reading. Delete its row.")
    return Fields(values * 1e-3**0.5, "dB", (real[0], imaginary[0]))


def _from_polar(sheet: Sheet, hints: Hints, phase: str, taken: Collection[str]) -> Fields:
    power, angles = read_power(sheet, hints, [*taken, phase]), sheet.numbers(phase)
    if (unit := sheet.unit(phase)) not in ("deg", "rad"):
        unit = "deg" if np.abs(angles).max() > _MOST_RADIANS else "rad"
    if phase != "phase_deg":
        sheet.assume(f"The measured phase is in {sheet.shown(phase)}, in {'degrees' if unit == 'deg' else 'radians'}.")
    values = np.sqrt(power.watts.clip(0)) * np.exp(1j * (np.radians(angles) if unit == "deg" else angles))
    return Fields(values, power.level_unit, (power.column, *power.also, phase))
