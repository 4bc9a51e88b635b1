"""The sequence file: what to do with each unit, and what it must meet."""

from dataclasses import fields
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, model_validator

from labcal.core.choices import SIDELOBES_DB, ExportFormat, PlanName, SolverName
from labcal.core.errors import InputError
from labcal.core.method import Method
from labcal.core.size import MAX_CODES
from labcal.files.schema import FilePath, Hertz, Section, check_model, later_key, load_toml

__all__ = ["BeamsWanted", "Limits", "SequenceFile", "load_sequence"]


class BeamsWanted(Section):
    directions: tuple[float, ...] | tuple[tuple[float, float], ...] | None = None
    beams: int | None = Field(None, ge=1, le=256)
    percentile: float = Field(50, gt=0, lt=100)
    formats: tuple[ExportFormat, ...] = ()
    level: bool = later_key(False)
    sidelobes_db: float | None = later_key(None, ge=SIDELOBES_DB[0], le=SIDELOBES_DB[1])
    lut_range_db: float | None = later_key(None, ge=0, le=60)
    lut_step_db: float | None = later_key(None, ge=0.05, le=60)
    lut_phases: int | None = later_key(None, ge=1, le=MAX_CODES)

    @property
    def has_beams(self) -> bool:
        """False if only formats that hold no beams are wanted."""
        return bool(self.directions or self.beams)

    @property
    def is_shaped(self) -> bool:
        """Whether the beams' amplitudes are to be chosen too."""
        return self.level or self.sidelobes_db is not None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if self.is_shaped and not self.has_beams:
            raise ValueError("a level or a taper is for beams, so give directions or beams; the lut is always level")
        needs_beams = not self.formats or not set(self.formats) <= {"lut", "phaser"}
        if (self.directions and self.beams) or (needs_beams and not self.has_beams):
            raise ValueError("give either directions or beams; only the lut and phaser formats need neither")
        if "lut" not in self.formats and (self.lut_range_db, self.lut_step_db, self.lut_phases) != (None, None, None):
            raise ValueError("the range, step and phases of a look-up table need the lut format; add it")
        return self


class Limits(Section):
    """The keys alone. `labcal.judge.limits.RULES` says what each one measures, and what that needs."""

    max_gain_spread_db: NonNegativeFloat | None = None
    max_gain_ripple_db: NonNegativeFloat | None = None
    max_rms_phase_error_deg: NonNegativeFloat | None = None
    max_dead_elements: NonNegativeInt | None = None
    max_stuck_elements: NonNegativeInt | None = None
    min_level_dbm: float | None = None
    max_level_dbm: float | None = None
    max_verify_error_db: NonNegativeFloat | None = None
    min_peak_eirp_dbm: float | None = None
    max_peak_eirp_dbm: float | None = None
    min_percentile_eirp_dbm: float | None = None
    max_golden_gain_db: NonNegativeFloat | None = None
    max_golden_phase_deg: NonNegativeFloat | None = None
    max_golden_level_db: NonNegativeFloat | None = None
    min_gain_range_db: NonNegativeFloat | None = None
    max_corrected_gain_error_db: NonNegativeFloat | None = None
    max_corrected_phase_error_deg: NonNegativeFloat | None = None

    @property
    def given(self) -> dict[str, float]:
        return self.model_dump(exclude_none=True)


class SequenceFile(Section):
    plan: PlanName = "paper"
    solver: SolverName = "ml"
    guards: bool = True
    budget: int | None = Field(None, ge=1)
    target_phase_deg: float | None = Field(None, gt=0)
    max_on: int | None = Field(None, ge=2)
    ceiling_dbm: float | None = Field(None, le=300)
    gains: bool = later_key(False)
    format_version: Literal[1] = 1
    name: str | None = Field(None, max_length=255, exclude=True)
    """The record has it apart from the other keys, where the first release does not look."""
    frequencies: tuple[Hertz, ...] = Field((), max_length=200)
    verify: bool = False
    codebook: BeamsWanted | None = None
    golden: FilePath | None = None
    prior: tuple[FilePath, ...] = ()
    limits: Limits = Field(default_factory=Limits)

    @property
    def method(self) -> Method:
        return Method(**{each.name: getattr(self, each.name) for each in fields(Method)})


def load_sequence(name: str | Path | None, choices: dict[str, Any] | None = None) -> SequenceFile:
    """A file, or a shipped sequence by name. `choices` override its keys."""
    if name is None:
        return check_model(SequenceFile, choices or {}, "the command line")
    path, label = Path(name), Path(name).name
    shipped = Path(str(files("labcal.sequences") / f"{label.lower()}.toml"))
    if str(name).isalpha() and shipped.is_file() and not path.is_file():
        path, label = shipped, shipped.stem
    if not (data := load_toml(path)):
        raise InputError(f"{path} is empty, so no unit would be judged. Restore its plan and limits.")
    if any(key.lower() == "limits" and value == {} for key, value in data.items()):
        raise InputError(f"{path}: [limits] is empty, so no unit would be judged. Restore its keys, or remove it.")
    keys = {key: value for key, value in data.items() if key.lower() not in (choices or {})}
    sequence = check_model(SequenceFile, keys | (choices or {}), path, path.parent)
    return sequence.model_copy(update={"name": sequence.name or label})
