"""The bench file's [array] table."""

import os
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from labcal.core.size import MAX_GAIN_CODES
from labcal.files.profile import Chip, ElementMap
from labcal.files.schema import Hertz, Seconds, Section, folder_of, later_key

__all__ = ["ArrayConfig", "BusConfig", "Line", "LineProtocol", "Timeout"]


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError(f"{text!r} holds a control character; put Windows paths in 'single quotes'")
    return text.strip()


Line = Annotated[str, AfterValidator(_one_line), Field(min_length=1)]
Timeout = Annotated[Seconds, Field(ge=0.001)]


class LineProtocol(Section):
    """Templates for home-made firmware. Every command is answered by one line."""

    hello: Line
    hello_reply: Line
    write: Line
    ok: str = "OK"
    read: Line | None = None
    read_reply: str = "{hex}"
    pin: Line | None = None
    end: Literal["\n", "\r", "\r\n"] = "\n"

    @model_validator(mode="after")
    def _placeholders(self) -> Self:
        for key, needed, allowed in (
            ("write", {"hex"}, {"cs"}),
            ("read", {"hex"}, {"cs", "count"}),
            ("read_reply", {"hex"}, set()),
            ("pin", {"pin", "level"}, set()),
        ):
            found = set(re.findall(r"\{([^{}]*)\}", getattr(self, key) or ""))
            if getattr(self, key) is not None and not needed <= found <= needed | allowed:
                may = f", and may hold {', '.join(sorted(allowed))}" if allowed else ""
                raise ValueError(f"{key} must hold, in braces, {', '.join(sorted(needed))}{may}")
        return self


class BusConfig(Section):
    kind: Literal["serprog", "spidev", "ftdi", "line", "iio"] = "serprog"
    port: Line
    baud: int = Field(115200, gt=0)
    clock: Hertz = 1e6
    timeout: Timeout = 1.0
    boot_time: Seconds = 3.0
    pipeline: bool = later_key(False)
    line: LineProtocol | None = None
    devices: tuple[Line, ...] | None = later_key(None, min_length=1)
    """For `iio`: each chip's label or name on the server."""
    lo: bool | None = later_key(None)
    """For `iio`: whether labcal sets a Phaser's LO and board pins. None does so for the profile cn0566."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.kind == "line") != (self.line is not None):
            raise ValueError('kind = "line" and [array.bus.line] go together; give both or neither')
        if self.pipeline and self.kind != "serprog":
            raise ValueError("pipeline is for a serprog bridge only; remove it")
        if self.kind != "iio" and (self.devices, self.lo) != (None, None):
            raise ValueError('devices and lo are for kind = "iio" only; remove them')
        if self.kind == "spidev" and re.search(r"\.\d+$", self.port):
            raise ValueError("give the port without its chip select, as /dev/spidev0; chips carry their own cs")
        return self


class ArrayConfig(Section):
    profile: Line = "adar1000"
    direction: Literal["tx", "rx"] | None = None
    beam: int | None = later_key(None, ge=0)
    """Which one, from 0, on a chip that forms several."""
    phase_bits: int | None = Field(None, ge=2, le=10)
    gain_bits: int | None = later_key(None, ge=1, le=MAX_GAIN_CODES.bit_length() - 1)
    phase_sense: Literal[1, -1] | None = None
    settle: Seconds | None = None
    chips: tuple[Chip, ...] | None = Field(None, min_length=1, max_length=4096)
    index_base: Literal[0, 1] | None = None
    map: ElementMap | None = Field(None, min_length=1)
    max_on: int | None = Field(None, ge=2)
    polarisation: str | None = None
    reset: bool = False
    options: dict[str, bool | int] = Field(default_factory=dict)
    limits: dict[str, tuple[int, int]] = Field(default_factory=dict)
    bus: BusConfig | None = None
    plugin: str | None = None
    plugin_options: dict[str, Any] = Field(default_factory=dict)

    @field_validator("profile")
    @classmethod
    def _locate(cls, profile: str, info: ValidationInfo) -> str:
        """A bare word names a shipped profile; a path starts at the bench file's folder."""
        if not any(mark in profile for mark in "./\\"):
            return profile.lower()
        return os.path.normpath((folder_of(info) / profile).absolute())

    @field_validator("options", "limits")
    @classmethod
    def _lower_keys(cls, table: dict[str, object]) -> dict[str, object]:
        return {key.lower(): value for key, value in table.items()}
