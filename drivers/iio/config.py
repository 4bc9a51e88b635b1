"""The bench file's [meter.pluto] table."""

from typing import Literal, Self

from pydantic import Field, model_validator

from labcal.files.schema import Hertz, Section

__all__ = ["PHASER_IF_HZ", "PlutoConfig"]

PHASER_IF_HZ = 2.2e9
"""Where the Phaser's mixers put the tone, unless meter.frequency says otherwise."""


class PlutoConfig(Section):
    gain_db: int = Field(6, ge=-3, le=71)
    """Of both channels. The part takes whole dB."""
    sample_rate: Hertz = Field(30e6, ge=2.084e6, le=30.72e6)
    """Slower rates need a FIR filter to be loaded, and faster ones do not carry two channels."""
    samples: int = Field(1024, ge=256, le=2**18)
    search: tuple[Hertz, Hertz] | None = None
    """Where a free-running source may lie. None is the Phaser's band, or else as far as one capture sees."""
    transmit_db: float | None = Field(None, ge=-88, le=0, multiple_of=0.25)
    """The gain of the Pluto's second transmitter, if that is the source."""
    tx_switch: Literal[0, 1] = 0
    """The level of the Phaser's TX_SW pin, which chooses one of its two output sockets."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.search and self.transmit_db is not None:
            raise ValueError("search is for a free-running source, and transmit_db for the Pluto's own; remove one")
        if self.search and self.search[0] >= self.search[1]:
            raise ValueError("give search as [lowest, highest]")
        return self
