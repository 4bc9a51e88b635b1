"""The error model's settings: a simulation file, or a bench file's [simulation] table."""

from typing import Literal, Self

from pydantic import Field, model_validator

from labcal.core.size import MAX_GAIN_CODES, check_size
from labcal.files.schema import FilePath, Hertz, Seconds, Section, later_key

__all__ = ["ElementFault", "Simulation"]


class ElementFault(Section):
    kind: Literal["dead", "weak", "stuck", "stuck_bit", "stuck_gain", "stuck_gain_bit"]
    element: int = Field(ge=0)
    loss_db: float = Field(12, ge=0)
    code: int = Field(0, ge=0)
    bit: int = Field(0, ge=0, le=9)
    level: Literal[0, 1] = 0

    @property
    def of_gain_control(self) -> bool:
        """If so, `code` and `bit` are those of the gain code in use."""
        return self.kind in ("stuck_gain", "stuck_gain_bit")


class Simulation(Section):
    """The defaults are the paper's model at 30 dB SNR."""

    format_version: Literal[1] = 1
    seed: int = Field(0, ge=0)
    elements: int | None = Field(None, ge=2, le=4096)
    codes: int | None = Field(None, ge=4, le=1024)
    phase_sense: Literal[1, -1] | None = None
    span_deg: float | None = later_key(None, ge=90, le=720)
    """What all the codes span, so that each turns the phase by this over their number. None is the chip's own."""

    gain_error_db: float = Field(1.5, ge=0, le=40)
    phase_error_deg: float = Field(10, ge=0, le=180)
    offset_deg: float = Field(180, ge=0, le=180)
    shared: float = Field(0, ge=0, le=1)
    design_seed: int | None = Field(None, ge=0)
    faults: tuple[ElementFault, ...] = ()
    table: FilePath | None = None
    table_frequency: Hertz | None = None

    level_dbm: float = Field(-20, ge=-200, le=60)
    snr_db: float = Field(30, ge=-100, allow_inf_nan=True)
    relative_noise: float = Field(0, ge=0, le=1)
    detector_noise_dbm: float | None = Field(None, le=60)
    isolation_db: float | None = Field(None, ge=0)
    coupling_db: float | None = Field(None, le=0)
    drift_db: float = Field(0, ge=-20, le=20)
    drift_readings: float | None = Field(None, gt=0)
    compression_dbm: float | None = Field(None, ge=-200, le=100)
    glitch_rate: float = Field(0, ge=0, le=1)
    fault_rate: float = Field(0, ge=0, le=1)
    glitch_db: float = Field(3, ge=0, le=60)
    pair_coupling_db: float | None = later_key(None, le=0)
    droop_db: float = later_key(0.0, ge=0, le=3)
    wander_deg: float = later_key(0.0, ge=0, le=180)
    wander_readings: float | None = later_key(None, gt=0)
    heating_deg: float = later_key(0.0, ge=-180, le=180)
    heating_readings: float = later_key(15.0, gt=0)
    meter_slope: float = later_key(0.0, ge=-0.5, le=0.5)
    meter_memory: float = later_key(0.0, ge=0, lt=1)
    settling: Seconds = later_key(1e-6)
    lag_readings: int = later_key(0, ge=0, le=100)
    reference_error_ppm: float = later_key(0.0, ge=-1000, le=1000)
    source_offset_mhz: float | None = later_key(None, ge=-1000, le=1000)
    """Of a free-running source from the bench's frequency. None draws it from the seed."""
    source_drift_khz: float = later_key(0.5, ge=-1e4, le=1e4)
    """Of that source, from one capture to the next."""
    channel_jump_deg: float = later_key(0.0, ge=-180, le=180)
    """Of the phase between a Pluto's channels, at each retune, change of gain and restart."""
    delay_spread: Seconds = later_key(20e-12)
    band_ripple_db: float = later_key(0.5, ge=0, le=40)
    band_error_deg: float = later_key(3.0, ge=0, le=180)
    smooth_error_db: float = later_key(0.0, ge=0, le=20)
    smooth_error_deg: float = later_key(0.0, ge=0, le=90)

    gain_codes: int | None = later_key(None, ge=1, le=MAX_GAIN_CODES)
    gain_curve: Literal["db", "linear", "stepped", "adar1000"] | None = later_key(None)
    """None is the chip's own if it is a known one, and otherwise "db"."""
    gain_range_db: float | None = later_key(None, gt=0, le=100)
    """None is the chip's own if it is a known one, and otherwise 32."""
    gain_phase_deg: float = later_key(20.0, ge=-360, le=360)
    gain_cross_deg: float = later_key(1.0, ge=0, le=45)
    gain_spread: float = later_key(0.02, ge=0, le=0.5)
    attenuator_phase_deg: float = later_key(6.0, ge=0, le=180)
    attenuator_error_db: float = later_key(0.3, ge=0, le=10)
    attenuator_spread_db: float = later_key(0.1, ge=0, le=10)
    gain_code_error_db: float = later_key(0.0, ge=0, le=10)
    gain_code_error_deg: float = later_key(0.0, ge=0, le=180)

    centre_frequency: Hertz | None = Field(None, exclude=True)
    """Where the array has its nominal table. None makes it the same at every frequency. The record has it apart from
    the other keys, where the first release does not look."""

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        check_size(self.elements or 4, self.codes or 8)
        if self.span_deg and self.table:
            raise ValueError("a measured table has a span of its own. Remove span_deg or table")
        return self
