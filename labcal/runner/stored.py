"""A run folder opened again."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labcal.beams.geometry import Geometry
from labcal.bench.file import BenchFile, load_bench
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.schema import check_model
from labcal.records.calibration_csv import read_calibration
from labcal.records.files import read_json
from labcal.records.folder import FORMAT_VERSION, RunFolder

__all__ = ["Stored", "geometry_of", "open_run"]


@dataclass(frozen=True)
class Stored:
    folder: RunFolder
    result: dict[str, Any]
    calibration: Calibration
    """The table as it was written; it is not solved again."""
    config: BenchFile | None

    def require_bench(self) -> BenchFile:
        if self.config is None:
            raise InputError(f"{self.folder.path} was solved from a table and has no bench. Name one with --bench.")
        return self.config


def open_run(path: Path, bench: Path | None = None) -> Stored:
    folder = RunFolder(path)
    settings = folder.read_setup()["settings"]
    result = read_json(folder.result, FORMAT_VERSION) if folder.result.exists() else {}
    if parts := result.get("parts"):
        raise InputError(f"{path} holds a table for each frequency. Name one, such as {path / parts[0]}.")
    if "mean_level_dbm" not in result:
        raise InputError(f"{path} has no calibration. Finish it first: labcal resume {path}")
    config = load_bench(bench) if bench else None
    if config is None and "bench" in settings:
        config = check_model(BenchFile, settings["bench"], folder.setup)
    return Stored(folder, result, read_calibration(folder.table, result), config)


def geometry_of(config: BenchFile | None, elements: int) -> Geometry:
    return config.resolve_geometry(elements) if config else Geometry.line(elements)
