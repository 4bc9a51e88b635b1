"""The bench file: which instruments there are, and where."""

import logging
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

from pydantic import Field, PrivateAttr

from labcal.beams.geometry import Geometry
from labcal.bench.adopt import adopt
from labcal.bench.chain import signal_chain
from labcal.bench.geometry import LIGHT_M_PER_S, GeometryConfig
from labcal.core.choices import LevelUnit
from labcal.core.clock import WallClock
from labcal.core.errors import InputError
from labcal.core.instrument import ArrayInstrument, MeterInstrument, Shape
from labcal.core.method import Method
from labcal.core.units import format_hertz
from labcal.drivers.arrays import ArrayLayout, describe_array, make_array
from labcal.drivers.chips.profiles import ProfileFiles
from labcal.drivers.config import ArrayConfig
from labcal.drivers.iio.config import PHASER_IF_HZ
from labcal.drivers.plugins import make_plugin
from labcal.drivers.scpi.config import MeterConfig, SourceConfig
from labcal.files import plausible
from labcal.files.schema import MAX_FILE_BYTES, Hertz, Section, load_model
from labcal.files.simulation import Simulation
from labcal.files.text import read_text

__all__ = ["MOCK_HEAD", "BenchFile", "load_bench"]

_log = logging.getLogger("labcal")

MOCK_HEAD = "# SIMULATED: written by `labcal mock`; these addresses work only while it runs.\n"


class BenchFile(Section):
    format_version: Literal[1] = 1
    frequency: Hertz
    array: ArrayConfig
    meter: MeterConfig
    source: SourceConfig | None = None
    geometry: GeometryConfig = Field(default_factory=GeometryConfig)
    simulation: Simulation = Field(default_factory=Simulation)
    """What a dry run stands in for the real array."""
    simulated: bool = Field(False, exclude=True)
    """True if the addresses are those of mocks. It marks a run that never reaches them, and so cannot ask."""
    _tone_hz: float | None = PrivateAttr(None)

    def with_tone(self, tone_hz: float | None) -> "BenchFile":
        """With the frequency at which a run found its free-running source, if it had one."""
        copy = self.model_copy()
        copy._tone_hz = tone_hz
        return copy

    @property
    def antenna_hz(self) -> float:
        """The tone as well as it is known. It sets the wavelength."""
        return self._tone_hz or self.frequency

    @property
    def wavelength_m(self) -> float:
        return LIGHT_M_PER_S / self.antenna_hz

    @property
    def meter_hz(self) -> float:
        return self.meter.frequency or (PHASER_IF_HZ if self.drives_lo else self.frequency)

    @property
    def drives_lo(self) -> bool:
        """Whether the array is a Phaser whose LO labcal sets, so that the tone comes to the meter at a fixed IF."""
        bus = self.array.bus
        if self.array.plugin or bus is None or bus.kind != "iio":
            return False
        return self._profile_files.profile.name == "cn0566" if bus.lo is None else bus.lo

    @property
    def source_runs_free(self) -> bool:
        """As the Phaser's own does, so that its Pluto has to search for it."""
        nobody_sets_it = self.source is None and self.meter.pluto_keys.transmit_db is None
        return self.drives_lo and self.meter.is_pluto and nobody_sets_it

    @property
    def level_unit(self) -> LevelUnit:
        """A receiver's full scale stands for 1 mW, so that its readings in dBm are in dBFS."""
        return "dBFS" if self.meter.is_pluto else "dBm"

    @property
    def source_hz(self) -> float:
        """At the generator's connector, ahead of any multiplier."""
        return (self.source.frequency or self.frequency) / self.source.multiplier if self.source else self.frequency

    @cached_property
    def _profiles(self) -> dict[str, ProfileFiles]:
        """By name. Copies of this bench file share them."""
        return {}

    @property
    def _profile_files(self) -> ProfileFiles:
        if (name := self.array.profile) not in self._profiles:
            self._profiles[name] = ProfileFiles(name)
        return self._profiles[name]

    def layout(self) -> ArrayLayout:
        return describe_array(self.array, self.frequency, self._profile_files)

    def with_profile(self, path: Path) -> "BenchFile":
        return self.model_copy(update={"array": self.array.model_copy(update={"profile": str(path.absolute())})})

    @property
    def wiring(self) -> dict[str, str]:
        """As the array's identity has it. A plug-in's is its own business."""
        return (
            {}
            if self.array.plugin
            else {"direction": (layout := self.layout()).direction, "wiring": layout.fingerprint}
        )

    @property
    def gain_wiring(self) -> str | None:
        return None if self.array.plugin else self.layout().gain_fingerprint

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
    def span_deg(self) -> float:
        """What the codes nominally span. A plug-in's span a whole turn, until its readings say otherwise."""
        return 360.0 if self.array.plugin else self.layout().span_deg

    @property
    def needs_drain(self) -> bool:
        return not self.array.plugin and self.layout().needs_drain

    def resolve_geometry(self, elements: int) -> Geometry:
        places = () if self.array.plugin else self.layout().places
        return self.geometry.resolve(elements, self.antenna_hz, [(p.x, p.y, p.z) for p in places if p.x is not None])

    def require_plausible(self) -> None:
        plausible.require_frequency("frequency", self.frequency)
        for key, frequency_hz in (
            ("meter.frequency", self.meter.frequency),
            ("source.frequency", self.source and self.source.frequency),
            ("simulation.table_frequency", self.simulation.table_frequency),
        ):
            if frequency_hz:
                plausible.require_frequency(key, frequency_hz, plausible.LOWEST_IF_HZ)
        if self.array.bus:
            plausible.require_clock("array.bus.clock", self.array.bus.clock)
        plausible.require_settle("array.settle", self.settle_s)
        if not self.array.plugin:
            self.require_plausible_for_beams(self.layout().elements)

    def require_plausible_for_beams(self, elements: int) -> None:
        plausible.require_frequency("frequency", self.frequency)
        self.geometry.require_plausible(self.resolve_geometry(elements), self.antenna_hz)

    def retuned(self, frequency_hz: float) -> "BenchFile":
        """A source or a meter with a frequency of its own keeps its distance from the tone, as behind a fixed LO.

        A Phaser's LO follows the tone, so its meter stays where it is.
        """
        update: dict[str, object] = {"frequency": frequency_hz}
        for role, part in (("source", self.source), ("meter", None if self.drives_lo else self.meter)):
            if part and part.frequency:
                if (own_hz := part.frequency + frequency_hz - self.frequency) <= 0:
                    raise InputError(
                        f"{role}.frequency cannot follow the tone to {format_hertz(frequency_hz)}. "
                        "Give that frequency a bench file of its own."
                    )
                update[role] = part.model_copy(update={"frequency": own_hz})
        return self.model_copy(update=update)

    def centred(self, centre_hz: float | None) -> "BenchFile":
        """With mocks that vary with frequency about this one, unless the file names its own."""
        centre = {"centre_frequency": self.simulation.centre_frequency or centre_hz}
        return self.model_copy(update={"simulation": self.simulation.model_copy(update=centre)})

    def restrict(self, method: Method) -> Method:
        """The method within this bench's cap on elements on, and its meter's ceiling."""
        ceiling_dbm = self.meter.max_power_dbm + (self.meter.path_loss_db or 0)
        return replace(
            method,
            max_on=min(filter(None, (method.max_on, self.array.max_on)), default=None),
            ceiling_dbm=ceiling_dbm if method.ceiling_dbm is None else min(ceiling_dbm, method.ceiling_dbm),
        )

    @property
    def settle_s(self) -> float:
        return self.array.settle or 0.0 if self.array.plugin else self.layout().settle_s


def load_bench(path: Path) -> BenchFile:
    config = load_model(BenchFile, path)
    try:
        config.require_plausible()
        if not config.array.plugin:
            make_array(config.layout())
        signal_chain(config, WallClock())
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not config.array.plugin:
        _warn_if_out_of_band(path, config)
    is_mock = read_text(path, limit_bytes=MAX_FILE_BYTES, legacy=True).startswith(MOCK_HEAD)
    return config.model_copy(update={"simulated": True}) if is_mock else config


def _warn_if_out_of_band(path: Path, config: BenchFile) -> None:
    """It may be meant, as behind a converter, so it is not refused."""
    profile = config.layout().profile
    if profile.band and not profile.band[0] <= config.frequency <= profile.band[1]:
        tone, band = format_hertz(config.frequency), " to ".join(map(format_hertz, profile.band))
        _log.warning("labcal: %s: %s is outside the band of %s, %s. Check frequency.", path, tone, profile.name, band)
