"""Calibrate phased arrays with nothing but a power meter."""

import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labcal._moved import MovedModules

__version__ = "0.1.0"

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
    from labcal.runner.api import calibrate
    from labcal.runner.record import Run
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
    "run_study",
]

# Searched in order, lightest first, so that `labcal --help` never loads numpy.
_HOMES = (
    "core.errors",
    "core.setting",
    "core.reading",
    "core.protocols",
    "core.calibration",
    "beams.codebook",
    "runner.api",
    "runner.station",
    "studies.monte_carlo",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            module = import_module(f"labcal.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'labcal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
