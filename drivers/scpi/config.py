"""The bench file's tables for instruments on VISA."""

from typing import Self

from pydantic import Field, model_validator

from labcal.core.schema import Section
from labcal.drivers.config import Line, Timeout

__all__ = ["MeterConfig", "VisaConfig"]


class VisaConfig(Section):
    resource: Line
    visa_library: str = "@py"
    timeout: Timeout | None = None
    baud: int | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.resource.upper().startswith("RSNRP"):
            raise ValueError("NRP-Z sensors use a legacy USB protocol and are not supported; use an NRPxxS or T")
        if self.visa_library == "@py" and "::" not in self.resource:
            raise ValueError(f"{self.resource!r} is no VISA resource; write TCPIP::HOST::5025::SOCKET or the like")
        return self


class MeterConfig(VisaConfig):
    model: Line | None = None
    averages: int = Field(1, ge=1, le=65536)
