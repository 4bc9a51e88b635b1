"""Tables from measurements that labcal did not take."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labcal.core.calibration import Calibration, Finding
from labcal.core.errors import InputError, NoSignalError, UndeterminedError
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.core.numeric import TINY, Complexes, Floats
from labcal.core.reading import Reading
from labcal.core.units import DB_PER_NEPER
from labcal.files.data.responses import Responses
from labcal.files.data.source import Logged, Measurement
from labcal.records.record import Settings, Setup
from labcal.runner.blends import require_no_blend
from labcal.runner.choices import Choices
from labcal.runner.watts import solved_as_watts
from labcal.sequences.methods import calibrator_for, likely_plan
from labcal.solver.findings.unit import live_elements, unit_findings
from labcal.solver.starts import turning

__all__ = ["table_from"]

_TURNS = 0.2
"""Of `turning`. Below this a table does not show which way its phase goes, as with two codes."""
_MOST_OFF_A_TURN_DEG = 60
"""Errors of the first and the last code explain a third of this."""


def table_from(path: Path, measured: Measurement, choices: Choices) -> tuple[Setup, Calibration]:
    data = measured.data
    try:
        method, cal = _solved(data, choices) if isinstance(data, Logged) else (Method(), _taken_over(data, choices))
    except (InputError, UndeterminedError) as error:
        where = f"{path}, at {measured.label}" if measured.label else path
        lines = [f"{where}: {error}", *(f"Assumed: {each}" for each in measured.assumed)]
        if isinstance(error, NoSignalError) and isinstance(data, Logged):
            lines[0] = f"{where}: the power does not follow the settings. Check which column holds what."
            if data.unused:
                lines.append(f"Not used: {data.unused}.")
        raise InputError("\n".join(lines)) from None
    elements, codes = cal.response.shape
    setup = Setup.new(Size(elements, codes, cal.phase_sense), Settings(method=method), simulated=measured.simulated)
    setup.solved_from, setup.assumed, setup.imported = str(path), measured.assumed, isinstance(data, Responses)
    setup.frequency_hz, setup.level_unit, setup.label = (
        measured.frequency_hz,
        measured.level_unit,
        measured.label or None,
    )
    return setup, cal


def _solved(logged: Logged, choices: Choices) -> tuple[Method, Calibration]:
    size = Size(logged.elements, logged.codes, choices.phase_sense or logged.phase_sense or 1)
    method = Method(choices.plan or likely_plan(logged.readings, size), choices.solver or "ml")

    def solve(readings: Sequence[Reading], method: Method = method) -> Calibration:
        """Sorted, so that the order of the rows cannot matter."""
        in_order = sorted(readings, key=lambda reading: (tuple(reading.setting.items()), reading.power_w))
        return calibrator_for(size, method).solve(in_order)

    require_no_blend(logged, lambda readings: solve(readings, Method()))
    if logged.unit_w is None:
        cal = solve(logged.readings)
    else:
        cal = solved_as_watts(solve, logged.readings, "Give --unit dbm.", logged.unit_w)
    return method, replace(cal, findings=(*logged.doubts, *cal.findings))


class _Given(NamedTuple):
    table: Complexes
    variance: Floats
    phase_sense: int


def _taken_over(given: Responses, choices: Choices) -> Calibration:
    """Nothing is fitted. The table is turned to labcal's origin of phase, and searched for faults of the unit."""
    if choices.plan or choices.solver:
        raise InputError("a table of gain and phase needs no solving. Leave out --plan and --solver.")
    gain_db, phase_deg, relative_deg = given.sigmas
    table = given.response / np.abs(given.response).max()
    turns = float(np.average(turning(table), weights=np.mean(np.abs(table) ** 2, axis=1)))
    sense = int(np.sign(turns)) if abs(turns) > _TURNS else choices.phase_sense or 1
    if choices.phase_sense not in (None, sense):
        raise InputError(f"its phase {'rises' if sense > 0 else 'falls'} with the code. Leave out --phase-sense.")
    variance = np.abs(table) ** 2 * ((gain_db / DB_PER_NEPER) ** 2 + np.radians(relative_deg) ** 2)
    known = _Given(table, variance.ravel() + TINY, sense)
    live = live_elements(known) & ~given.dead.any(axis=1)
    if not live.any():
        raise InputError("every element is dead, or lost in its error bars. Check the columns.")
    response = given.response * np.exp(-1j * np.angle(given.response[live.argmax(), 0]))
    findings = (*_not_one_turn(table[live]), *unit_findings(known, live))
    return Calibration(response, gain_db, phase_deg, relative_deg, live, given.inferred, (), findings, sense)


def _not_one_turn(table: Complexes) -> Iterator[Finding]:
    """The span is the usual element's mean step times its number of codes."""
    steps_deg = np.angle(table[:, 1:] * table[:, :-1].conj(), deg=True)
    span_deg = abs(float(np.median(steps_deg.mean(axis=1)))) * table.shape[1]
    if abs(span_deg - 360) > _MOST_OFF_A_TURN_DEG:
        yield Finding(
            "irregular",
            None,
            f"The codes span about {span_deg:.0f} degrees, and not one turn. The table and its beams are as given, but "
            "offsets and phase errors mean little. Check that no codes are missing, and which column holds what.",
        )
