"""Rows that hold a complex value, as a VNA gives it: a magnitude and a phase, or real and imaginary parts."""

from typing import NamedTuple

import numpy as np

from labcal.core.choices import LevelUnit
from labcal.core.numeric import Complexes, wrapped_deg
from labcal.files.cells import is_number
from labcal.files.data import names
from labcal.files.data.counting import ROUNDED_DEG
from labcal.files.data.hints import Hints
from labcal.files.data.power import LARGEST_LINEAR, read_power
from labcal.files.data.sheet import Sheet
from labcal.files.data.states import States

__all__ = ["Fields", "nominal_columns", "read_fields"]

_MOST_RADIANS = 10
"""A shifter's phases in degrees cannot all lie within this."""
_ELEMENTS_SEEN = 16
"""Their spans tell degrees from radians, and more would only take longer."""
_LEAST_SHARE = 4
"""A measured phase has a different value in at least one row of this many."""


class Fields(NamedTuple):
    values: Complexes
    """One for each row, in sqrt(W). A relative level is carried as if it were in dBm."""
    level_unit: LevelUnit
    columns: tuple[str, ...]


def _is_nominal(sheet: Sheet, name: str, states: States) -> bool:
    """Whether it only gives each code's ideal phase, in degrees or radians and either way round."""
    if not all(is_number(cell.rstrip("°deg ")) for cell in set(sheet.cells[name])):
        return False
    values, ideal_deg = sheet.numbers(name).clip(-LARGEST_LINEAR, LARGEST_LINEAR), 360 * states.code / states.codes
    apart_deg = (sign * each - ideal_deg for each in (values, np.degrees(values)) for sign in (1, -1))
    return any(np.abs(wrapped_deg(each - each[0])).max() <= ROUNDED_DEG for each in apart_deg)


def _is_angle(sheet: Sheet, name: str) -> bool:
    return names.called(names.PHASE, name) or sheet.unit(name) in ("deg", "rad")


def _could_be_phase(sheet: Sheet, name: str) -> bool:
    """A turntable's angle has few values, where a phase differs for each state."""
    if names.called(names.ERROR, name) or "temp" in name:
        return False
    return _is_angle(sheet, name) and ("phase" in name or len(set(sheet.cells[name])) > len(sheet) / _LEAST_SHARE)


def _phase_column(sheet: Sheet, hints: Hints, states: States) -> str | None:
    """A nominal phase is taken only beside a gain, where it makes the table of an ideal shifter."""
    if hints.phase_column:
        return sheet.column(hints.phase_column, "--phase-column")
    phases = [name for name in sheet.cells if name not in states.columns and _could_be_phase(sheet, name)]
    found = [name for name in phases if not _is_nominal(sheet, name, states)]
    if not found and any(names.stem_of(name) == "gain" and sheet.unit(name) == "db" for name in sheet.cells):
        found = [name for name in phases if names.stem_of(name) == "phase"]
    found = [name for name in found if not names.called(names.WANTED, name)] or found
    found = [name for name in found if names.stem_of(name) == "phase" or "s21" in name] or found
    if len(found) > 1:
        raise sheet.unclear(f"Any of {sheet.shown(*found)} could be the phase. Choose one with --phase-column NAME.")
    return found[0] if found else None


def nominal_columns(sheet: Sheet, states: States) -> list[str]:
    """Those that only write the code again."""
    return [name for name in sheet.cells if _is_angle(sheet, name) and _is_nominal(sheet, name, states)]


def read_fields(sheet: Sheet, hints: Hints, states: States) -> Fields | None:
    """None if no phase was measured."""
    if phase := _phase_column(sheet, hints, states):
        return _from_polar(sheet, hints, phase, states)
    free = [name for name in sheet.cells if name not in states.columns]
    real, imaginary = ([name for name in free if names.called(part, name)] for part in (names.REAL, names.IMAGINARY))
    if len(real) != 1 or len(imaginary) != 1 or hints.power_column:
        return None
    values = sheet.numbers(real[0]) + 1j * sheet.numbers(imaginary[0])
    if np.abs(values).max() > LARGEST_LINEAR:
        raise sheet.refusal(f"{sheet.shown(real[0], imaginary[0])} hold a meter's mark for no reading. Delete its row.")
    return Fields(values * 1e-3**0.5, "dB", (real[0], imaginary[0]))


def _from_polar(sheet: Sheet, hints: Hints, phase: str, states: States) -> Fields:
    power, angles = read_power(sheet, hints, [*states.columns, phase]), sheet.numbers(phase)
    if (unit := sheet.unit(phase)) not in ("deg", "rad"):
        spans = [np.ptp(angles[states.element == each]) for each in range(min(states.elements, _ELEMENTS_SEEN))]
        unit = "deg" if max(spans) > _MOST_RADIANS else "rad"
    if phase != "phase_deg":
        sheet.assume(f"The measured phase is in {sheet.shown(phase)}, in {'degrees' if unit == 'deg' else 'radians'}.")
    values = np.sqrt(power.watts.clip(0)) * np.exp(1j * (np.radians(angles) if unit == "deg" else angles))
    return Fields(values, power.level_unit, (power.column, *power.also, phase))
