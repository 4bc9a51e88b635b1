"""Import paths of earlier releases, which go on working."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

__all__ = ["MOVED", "MovedModules"]

MOVED: dict[str, str | dict[str, str]] = {
    # A module that has moved whole.
    "core.arrays": "core.numeric",
    "core.profile": "files.profile",
    "core.schema": "files.schema",
    "core.table": "files.table",
    "core.text": "files.text",
    "mock_instruments.simulation": "files.simulation",
    "mock_instruments.truth": "mock_instruments.physics.truth",
    "mock_instruments.world": "mock_instruments.physics.world",
    "runner.bench_file": "bench.file",
    "runner.geometry_file": "bench.geometry",
    "runner.locks": "bench.locks",
    "runner.stand_in": "bench.stand_in",
    # One that was taken apart, and where its public names went.
    "runner.record": {"Run": "records.folder.Run"},
    "runner.run": {"Watch": "core.events.Watch"},
    "runner.sequence_file": {
        "BeamsWanted": "files.sequence.BeamsWanted",
        "Limits": "files.sequence.Limits",
        "Sequence": "files.sequence.SequenceFile",
        "load_sequence": "files.sequence.load_sequence",
    },
}
"""All within `labcal`."""


class MovedModules:
    """An import finder and loader that answers an old name with what is at its new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "labcal" and rest in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED[module.__name__.removeprefix("labcal.")]
        if isinstance(new, str):
            sys.modules[module.__name__] = import_module(f"labcal.{new}")
            return
        for name, path in new.items():
            home, _, attribute = path.rpartition(".")
            setattr(module, name, getattr(import_module(f"labcal.{home}"), attribute))
