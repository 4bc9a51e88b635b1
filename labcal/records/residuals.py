"""residuals.csv: how each reading fits, in the journal's order, so that a report need not solve again."""

from pathlib import Path

import numpy as np

from labcal.core.calibration import Diagnostics, KeptTerms
from labcal.files.table import Table
from labcal.records.record import Noise
from labcal.records.writing import write_atomically

__all__ = ["read_diagnostics", "write_residuals"]

_COLUMNS = ("residual_sigmas", "used", "drift_db")


def write_residuals(path: Path, fit: Diagnostics, *, simulated: bool) -> None:
    rows = zip(fit.residual.tolist(), fit.used.tolist(), fit.drift_db.tolist(), strict=True)
    lines = (f"{residual:.4g},{used:d},{drift_db:.4g},{simulated:d}\n" for residual, used, drift_db in rows)
    write_atomically(path, ",".join(_COLUMNS) + ",simulated\n" + "".join(lines))


def read_diagnostics(path: Path, noise: Noise, terms: KeptTerms | None) -> Diagnostics:
    """The first release kept no residuals. Its runs get empty arrays."""
    rows: list[list[float]] = []
    if path.exists():
        table = Table(path, lambda columns: set(_COLUMNS) <= set(columns), "the header that labcal wrote")
        table.each_row(lambda row: rows.append([table.number(row, name) for name in _COLUMNS]))
    residual, used, drift_db = np.array(rows).reshape(-1, len(_COLUMNS)).T
    leakage, leakage_sigma = complex(*noise.leakage_sqrt_w), noise.leakage_sigma_sqrt_w
    return Diagnostics(
        noise.snr_db,
        noise.field_w,
        noise.relative,
        noise.detector_w,
        leakage,
        leakage_sigma,
        residual,
        used > 0,
        drift_db,
        terms,
        noise.level_sigma_db,
    )
