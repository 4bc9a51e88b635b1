"""The record of a run. run.json is a Setup, and result.json a Record.

`python -m labcal.records.record` prints the JSON schema, which is kept beside this file as result.schema.json.
"""

import platform
import uuid
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    SerializerFunctionWrapHandler,
    field_serializer,
    model_validator,
)

from labcal.beams.correction import Correction
from labcal.core.accuracy import Accuracy
from labcal.core.calibration import Calibration, Finding, KeptTerms
from labcal.core.choices import LevelUnit
from labcal.core.errors import InputError
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.core.size import MAX_CODES, MAX_ELEMENTS, MAX_GAIN_CODES
from labcal.core.version import VERSION
from labcal.judge.limits import LimitResult
from labcal.judge.verdict import Outcome, Verdict
from labcal.judge.yields import RunSummary
from labcal.records.writing import to_json

__all__ = [
    "FORMAT_VERSION",
    "Coverage",
    "Golden",
    "Noise",
    "Record",
    "Resume",
    "Settings",
    "Setup",
    "label",
    "limits_of_the_first_release",
    "new_id",
    "now",
]

FORMAT_VERSION = 2
"""The newest, of the folder as a whole. A run with gain codes has it, since the first release would misread that run.

Any other stays at 1: its keys that the first release lacks are ones that it can safely ignore.
"""

_LONGEST_LABEL = 200

Snapshot = dict[str, JsonValue]


def _if_known(default: Any = None) -> Any:
    """A key that is left out of the file while it has nothing to say."""
    return Field(default, exclude_if=lambda value: value == default)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def new_id() -> str:
    return uuid.uuid4().hex


def label(what: str, text: str | None) -> str | None:
    """A serial number or a name as it is recorded. Spaces and a scanner's line ending are no part of it."""
    if text is None:
        return None
    if not (isinstance(text, str) and text.strip().isprintable() and 0 < len(text.strip()) <= _LONGEST_LABEL):
        raise InputError(f"the {what} must be 1 to 200 printable characters, not {text!r:.60}. Enter it again.")
    return text.strip()


@cache
def _versions() -> dict[str, str]:
    versions = {"labcal": VERSION, "python": platform.python_version()}
    for package in ("numpy", "scipy", "pyvisa", "pyvisa-py", "pyserial"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def limits_of_the_first_release(limits: list[Any], outcome: object) -> list[Any]:
    """It marked limits as passed or failed even in a run that gave no verdict. Later ones come back unchanged."""
    if outcome in ("pass", "fail"):
        return limits
    old = {"judged": False, "passed": False}
    return [each | old if isinstance(each, dict) and "judged" not in each else each for each in limits]


class _Part(BaseModel):
    model_config = ConfigDict(defer_build=True, use_attribute_docstrings=True, allow_inf_nan=False)


class Settings(_Part):
    method: Method
    sequence: Snapshot | None = _if_known()
    bench: Snapshot | None = _if_known()
    """The last one that was used. Any earlier ones are under `resumes`."""

    @field_serializer("method", mode="wrap")
    def _as_in_format_1(self, method: Method, keys_of: SerializerFunctionWrapHandler) -> dict[str, JsonValue]:
        return {key: value for key, value in keys_of(method).items() if key != "gains" or method.gains}


class Resume(_Part):
    time: str
    unit_checked: bool
    """False if too little had been read to tell one unit from another."""
    earlier_bench: Snapshot | None = _if_known()
    """The bench until then, if it was replaced."""


class Golden(_Part):
    """The run whose table is copied to golden.csv."""

    id: str
    dut: str | None
    simulated: bool
    mean_level_dbm: float
    findings: tuple[Finding, ...]
    has_gain_table: bool = _if_known(False)
    """Whether golden-gains.csv has its gain codes. It does if both runs calibrate them."""


class Setup(_Part):
    """What is known before the first reading."""

    format_version: Literal[1, 2]
    id: str
    simulated: bool
    started: str
    elements: int = Field(ge=1, le=MAX_ELEMENTS)
    codes: int = Field(ge=1, le=MAX_CODES)
    gain_codes: Annotated[int, Field(ge=1, le=MAX_GAIN_CODES)] = _if_known(1)
    """Those that were calibrated. The key is there in format 2 only."""
    gain_wiring: str | None = _if_known()
    """A fingerprint of what each of them wrote to the chips."""
    phase_sense: Literal[1, -1]
    span_deg: Annotated[float, Field(gt=0)] = _if_known(360.0)
    """What the codes nominally span, if they are delays. Phase errors are given against a ramp of this span."""
    frequency_hz: float | None = None
    """Null for a unit with several, and for a user's own data that gives none."""
    tone_hz: float | None = _if_known()
    """Where a free-running source was found. `frequency_hz` is then only what the bench file expected."""
    settings: Settings
    instruments: dict[str, dict[str, str]]
    versions: dict[str, str]
    dry_run: bool = False
    dut: str | None = None
    station: str | None = _if_known()
    operator: str | None = None
    sequence_name: str | None = _if_known()
    database: str | None = _if_known()
    """Where the run is indexed, without any password."""
    golden: Golden | None = _if_known()
    resumes: tuple[Resume, ...] = _if_known(())
    part_of: str | None = _if_known()
    """The id of the unit's run, if this is one of its frequencies."""
    solved_from: str | None = _if_known()
    label: str | None = _if_known()
    """What sets it apart from the other tables of a file that was split."""
    assumed: tuple[str, ...] = _if_known(())
    """What was taken for granted about a user's own file."""
    imported: bool = _if_known(False)
    """True if the table was given as gain and phase. It has no readings, and only the error bars it came with."""
    level_unit: LevelUnit = _if_known("dBm")
    """Of `mean_level_dbm`. The others are relative, for an SDR or a user's own data."""
    mock_centre_hz: float | None = _if_known()
    """Where a dry run's array has its nominal table, if it was measured elsewhere."""

    @classmethod
    def new(cls, size: Size, settings: Settings, *, simulated: bool) -> "Setup":
        return Setup(
            format_version=2 if size.gain_codes > 1 else 1,
            id=new_id(),
            simulated=simulated,
            started=now(),
            elements=size.elements,
            codes=size.codes,
            gain_codes=size.gain_codes,
            phase_sense=1 if size.phase_sense > 0 else -1,
            settings=settings,
            instruments={},
            versions=_versions(),
        )

    @property
    def size(self) -> Size:
        return Size(self.elements, self.codes, self.phase_sense, gain_codes=self.gain_codes)

    def labelled(self, cal: Calibration) -> Calibration:
        """With what the readings alone cannot say of it."""
        frequency_hz = self.tone_hz or self.frequency_hz
        cal = replace(cal, span_deg=self.span_deg)
        return replace(cal, frequency_hz=frequency_hz, level_unit=self.level_unit, simulated=self.simulated)

    @property
    def is_one_unit(self) -> bool:
        """False if it was resumed when nothing could show that the unit was still the same."""
        return all(resume.unit_checked for resume in self.resumes)

    @property
    def planned_hz(self) -> list[float]:
        """The frequencies that its sequence lists."""
        listed = (self.settings.sequence or {}).get("frequencies")
        return [each for each in listed if isinstance(each, int | float)] if isinstance(listed, list) else []

    @model_validator(mode="after")
    def _gain_codes_as_its_method_says(self) -> Self:
        if not (self.format_version == 2) == (self.gain_codes > 1) == self.settings.method.gains:
            raise ValueError("format_version 2, gain_codes and the method's gains go together")
        return self

    @model_validator(mode="after")
    def _frequency_from_the_bench(self) -> Self:
        """The first release has it there alone."""
        tone_hz = (self.settings.bench or {}).get("frequency")
        several = len(self.planned_hz) > 1 and not (self.part_of or self.solved_from)
        if "frequency_hz" not in self.model_fields_set and isinstance(tone_hz, int | float) and not several:
            self.frequency_hz = float(tone_hz)
        return self


class Uncertainty(_Part):
    median_phase_deg: float
    worst_phase_deg: float
    rms_relative_phase_deg: float
    median_gain_db: float
    worst_gain_db: float


class Noise(_Part):
    snr_db: float
    field_w: float
    relative: float
    detector_w: float
    leakage_sqrt_w: tuple[float, float]
    leakage_sigma_sqrt_w: float
    readings_left_out: int
    level_sigma_db: float = 0


class Coverage(_Part):
    """Percentiles over the sphere (p5, p50, ...) and the peak, with the ideal and the calibrated codewords."""

    unit: str
    before: dict[str, float]
    after: dict[str, float]


class Record(Setup):
    """How the run ended."""

    model_config = ConfigDict(title="labcal result.json, format versions 1 and 2")

    outcome: Outcome
    exit_code: int
    judged: bool = False
    """True only if limits decided the outcome. A pass without it means calibrated, not judged."""
    complete: bool = False
    """True if a resume would have nothing left to do."""
    message: str | None = _if_known()
    finished: str
    readings: int
    retries: int
    findings: tuple[Finding, ...]
    limits: tuple[LimitResult, ...]
    picks: dict[str, str] | None = _if_known()
    mean_level_dbm: float | None = _if_known()
    """Of one element. This key and the next three are there if the folder has a table, as far as it has them."""
    inferred_states: int | None = _if_known()
    uncertainty: Uncertainty | None = _if_known()
    noise: Noise | None = _if_known()
    bench_terms: KeptTerms | None = _if_known()
    """What `verify` predicts through, on a rough bench."""
    correction: Correction | None = _if_known()
    """The rms errors before and after a look-up table, for a run with gain codes or with a limit on them."""
    verification: int | None = _if_known()
    """N of the verify-N.json that the outcome rests on."""
    coverage: Coverage | None = _if_known()
    parts: tuple[str, ...] | None = _if_known()
    """The folders of its frequencies, if there are several, or of the tables of a file that was split."""
    against_truth: Accuracy | None = _if_known()
    """Of a dry run. With gain codes, it is over the working range."""
    estimated_real_seconds: float | None = _if_known()

    @model_validator(mode="before")
    @classmethod
    def _from_the_first_release(cls, data: Any) -> Any:
        """It lacks `judged` and `complete`."""
        if not isinstance(data, dict) or "judged" in data or not isinstance(limits := data.get("limits"), list):
            return data
        ended, limits = (
            data.get("outcome") in ("pass", "fail"),
            limits_of_the_first_release(limits, data.get("outcome")),
        )
        return data | {"judged": ended and bool(limits), "complete": ended, "limits": limits}

    @classmethod
    def begun(cls, setup: Setup) -> "Record":
        """As it stands if nothing more is ever written."""
        return cls(
            **{key: getattr(setup, key) for key in Setup.model_fields},
            outcome=Outcome.ABORTED,
            exit_code=Outcome.ABORTED.exit_code,
            judged=False,
            message="The run has not ended, or was killed.",
            finished=setup.started,
            readings=0,
            retries=0,
            findings=(),
            limits=(),
        )

    def add_table(self, cal: Calibration) -> None:
        live, bench = cal.live, cal.diagnostics
        self.findings += cal.findings
        self.picks = {name: str(state) for name, state in cal.picks.items()}
        self.mean_level_dbm, self.inferred_states = cal.level_dbm, int(cal.inferred[live].sum())
        if cal.has_error_bars:
            self.uncertainty = Uncertainty(
                median_phase_deg=float(np.median(cal.phase_sigma_deg[live])),
                worst_phase_deg=float(cal.phase_sigma_deg[live].max()),
                rms_relative_phase_deg=float(np.sqrt(np.mean(cal.relative_phase_sigma_deg[live] ** 2))),
                median_gain_db=float(np.median(cal.gain_sigma_db[live])),
                worst_gain_db=float(cal.gain_sigma_db[live].max()),
            )
        if bench is None:
            return
        self.bench_terms = bench.terms
        self.noise = Noise(
            snr_db=bench.snr_db,
            field_w=bench.field_noise_w,
            relative=bench.relative_noise,
            detector_w=bench.detector_noise_w,
            leakage_sqrt_w=(bench.leakage.real, bench.leakage.imag),
            leakage_sigma_sqrt_w=bench.leakage_sigma,
            readings_left_out=int((~bench.used).sum()),
            level_sigma_db=bench.level_sigma_db,
        )

    def end(self, outcome: Outcome, message: str | None, exit_code: int | None = None) -> None:
        """The one place where an outcome is set, so that its exit code and `judged` always agree with it."""
        self.outcome, self.message = outcome, message
        self.exit_code = outcome.exit_code if exit_code is None else exit_code
        self.judged = outcome in (Outcome.PASS, Outcome.FAIL) and bool(self.limits)

    def add_verdict(self, verdict: Verdict) -> None:
        self.limits = verdict.limits
        self.end(verdict.outcome, verdict.message)

    @property
    def headline(self) -> str:
        """The outcome for people. A unit that was not judged is never called a PASS."""
        if self.outcome is not Outcome.PASS:
            return self.outcome.upper()
        if not self.judged:
            return "calibrated, not judged"
        return "PASS" if self.is_one_unit else "PASS, but the unit was not checked on resuming"

    @property
    def limits_the_level(self) -> bool:
        """If not, a unit that is low on every element can pass."""
        return any("level" in each.name or "eirp" in each.name for each in self.limits)

    @property
    def summary(self) -> RunSummary:
        return RunSummary(
            self.id,
            self.dut,
            self.station,
            self.operator,
            self.started,
            self.finished,
            self.outcome,
            self.simulated,
            self.limits,
            self.is_one_unit,
        )


if __name__ == "__main__":
    print(to_json({"$schema": "https://json-schema.org/draft/2020-12/schema", **Record.model_json_schema()}), end="")
