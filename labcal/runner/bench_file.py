"""The bench file: which instruments there are, and where."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from labcal.core.errors import InputError
from labcal.core.schema import Hertz, Section, load_model
from labcal.drivers.arrays import ArrayLayout, describe_array, make_array
from labcal.drivers.config import ArrayConfig
from labcal.drivers.meters import make_meter
from labcal.drivers.scpi.config import MeterConfig
from labcal.mock_instruments.simulation import Simulation

__all__ = ["BenchFile", "load_bench"]


class BenchFile(Section):
    format_version: Literal[1] = 1
    frequency: Hertz
    array: ArrayConfig
    meter: MeterConfig
    simulation: Simulation = Field(default_factory=Simulation)
    """What a dry run stands in for the real array."""

    def layout(self) -> ArrayLayout:
        return describe_array(self.array, self.frequency)


def load_bench(path: Path) -> BenchFile:
    config = load_model(BenchFile, path)
    try:
        make_array(config.layout())
        make_meter(config.meter, config.frequency)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config
