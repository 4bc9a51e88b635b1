"""calibration.csv: a row per state."""

from pathlib import Path

import numpy as np

from labcal.core.calibration import Calibration
from labcal.records.files import write_atomically

__all__ = ["write_calibration"]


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
