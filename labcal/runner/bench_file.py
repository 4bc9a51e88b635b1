"""The bench file: which instruments there are, and where."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from labcal.core.schema import Hertz, Section, load_model
from labcal.drivers.config import ArrayConfig, MeterConfig
from labcal.mock_instruments.simulation import Simulation

__all__ = ["BenchFile", "load_bench"]


class BenchFile(Section):
    format_version: Literal[1] = 1
    frequency: Hertz
    array: ArrayConfig
    meter: MeterConfig
    simulation: Simulation = Field(default_factory=Simulation)
    """What a dry run stands in for the real array."""


def load_bench(path: Path) -> BenchFile:
    return load_model(BenchFile, path)
