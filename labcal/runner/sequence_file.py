"""The sequence file: what to do with each unit, and what it must meet."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, model_validator

from labcal.core.errors import InputError
from labcal.core.method import Method
from labcal.core.schema import FilePath, Hertz, Section, check_model, load_toml

__all__ = ["BeamsWanted", "Limits", "Sequence", "load_sequence"]


class BeamsWanted(Section):
    directions: tuple[float, ...] | tuple[tuple[float, float], ...] | None = None
    beams: int | None = Field(None, ge=1, le=256)
    percentile: float = Field(50, gt=0, lt=100)
    formats: tuple[Literal["csv", "json", "c", "registers", "mat", "npz", "touchstone"], ...] = ()

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if bool(self.directions) == bool(self.beams):
            raise ValueError("give either directions or beams")
        return self


class Limits(Section):
    max_gain_spread_db: NonNegativeFloat | None = None
    max_gain_ripple_db: NonNegativeFloat | None = None
    max_rms_phase_error_deg: NonNegativeFloat | None = None
    max_dead_elements: NonNegativeInt | None = None
    max_stuck_elements: NonNegativeInt | None = None
    max_verify_error_db: NonNegativeFloat | None = None
    min_peak_eirp_dbm: float | None = None
    max_peak_eirp_dbm: float | None = None
    min_percentile_eirp_dbm: float | None = None
    max_golden_gain_db: NonNegativeFloat | None = None
    max_golden_phase_deg: NonNegativeFloat | None = None

    @property
    def given(self) -> dict[str, float]:
        return self.model_dump(exclude_none=True)


class Sequence(Method):
    format_version: Literal[1] = 1
    frequencies: tuple[Hertz, ...] = Field((), max_length=200)
    verify: bool = False
    codebook: BeamsWanted | None = None
    golden: FilePath | None = None
    prior: tuple[FilePath, ...] = ()
    limits: Limits = Field(default_factory=Limits)

    @model_validator(mode="after")
    def _can_be_judged(self) -> Self:
        for name in self.limits.given:
            for word, lacking, cure in (
                ("verify", not self.verify, "verify = true"),
                ("eirp", not self.codebook, "a [codebook]"),
                ("golden", not self.golden, 'golden = "RUN FOLDER"'),
                ("ripple", self.plan == "rev", "a plan other than rev"),
                ("phase_error", self.plan == "rev", "a plan other than rev"),
                ("stuck", self.plan == "rev", "a plan other than rev"),
            ):
                if word in name and lacking:
                    raise ValueError(f"limits.{name} needs {cure}")
        if len(set(self.frequencies)) != len(self.frequencies):
            raise ValueError("a frequency is listed twice; remove one")
        return self

    @property
    def method(self) -> Method:
        return Method(**{key: getattr(self, key) for key in Method.model_fields})


def load_sequence(name: str | Path | None, choices: dict[str, Any] | None = None) -> Sequence:
    """A file, or a shipped sequence by name. `choices` override its keys."""
    if name is None:
        return check_model(Sequence, choices or {}, "the command line")
    import labcal.sequences

    path, shipped = Path(name), Path(labcal.sequences.__file__).with_name(f"{Path(name).name.lower()}.toml")
    path = shipped if str(name).isalpha() and shipped.is_file() and not path.is_file() else path
    if not (data := load_toml(path)):
        raise InputError(f"{path} is empty, so every unit would pass. Restore its plan and limits.")
    keys = {key: value for key, value in data.items() if key.lower() not in (choices or {})}
    return check_model(Sequence, keys | (choices or {}), path, path.parent)
