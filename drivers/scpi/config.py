"""The bench file's tables for instruments on VISA."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from labcal.drivers.config import Line, Timeout
from labcal.drivers.iio.config import PlutoConfig
from labcal.files.schema import Hertz, Section, later_key

__all__ = ["MeterConfig", "SourceConfig", "VisaConfig"]

_NOT_FOR_A_PLUTO = (
    *("visa_library", "baud", "gpib_address", "zero", "commands"),
    *("rbw", "attenuation_db", "sweep_time", "reference_level_dbm"),
)


class VisaConfig(Section):
    resource: Line = ""
    visa_library: str = "@py"
    timeout: Timeout | None = None
    baud: int | None = Field(None, gt=0)
    gpib_address: int | None = Field(None, ge=0, le=30)

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.resource.upper().startswith("RSNRP"):
            raise ValueError("NRP-Z sensors use a legacy USB protocol and are not supported; use an NRPxxS or T")
        if self.on_visa and self.resource.lower().startswith("ip:"):
            raise ValueError(f'{self.resource!r} is the address of an IIOD server, which goes with model = "pluto"')
        if self.on_visa and self.visa_library == "@py" and self.resource and "::" not in self.resource:
            raise ValueError(f"{self.resource!r} is no VISA resource; write TCPIP::HOST::5025::SOCKET or the like")
        return self

    @property
    def on_visa(self) -> bool:
        return True


class Commands(Section):
    """Any other SCPI meter. A command that ends in ? is answered; "" stands for one that it lacks."""

    read: Line
    unit: Literal["w", "dbm"]
    setup: tuple[Line, ...] = ()
    trigger: tuple[Line, ...] = ()
    zero: tuple[Line, ...] = ()
    identify: Literal[""] | Line = "*IDN?"
    errors: Literal[""] | Line = "SYST:ERR?"
    write_end: Literal["\n", "\r", "\r\n"] = "\n"
    read_end: Literal["\n", "\r", "\r\n", "\0"] = "\n"
    reading_time: Timeout = 0.05


class MeterConfig(VisaConfig):
    model: Line | None = None
    frequency: Hertz | None = None
    discard: int = later_key(0, ge=0, le=100)
    averages: int = Field(1, ge=1, le=65536)
    zero: bool = False
    path_loss_db: float | None = Field(None, ge=-100, le=200)
    max_power_dbm: float = Field(30, le=100)
    rbw: Hertz = 1e6
    """Wide enough to hold a tone at 28 GHz within 0.1 dB when source and analyser differ by 3 ppm."""
    attenuation_db: float | None = Field(None, ge=0, le=100)
    sweep_time: Timeout = 0.01
    reference_level_dbm: float | None = None
    commands: Commands | None = None
    pluto: PlutoConfig | None = None
    plugin: str | None = None
    plugin_options: dict[str, Any] = Field(default_factory=dict)

    @property
    def is_pluto(self) -> bool:
        return (self.model or "").lower() == "pluto" and not self.plugin

    @property
    def on_visa(self) -> bool:
        return not self.is_pluto

    @property
    def pluto_keys(self) -> PlutoConfig:
        return self.pluto or PlutoConfig()

    @model_validator(mode="after")
    def _suits_its_model(self) -> Self:
        if self.pluto and not self.is_pluto:
            raise ValueError('[meter.pluto] goes with model = "pluto"; add that, or remove the table')
        for key in _NOT_FOR_A_PLUTO if self.is_pluto else ():
            if getattr(self, key) != MeterConfig.model_fields[key].default:
                raise ValueError(f"a pluto has no use for {key}; remove it")
        if self.is_pluto and self.path_loss_db is not None:
            raise ValueError("a pluto's levels are relative, so path_loss_db cannot make them EIRP; remove it")
        return self

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.is_pluto and not self.resource:
            raise ValueError('resource is missing; add the Pluto\'s address, as in "ip:HOST:PORT"')
        if not (self.resource or self.plugin):
            raise ValueError("resource is missing; add the meter's VISA address")
        if (self.model or "").lower() == "generic" and self.commands is None:
            raise ValueError("a generic meter needs [meter.commands]; add it")
        return self


class SourceConfig(VisaConfig):
    resource: Line
    level_dbm: float
    max_level_dbm: float
    frequency: Hertz | None = None
    multiplier: int = later_key(1, ge=1, le=1000)

    @model_validator(mode="after")
    def _capped(self) -> Self:
        if self.level_dbm > self.max_level_dbm:
            raise ValueError(f"level_dbm is above max_level_dbm ({self.max_level_dbm:g}); lower it")
        return self
