"""Calibrate phased arrays with nothing but a power meter."""

import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labcal._moved import MovedModules
from labcal.core.version import VERSION

__version__ = VERSION

# In a checkout, drivers/, sequences/ and mock_instruments/ lie beside this package, not inside it.
if not (Path(__file__).parent / "drivers").is_dir():
    __path__.append(str(Path(__file__).parent.parent))
sys.meta_path.append(MovedModules())

if TYPE_CHECKING:
    from labcal.beams.codebook import Codebook, design_codebook
    from labcal.beams.geometry import Geometry
    from labcal.core.calibration import Calibration, Finding
    from labcal.core.errors import BenchError, InputError, LabcalError, TransientError, UndeterminedError
    from labcal.core.protocols import Array, Meter
    from labcal.core.reading import Reading
    from labcal.core.setting import Setting, State
    from labcal.records.folder import Run
    from labcal.runner.api import calibrate
    from labcal.runner.desk import load, solve
    from labcal.runner.station import Station
    from labcal.studies.monte_carlo import run_study

__all__ = [
    "Array",
    "BenchError",
    "Calibration",
    "Codebook",
    "Finding",
    "Geometry",
    "InputError",
    "LabcalError",
    "Meter",
    "Reading",
    "Run",
    "Setting",
    "State",
    "Station",
    "TransientError",
    "UndeterminedError",
    "__version__",
    "calibrate",
    "design_codebook",
    "load",
    "run_study",
    "solve",
]

# Each is imported at its first use, so that `labcal --help` never loads numpy.
_HOMES = {
    "beams.codebook": ("Codebook", "design_codebook"),
    "beams.geometry": ("Geometry",),
    "core.calibration": ("Calibration", "Finding"),
    "core.errors": ("BenchError", "InputError", "LabcalError", "TransientError", "UndeterminedError"),
    "core.protocols": ("Array", "Meter"),
    "core.reading": ("Reading",),
    "core.setting": ("Setting", "State"),
    "records.folder": ("Run",),
    "runner.api": ("calibrate",),
    "runner.desk": ("load", "solve"),
    "runner.station": ("Station",),
    "studies.monte_carlo": ("run_study",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"labcal.{home}"), name)
    raise AttributeError(f"module 'labcal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
