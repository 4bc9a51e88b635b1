"""calibration.csv: a row per state."""

from pathlib import Path

from labcal.core.calibration import Calibration
from labcal.records.files import write_atomically

__all__ = ["write_calibration"]


def write_calibration(path: Path, calibration: Calibration, *, simulated: bool) -> None:
    lines = ["element,code,gain_db,phase_deg,simulated"]
    for element, row in enumerate(zip(calibration.gain_db, calibration.phase_deg, strict=True)):
        for code, (gain_db, phase_deg) in enumerate(zip(*row, strict=True)):
            lines.append(f"{element},{code},{gain_db:.9g},{phase_deg:.10g},{int(simulated)}")
    write_atomically(path, "\n".join(lines) + "\n")
