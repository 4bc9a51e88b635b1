"""A table with no hardware, from Python: from readings, or from a run folder."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from labcal.core.arguments import as_path, is_finite, is_whole, require
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.core.reading import NO_VALUE, Reading
from labcal.core.setting import Setting
from labcal.files.table import listed
from labcal.records.folder import Run, RunFolder
from labcal.runner.watts import NegativeWatts, solved_as_watts
from labcal.sequences.methods import calibrator_for

__all__ = ["load", "solve"]

Pair = tuple[Mapping[int, int] | str, float]


def solve(
    readings: Iterable[Reading | Pair],
    elements: int | None = None,
    codes: int | None = None,
    phase_sense: int = 1,
    *,
    gain_codes: int | None = None,
) -> Calibration:
    """The table that these readings give. Each is a Reading, or a pair of a setting and its power in watts.

    A setting maps element to code, or is text such as "Ant0Ph0+Ant1Ph3". "Ant1Ph3G12" is at gain code 12. `elements`,
    `codes` and `gain_codes` are by default the highest that any reading has, plus one.
    """
    is_list = isinstance(readings, Iterable) and not isinstance(readings, str | bytes)
    require(is_list, "solve(): readings", readings, "a list of readings; the command labcal solve takes files")
    for name, value in (("elements", elements), ("codes", codes), ("gain_codes", gain_codes)):
        require(value is None or is_whole(value), f"solve(): {name}", value, "a whole number, or None")
    require(is_whole(phase_sense), "solve(): phase_sense", phase_sense, "1 or -1")
    given = readings.items() if isinstance(readings, Mapping) else readings
    log = [_reading(f"solve(): readings[{at}]", each) for at, each in enumerate(given)]
    if not (states := {state for reading in log for state in reading.setting.states}):
        raise UndeterminedError("There is no reading with an element on. Take some first.")
    read = {state.code for state in states}
    if codes is None and (0 not in read or math.gcd(*read) > 1):
        raise InputError(
            f"solve(): the codes run {listed([str(each) for each in sorted(read)])}, but must count from 0 in steps "
            "of 1. Convert them, or give codes=K if some were never read."
        )
    elements = 1 + max(state.element for state in states) if elements is None else elements
    codes = 1 + max(state.code for state in states) if codes is None else codes
    if outside := [state for state in states if state.element >= elements or state.code >= codes]:
        raise InputError(f"solve(): {min(outside)} is outside {elements} elements x {codes} codes, counted from 0.")
    size = Size(elements, codes, phase_sense, gain_codes=_gain_codes(log, gain_codes))
    negative = NegativeWatts()
    for reading in sorted(log, key=lambda reading: -reading.power_w):
        negative.see(reading.power_w, lit=bool(reading.setting))
    return solved_as_watts(calibrator_for(size, Method(gains=size.gain_codes > 1)).solve, log)


def _gain_codes(log: list[Reading], given: int | None) -> int:
    if not (named := {gain for reading in log for gain in reading.setting.gains.values()}):
        return 1
    count = 1 + max(named) if given is None else given
    if min(named) < 0 or not max(*named, 1) < count:
        raise InputError(
            f"solve(): the gain codes run from {min(named)} to {max(named)}, but must lie within two or more that "
            "count from 0. Correct them, or gain_codes."
        )
    return count


def _reading(name: str, given: object) -> Reading:
    if isinstance(given, Reading):
        return replace(given, setting=_setting(name, given.setting), power_w=_watts(name, given.power_w))
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise InputError(f"{name} is {given!r:.60}. Give a labcal.Reading, or a pair of a setting and its watts.")
    return Reading(_setting(name, given[0]), _watts(name, given[1]))


def _setting(name: str, given: object) -> Setting:
    if isinstance(given, str):
        return Setting.parse(given)
    counted = isinstance(given, Mapping) and all(is_whole(n) and n >= 0 for pair in given.items() for n in pair)
    require(
        counted,
        f"{name}: its setting",
        given,
        "whole numbers from 0 up, as in {0: 0, 1: 3}; leave out those that are off",
    )
    return given if isinstance(given, Setting) else Setting(given)  # type: ignore[arg-type]


def _watts(name: str, given: object) -> float:
    require(is_finite(given) and abs(given) < NO_VALUE, f"{name}: its power", given, "a finite number of watts")  # type: ignore[arg-type]
    return float(given)  # type: ignore[arg-type]


def load(folder: str | Path) -> Calibration:
    """The table of a run folder, as it was written, with its readings and findings. Nothing is solved again."""
    run = RunFolder(
        folder.folder if isinstance(folder, Run) else as_path("load(): folder", folder, "a run folder's path")
    )
    record, cal = run.read_table()
    picks = {}
    with suppress(InputError, IndexError):  # they are only for show
        picks = {name: Setting.parse(state).states[0] for name, state in (record.picks or {}).items()}
    return replace(cal, readings=tuple(run.read_readings(record)), picks=picks)
