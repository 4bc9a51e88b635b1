"""Reading the measured table that a simulation takes as its truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import Complexes
from labcal.core.units import dbm_to_watts, format_hertz
from labcal.files.data import names
from labcal.files.data.conditions import Part, frequencies_in, parts_of
from labcal.files.data.hints import Hints
from labcal.files.data.responses import Responses
from labcal.files.data.source import measurement_of, open_sheet
from labcal.files.table import listed

__all__ = ["read_truth_by_gain", "read_truth_table"]


def read_truth_table(path: Path, frequency_hz: float | None = None) -> Complexes:
    """Channels x codes, at the strongest gain code."""
    return read_truth_by_gain(path, frequency_hz)[:, -1]


def read_truth_by_gain(path: Path, frequency_hz: float | None = None) -> Complexes:
    """Channels x gain codes x codes, with the stronger end of the gain codes last.

    It reads any table of gain and phase that `labcal solve` takes; of several frequencies, the nearest to this one.
    A table with no column of gain codes has one gain code.
    """
    sheet, hints = open_sheet(path, Hints())
    if len(tones_hz := frequencies_in(sheet)) > 1:
        if frequency_hz is None:
            several = listed([format_hertz(each) for each in tones_hz])
            raise InputError(f"{path} holds several frequencies ({several}). Choose one with table_frequency.")
        hints = replace(hints, frequency=min(tones_hz, key=lambda each: abs(each - frequency_hz)))
    tables = {label: _response(part, hints, label) for label, part in _by_gain_code(parts_of(sheet, hints)[0]).items()}
    fullest = max(tables, key=lambda label: tables[label].size)
    for label, table in tables.items():
        if table.shape != tables[fullest].shape:
            has, needs = ("{} elements x {} codes".format(*each.shape) for each in (table, tables[fullest]))
            raise InputError(f"{path}: {label} has {has}, but {fullest} has {needs}. Add the missing rows.")
    by_gain = np.stack(list(tables.values()), axis=1) / np.sqrt(dbm_to_watts(0))
    falls = np.linalg.norm(by_gain[:, 0]) > np.linalg.norm(by_gain[:, -1])
    return np.asarray(by_gain[:, ::-1] if falls else by_gain)


def _by_gain_code(part: Part) -> dict[str, Part]:
    """The rows of each gain code, lowest first, under a label such as `gain_code 8`."""
    sheet = part.sheet
    columns = [name for name in sheet.cells if names.called(names.GAIN_SETTING, name) and sheet.varies(name)]
    if not columns:
        return {"": part}
    name = columns[0]
    gain_codes = sheet.beside(name, sheet.filled_down(name)).numbers(name)
    rest = sheet.without([name])
    return {
        f"{sheet.shown(name)} {code:g}": part._replace(sheet=rest.only(np.flatnonzero(gain_codes == code).tolist()))
        for code in np.unique(gain_codes)
    }


def _response(part: Part, hints: Hints, label: str) -> Complexes:
    try:
        data = measurement_of(part, hints).data
    except InputError as error:
        raise InputError(f"{error} This is at {label}." if label else str(error)) from None
    if not isinstance(data, Responses):
        raise InputError(f"{part.sheet.path} is a log, and not a table. Give one with element,code,gain_db,phase_deg.")
    return data.response
