"""The result: every element's response at every code."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from labcal.core.choices import LevelUnit
from labcal.core.numeric import Bools, Complexes, Floats, decibels, ideal_ramp
from labcal.core.reading import Reading
from labcal.core.setting import State

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["WORKING_RANGE_DB", "ByGain", "Calibration", "Diagnostics", "Finding", "Forecast", "KeptTerm", "KeptTerms"]

WORKING_RANGE_DB = 20.0
"""Below full gain. It holds a 35 dB taper on elements that differ by some dB, so readings are spent on this range."""


@dataclass(frozen=True)
class Finding:
    """Something that the user should know about the unit or the bench."""

    kind: str
    element: int | None
    message: str


@dataclass(frozen=True)
class KeptTerm:
    """A term's values, in the order that its file in labcal/model/terms gives."""

    values: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...] = ()


@dataclass(frozen=True)
class KeptTerms:
    """What a rough bench was found to do, as far as that is needed to predict later readings."""

    unit_w: float
    """The power that the values count as 1."""
    terms: dict[str, KeptTerm]
    neighbours: tuple[tuple[int, int], ...] = ()
    most_on: int = 1
    """In any reading."""
    unsteady_own: float = 0
    """By how much wander and heating moved the elements against each other: rms, in radians and nepers together."""
    unsteady_shared: float = 0
    """By how many nepers they moved all together."""


class Forecast(NamedTuple):
    """What a table predicts for some settings, as amplitudes in sqrt(W)."""

    amplitude: Floats
    variance: Floats
    by_level: Floats
    """The amplitude's slope against the logarithm of the level."""
    shared: Floats | None = None
    """Settings x k: what k independent errors of the bench's terms, each of one sigma, do to all settings at once.
    `variance` includes them."""


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What the fit learnt about the bench. Arrays run over the readings."""

    snr_db: float
    field_noise_w: float
    relative_noise: float
    detector_noise_w: float
    leakage: complex
    """The field with everything off, in sqrt(W)."""
    leakage_sigma: float
    residual: Floats
    """In standard deviations."""
    used: Bools
    drift_db: Floats
    terms: KeptTerms | None = None
    level_sigma_db: float = 0
    """Of the mean level in use, which a rough bench's terms may leave less sure than any single gain."""


class ByGain(NamedTuple):
    """Tables of elements x gain codes x codes, which mean what those of a `Calibration` do."""

    response: Complexes
    gain_sigma_db: Floats
    phase_sigma_deg: Floats
    relative_phase_sigma_deg: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Tables of elements x codes, with the readings that they came from."""

    response: Complexes
    """Each state's part in a beam, in sqrt(W) at the meter: with all live elements on, at low power, at the end of the
    run. Phase is zero for the first live element at code 0."""
    gain_sigma_db: Floats
    phase_sigma_deg: Floats
    relative_phase_sigma_deg: Floats
    """With the phase common to all states removed; this is what matters to a beam."""
    live: Bools
    """One per element: false for a dead one."""
    inferred: Bools
    """True for a state whose value comes mostly from a model of the shifters, and not from its own readings."""
    readings: tuple[Reading, ...] = ()
    findings: tuple[Finding, ...] = ()
    phase_sense: int = 1
    picks: Mapping[str, State] = field(default_factory=dict)
    """The references that the plan chose, by the paper's names."""
    diagnostics: Diagnostics | None = None
    frequency_hz: float | None = None
    """This and the next two are known for a table that comes from a run folder."""
    level_unit: LevelUnit = "dBm"
    simulated: bool = False
    gain_table: ByGain | None = None
    """If gain codes were calibrated. The tables above are then those of its last gain code."""
    span_deg: float = 360.0
    """What the codes nominally span. It is another angle only for a profile whose codes are delays."""

    def __repr__(self) -> str:
        elements, codes = self.response.shape
        kinds = ", ".join(dict.fromkeys(finding.kind for finding in self.findings)) or "none"
        mark = "SIMULATED " if self.simulated else ""
        gains = f"{self.gain_codes} gain codes x " if self.gain_table else ""
        return f"<{mark}Calibration of {elements} elements x {gains}{codes} codes; findings: {kinds}>"

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Each element's gain, offset and errors, and those of every state. Give `plt.figure()` to get a window."""
        from labcal.report.notebook import plot

        return plot(self, figure)

    def _repr_html_(self) -> str:
        from labcal.report.notebook import summary

        return summary(self)

    @property
    def by_gain(self) -> ByGain:
        """With one gain code, if none were calibrated."""
        at_full_gain = self.response, self.gain_sigma_db, self.phase_sigma_deg, self.relative_phase_sigma_deg
        return self.gain_table or ByGain._make(each[:, None] for each in at_full_gain)

    @property
    def response_by_gain(self) -> Complexes:
        """Elements x gain codes x codes. `response` is its last gain code."""
        return self.by_gain.response

    @property
    def gain_codes(self) -> int:
        return int(self.response_by_gain.shape[1])

    @property
    def gain_curve_db(self) -> Floats:
        """Elements x gain codes: the mean over the phase codes, against the element's own at its last gain code."""
        mean_db = decibels(self.response_by_gain).mean(axis=2)
        return np.asarray(mean_db - mean_db[:, -1:])

    @property
    def working_gain_codes(self) -> Bools:
        """Those at which the typical element is within `WORKING_RANGE_DB` of its full gain."""
        return np.asarray(np.median(self.gain_curve_db[self.live], axis=0) >= -WORKING_RANGE_DB)

    @property
    def has_error_bars(self) -> bool:
        """False for a table of gain and phase that was imported without any. Its sigmas are all zero."""
        return self.diagnostics is not None or bool(self.gain_sigma_db.any() or self.phase_sigma_deg.any())

    @property
    def per_element(self) -> bool:
        """True for REV's table, whose codes are put on the ideal ramp."""
        return any(finding.kind == "per-element" for finding in self.findings)

    @property
    def mean_gain_db(self) -> float:
        """The mean over live elements, in dB against one watt at the meter."""
        return float(decibels(self.response[self.live]).mean())

    @property
    def level_dbm(self) -> float:
        """The same in dBm, or in `level_unit` if that is relative."""
        return self.mean_gain_db + 30

    @property
    def gain_db(self) -> Floats:
        """Relative to the array's mean."""
        return decibels(self.response) - self.mean_gain_db

    @property
    def _off_the_ramp(self) -> Complexes:
        """Each state's phase less its ideal one, as a unit phasor."""
        ramp = ideal_ramp(self.response.shape[1], self.phase_sense, self.span_deg)
        return np.asarray(np.exp(1j * np.angle(self.response)) / ramp)

    @property
    def phase_error_deg(self) -> Floats:
        """Against the ideal ramp, with each element's own offset removed."""
        turned = self._off_the_ramp
        return np.asarray(np.angle(turned * turned.sum(axis=1, keepdims=True).conj(), deg=True))

    @property
    def phase_deg(self) -> Floats:
        return np.asarray(np.angle(self.response, deg=True))

    @property
    def element_gain_db(self) -> Floats:
        """Each element's mean over its codes, relative to the array's mean."""
        return np.asarray(self.gain_db.mean(axis=1))

    @property
    def element_offset_deg(self) -> Floats:
        """The phase at which each element's ramp starts, from all of its codes, against the first live element's."""
        offsets = self._off_the_ramp.sum(axis=1)
        return np.asarray(np.angle(offsets * offsets[self.live.argmax()].conj(), deg=True))

    @property
    def element_rms_error_deg(self) -> Floats:
        """Of `phase_error_deg` over each element's codes."""
        return np.asarray(np.sqrt(np.mean(self.phase_error_deg**2, axis=1)))

    @property
    def element_ripple_db(self) -> Floats:
        """Each element's gain from peak to peak over its codes."""
        return np.asarray(np.ptp(self.gain_db, axis=1))

    def in_working_range(self, table: np.ndarray) -> np.ndarray:
        """From elements x gain codes x codes to a row for each element, with its strongest gain code first."""
        return table[:, np.flatnonzero(self.working_gain_codes)[::-1]].reshape(len(table), -1)
