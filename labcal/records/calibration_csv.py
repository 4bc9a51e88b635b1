"""calibration.csv has a row per state at full gain, and gains.csv one for each gain code of each state."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from labcal.core.calibration import ByGain, Calibration, Finding
from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats, decibels
from labcal.files.table import Table
from labcal.records.record import Setup
from labcal.records.writing import write_atomically

__all__ = ["read_calibration", "with_saved_gain_table", "write_calibration", "write_gain_table"]

_MOST_DB = 1000
"""A dead element is written as -600 dB at the least."""
_ROUNDING = 1e-3
"""Of the strongest state. A spreadsheet that keeps two decimals stays within it."""
_FIGURES = ("gain_db", "phase_deg", "gain_sigma_db", "phase_sigma_deg", "relative_phase_sigma_deg")


def _read(path: Path, axes: Mapping[str, int], names: tuple[str, ...]) -> Floats:
    """A table for each of the `names`. `axes` are the columns that say which entry a row is, with their sizes."""
    if not path.exists():
        raise InputError(f"{path} is missing. Write it anew with labcal solve.")
    table = Table(path, lambda columns: {*axes, *names} <= set(columns), "the header that labcal wrote")
    values = np.full((*axes.values(), len(names)), np.nan)

    def take(row: dict[str, str]) -> None:
        place = tuple(table.index(row, name) for name in axes)
        if any(index >= size for index, size in zip(place, axes.values(), strict=True)):
            raise ValueError("that state is outside the array")
        values[place] = [table.number(row, name) for name in names]

    table.each_row(take)
    if np.isnan(values).any():
        raise InputError(f"{path} lacks rows. Write it anew with labcal solve.")
    return np.moveaxis(values, -1, 0)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}, or the level in its record, is damaged. Write it anew with labcal solve.")


def _response(path: Path, gain_db: Floats, phase_deg: Floats, mean_level_dbm: float) -> Complexes:
    """A file's gains are against the mean level."""
    if not np.abs(gain_db + mean_level_dbm).max() < _MOST_DB:
        raise _damaged(path)
    return np.asarray(10 ** ((gain_db + mean_level_dbm - 30) / 20) * np.exp(1j * np.radians(phase_deg)))


def read_calibration(path: Path, setup: Setup, mean_level_dbm: float, findings: tuple[Finding, ...]) -> Calibration:
    axes = {"element": setup.elements, "code": setup.codes}
    gain_db, phase_deg, gain_sigma, phase_sigma, relative, dead, inferred = _read(
        path, axes, (*_FIGURES, "dead", "inferred")
    )
    if dead[:, 0].all():
        raise _damaged(path)
    response, live = _response(path, gain_db, phase_deg, mean_level_dbm), dead[:, 0] == 0
    return Calibration(response, gain_sigma, phase_sigma, relative, live, inferred > 0, (), findings, setup.phase_sense)


def with_saved_gain_table(cal: Calibration, path: Path, setup: Setup, mean_level_dbm: float) -> Calibration:
    axes = {"element": setup.elements, "gain_code": setup.gain_codes, "code": setup.codes}
    gain_db, phase_deg, *sigmas = _read(path, axes, _FIGURES)
    response = _response(path, gain_db, phase_deg, mean_level_dbm)
    if np.abs(response[:, -1] - cal.response).max() > _ROUNDING * np.abs(cal.response).max():
        raise InputError(f"{path} differs at full gain from the table beside it. Write both anew with labcal solve.")
    return replace(cal, gain_table=ByGain(response, *sigmas))


def _write(path: Path, axes: tuple[str, ...], cal: Calibration, table: ByGain, **flags: np.ndarray | bool) -> None:
    shape, (response, *sigmas) = table.response.shape, table
    places = np.indices(shape)
    figures = decibels(response) - cal.mean_gain_db, np.angle(response, deg=True), *sigmas
    columns = {**dict(zip(axes + _FIGURES, (*places, *figures), strict=True)), "dead": ~cal.live[places[0]], **flags}
    row = ",".join("%.4g" if "sigma" in name else "%.11g" for name in columns)
    values = np.column_stack([np.broadcast_to(column, shape).ravel() for column in columns.values()]) + 0.0
    write_atomically(path, "\n".join([",".join(columns), *(row % tuple(each) for each in values.tolist()), ""]))


def write_calibration(path: Path, cal: Calibration, *, simulated: bool) -> None:
    table = ByGain(cal.response, cal.gain_sigma_db, cal.phase_sigma_deg, cal.relative_phase_sigma_deg)
    _write(path, ("element", "code"), cal, table, inferred=cal.inferred, simulated=simulated)


def write_gain_table(path: Path, cal: Calibration, *, simulated: bool) -> None:
    _write(path, ("element", "gain_code", "code"), cal, cal.by_gain, simulated=simulated)
