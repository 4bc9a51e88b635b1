"""The bench file: which instruments there are, and where."""

from functools import partial
from pathlib import Path
from typing import Literal

from pydantic import Field

from labcal.beams.geometry import Geometry
from labcal.bench.adopt import adopt
from labcal.bench.geometry import GeometryConfig
from labcal.core.errors import InputError
from labcal.core.instrument import ArrayInstrument, MeterInstrument, Shape
from labcal.core.method import Method
from labcal.core.schema import Hertz, Section, load_model
from labcal.core.simulation import Simulation
from labcal.core.units import format_hertz
from labcal.drivers.arrays import ArrayLayout, describe_array, make_array
from labcal.drivers.config import ArrayConfig
from labcal.drivers.meters import make_meter
from labcal.drivers.plugins import make_plugin
from labcal.drivers.scpi.config import MeterConfig, SourceConfig
from labcal.drivers.sources import make_source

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

    @property
    def meter_hz(self) -> float:
        return self.meter.frequency or self.frequency

    @property
    def source_hz(self) -> float:
        """At the generator's connector, ahead of any multiplier."""
        return (self.source.frequency or self.frequency) / self.source.multiplier if self.source else self.frequency

    def layout(self) -> ArrayLayout:
        return describe_array(self.array, self.frequency)

    def plugin_array(self) -> ArrayInstrument:
        make = partial(make_plugin, "array", self.array.plugin or "", self.array.plugin_options)
        return adopt(make(self.frequency), "array", make)

    def plugin_meter(self) -> MeterInstrument:
        make = partial(make_plugin, "meter", self.meter.plugin or "", self.meter.plugin_options)
        return adopt(make(self.meter_hz), "meter", make)

    def shape(self) -> Shape:
        """Opens nothing."""
        return self.plugin_array() if self.array.plugin else self.layout()

    @property
    def needs_drain(self) -> bool:
        return not self.array.plugin and self.layout().needs_drain

    def resolve_geometry(self, elements: int) -> Geometry:
        places = () if self.array.plugin else self.layout().places
        return self.geometry.resolve(elements, self.frequency, [(p.x, p.y, p.z) for p in places if p.x is not None])

    def retuned(self, frequency_hz: float) -> "BenchFile":
        """A source or a meter with a frequency of its own keeps its distance from the tone, as behind a fixed LO."""
        update: dict[str, object] = {"frequency": frequency_hz}
        for role, part in (("source", self.source), ("meter", self.meter)):
            if part and part.frequency:
                if (own_hz := part.frequency + frequency_hz - self.frequency) <= 0:
                    raise InputError(
                        f"{role}.frequency cannot follow the tone to {format_hertz(frequency_hz)}. "
                        "Give that frequency a bench file of its own."
                    )
                update[role] = part.model_copy(update={"frequency": own_hz})
        return self.model_copy(update=update)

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
        make_meter(config.meter, config.meter_hz)
        if source := config.source:
            make_source(source, config.source_hz)
            behind_adapter = source.gpib_address is not None or config.meter.gpib_address is not None
            if behind_adapter and source.resource == config.meter.resource:
                raise InputError("the meter and the source cannot share one Prologix adapter. Give each its own link.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config
