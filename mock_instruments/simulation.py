"""The error model's settings: a simulation file, or a bench file's [simulation] table."""

from typing import Literal

from pydantic import Field

from labcal.core.schema import FilePath, Hertz, Section

__all__ = ["Simulation"]


class Simulation(Section):
    """The defaults are the paper's model at 30 dB SNR."""

    format_version: Literal[1] = 1
    seed: int = Field(0, ge=0)
    elements: int | None = Field(None, ge=2, le=4096)
    codes: int | None = Field(None, ge=4, le=1024)
    phase_sense: Literal[1, -1] | None = None

    gain_error_db: float = Field(1.5, ge=0, le=40)
    phase_error_deg: float = Field(10, ge=0, le=180)
    offset_deg: float = Field(180, ge=0, le=180)
    table: FilePath | None = None
    table_frequency: Hertz | None = None

    level_dbm: float = Field(-20, ge=-200, le=60)
    snr_db: float = Field(30, ge=-100, allow_inf_nan=True)
