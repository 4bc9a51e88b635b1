"""The bench file: which instruments there are, and where."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from labcal.beams.geometry import Geometry
from labcal.bench.geometry import GeometryConfig
from labcal.core.errors import InputError
from labcal.core.method import Method
from labcal.core.schema import Hertz, Section, load_model
from labcal.core.simulation import Simulation
from labcal.drivers.arrays import ArrayLayout, describe_array, make_array
from labcal.drivers.config import ArrayConfig
from labcal.drivers.meters import make_meter
from labcal.drivers.plugins import make_plugin
from labcal.drivers.scpi.config import MeterConfig, SourceConfig

__all__ = ["BenchFile", "load_bench"]


class BenchFile(Section):
    format_version: Literal[1] = 1
    frequency: Hertz
    array: ArrayConfig
    meter: MeterConfig
    source: SourceConfig | None = None
    geometry: GeometryConfig = Field(default_factory=GeometryConfig)
    simulation: Simulation = Field(default_factory=Simulation)
    """What a dry run stands in for the real array."""

    def layout(self) -> ArrayLayout:
        return describe_array(self.array, self.frequency)

    def shape(self) -> Any:
        """Something with the array's `elements` and `codes`. Opens nothing."""
        array = self.array
        return (
            make_plugin("array", array.plugin, array.plugin_options, self.frequency) if array.plugin else self.layout()
        )

    def resolve_geometry(self, elements: int) -> Geometry:
        places = () if self.array.plugin else self.layout().places
        return self.geometry.resolve(elements, self.frequency, [(p.x, p.y, p.z) for p in places if p.x is not None])

    def retuned(self, frequency_hz: float) -> "BenchFile":
        """A source with a frequency of its own keeps its distance from the tone."""
        source = self.source
        if source and source.frequency:
            source = source.model_copy(update={"frequency": source.frequency + frequency_hz - self.frequency})
        return self.model_copy(update={"frequency": frequency_hz, "source": source})

    def restrict(self, method: Method) -> Method:
        """The method within this bench's cap on elements on, and its meter's ceiling."""
        ceiling_dbm = self.meter.max_power_dbm + (self.meter.path_loss_db or 0)
        tighter = {
            "max_on": min(filter(None, (method.max_on, self.array.max_on)), default=None),
            "ceiling_dbm": ceiling_dbm if method.ceiling_dbm is None else min(ceiling_dbm, method.ceiling_dbm),
        }
        return method.model_copy(update=tighter)

    @property
    def settle_s(self) -> float:
        return self.array.settle or 0.0 if self.array.plugin else self.layout().settle_s


def load_bench(path: Path) -> BenchFile:
    config = load_model(BenchFile, path)
    try:
        if not config.array.plugin:
            config.resolve_geometry(make_array(config.layout()).elements)
        make_meter(config.meter, config.frequency)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config
