"""calibration.csv: a row per state."""

from pathlib import Path

import numpy as np

from labcal.core.calibration import Calibration, Finding
from labcal.core.errors import InputError
from labcal.files.table import Table
from labcal.records.record import Setup
from labcal.records.writing import write_atomically

__all__ = ["read_calibration", "write_calibration"]

_MOST_DB = 1000
"""A dead element is written as -600 dB at the least."""


def read_calibration(path: Path, setup: Setup, mean_level_dbm: float, findings: tuple[Finding, ...]) -> Calibration:
    """The file's gains are against the mean level."""
    names = ("gain_db", "phase_deg", "gain_sigma_db", "phase_sigma_deg", "relative_phase_sigma_deg", "dead", "inferred")
    table = Table(path, lambda columns: {"element", "code", *names} <= set(columns), "the header that labcal wrote")
    values = np.full((setup.elements, setup.codes, len(names)), np.nan)

    def take(row: dict[str, str]) -> None:
        element, code = table.index(row, "element"), table.index(row, "code")
        if element >= values.shape[0] or code >= values.shape[1]:
            raise ValueError("that state is outside the array")
        values[element, code] = [table.number(row, name) for name in names]

    table.each_row(take)
    if np.isnan(values).any():
        raise InputError(f"{path} lacks rows. Write it anew with labcal solve.")
    gain_db, phase_deg, gain_sigma, phase_sigma, relative_sigma, dead, inferred = np.moveaxis(values, 2, 0)
    if dead[:, 0].all() or not np.abs(gain_db + mean_level_dbm).max() < _MOST_DB:
        raise InputError(f"{path}, or the level in its record, is damaged. Write it anew with labcal solve.")
    response = 10 ** ((gain_db + mean_level_dbm - 30) / 20) * np.exp(1j * np.radians(phase_deg))
    return Calibration(
        response,
        gain_sigma,
        phase_sigma,
        relative_sigma,
        dead[:, 0] == 0,
        inferred > 0,
        (),
        findings,
        setup.phase_sense,
    )


def write_calibration(path: Path, calibration: Calibration, *, simulated: bool) -> None:
    shape = calibration.response.shape
    element, code = np.indices(shape)
    columns = {
        "element": element,
        "code": code,
        "gain_db": calibration.gain_db,
        "phase_deg": calibration.phase_deg,
        "gain_sigma_db": calibration.gain_sigma_db,
        "phase_sigma_deg": calibration.phase_sigma_deg,
        "relative_phase_sigma_deg": calibration.relative_phase_sigma_deg,
        "dead": ~calibration.live[element],
        "inferred": calibration.inferred,
        "simulated": np.full(shape, simulated),
    }
    row = ",".join("%.4g" if "sigma" in name else "%.11g" for name in columns)
    values = np.column_stack([column.ravel() for column in columns.values()]) + 0.0
    write_atomically(path, "\n".join([",".join(columns), *(row % tuple(each) for each in values.tolist()), ""]))
