"""Import paths of earlier releases, which go on working."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

__all__ = ["MOVED", "MovedModules"]

MOVED = {
    "labcal.mock_instruments.simulation": "labcal.core.simulation",
    "labcal.runner.bench_file": "labcal.bench.file",
    "labcal.runner.geometry_file": "labcal.bench.geometry",
    "labcal.runner.locks": "labcal.bench.locks",
    "labcal.runner.stand_in": "labcal.bench.stand_in",
}


class MovedModules:
    """An import finder and loader that answers an old name with the module at its new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
