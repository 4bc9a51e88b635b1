"""The table of limits: what each one measures and needs, and when its value settles it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from labcal.core.units import UNIT_OF_SUFFIX
from labcal.judge.bounds import SURE, Bounds
from labcal.judge.measures import Evidence

__all__ = ["RULES", "LimitResult", "Need", "apply_limit", "needs_of"]

_TOO_UNSURE = 0.25
"""Of a limit. With more uncertainty than this, a value that is inside it but near it says nothing about the unit."""
_LEVEL_SCALE_DB = 4.0
"""Stands for the limit's size in that rule where the limit is a level, whose number is arbitrary."""
_MISFIT_DB, _MISFIT_DEG = 2.0, 8.0
"""Added to the uncertainty when the readings do not fit the model. Heavy compression or coupling shifts about this."""


class Need(Enum):
    """What a limit cannot be judged without."""

    EVERY_STATE = "readings that alone fix every state"
    VERIFY = "verify = true"
    CODEBOOK = "a [codebook] with beams"
    PATH_LOSS = "meter.path_loss_db in the bench file"
    GAINS = "gains = true"
    SINGLE_CODES = "readings of single codes"
    GOLDEN = 'golden = "RUN FOLDER"'


class Rule(NamedTuple):
    words: str
    """What it measures, for people."""
    measure: Callable[[Evidence], Bounds | None]
    """None if what it needs is not there."""
    misfit: float
    """What a misfit adds to its uncertainty."""
    needs: tuple[Need, ...] = ()
    is_floor: bool = False
    scale: float | None = None
    is_count: bool = False


_EIRP = (Need.CODEBOOK, Need.PATH_LOSS)
RULES: Mapping[str, Rule] = {
    "max_gain_spread_db": Rule("Gain spread between elements", Evidence.gain_spread_db, _MISFIT_DB),
    "max_gain_ripple_db": Rule(
        "Gain ripple of the worst element", Evidence.gain_ripple_db, _MISFIT_DB, (Need.EVERY_STATE,)
    ),
    "max_rms_phase_error_deg": Rule(
        "Rms phase error of the worst element", Evidence.rms_phase_error_deg, _MISFIT_DEG, (Need.EVERY_STATE,)
    ),
    "max_dead_elements": Rule("Dead elements", Evidence.dead_elements, 0, is_count=True),
    "max_stuck_elements": Rule("Stuck elements", Evidence.stuck_elements, 0, (Need.EVERY_STATE,), is_count=True),
    "min_level_dbm": Rule("Level of one element", Evidence.level_dbm, _MISFIT_DB, is_floor=True, scale=_LEVEL_SCALE_DB),
    "max_level_dbm": Rule("Level of one element", Evidence.level_dbm, _MISFIT_DB, scale=_LEVEL_SCALE_DB),
    "max_verify_error_db": Rule("Rms error on verifying", Evidence.verify_error_db, 0, (Need.VERIFY,)),
    "min_peak_eirp_dbm": Rule(
        "Peak EIRP", Evidence.peak_eirp_dbm, _MISFIT_DB, _EIRP, is_floor=True, scale=_LEVEL_SCALE_DB
    ),
    "max_peak_eirp_dbm": Rule("Peak EIRP", Evidence.peak_eirp_dbm, _MISFIT_DB, _EIRP, scale=_LEVEL_SCALE_DB),
    "min_percentile_eirp_dbm": Rule(
        "EIRP at the percentile", Evidence.percentile_eirp_dbm, _MISFIT_DB, _EIRP, is_floor=True, scale=_LEVEL_SCALE_DB
    ),
    "max_golden_gain_db": Rule(
        "Rms gain from the golden unit", Evidence.golden_gain_db, _MISFIT_DB, (Need.GOLDEN, Need.EVERY_STATE)
    ),
    "max_golden_phase_deg": Rule(
        "Rms phase from the golden unit", Evidence.golden_phase_deg, _MISFIT_DEG, (Need.GOLDEN, Need.EVERY_STATE)
    ),
    "max_golden_level_db": Rule("Level from the golden unit", Evidence.golden_level_db, _MISFIT_DB, (Need.GOLDEN,)),
    "min_gain_range_db": Rule(
        "Gain range of the worst element", Evidence.gain_range_db, _MISFIT_DB, (Need.GAINS,), is_floor=True
    ),
    "max_corrected_gain_error_db": Rule(
        "Rms gain error after correction", Evidence.corrected_gain_error_db, _MISFIT_DB, (Need.GAINS,)
    ),
    "max_corrected_phase_error_deg": Rule(
        "Rms phase error after correction", Evidence.corrected_phase_error_deg, _MISFIT_DEG, (Need.SINGLE_CODES,)
    ),
}


def needs_of(limits: Mapping[str, float]) -> dict[Need, str]:
    """Each thing that these limits need, and a limit that needs it."""
    return {need: name for name in reversed(list(limits)) for need in RULES[name].needs}


@dataclass(frozen=True)
class LimitResult:
    name: str
    frequency_hz: float
    limit: float
    value: float
    uncertainty: float
    """A standard uncertainty, on the side of the value where the limit is."""
    margin: float
    passed: bool
    marginal: bool
    judged: bool = True
    """False if the measurement settles it neither way. `passed` is then false too."""
    element: int | None = None
    """The one that gives the value, if one does."""

    @property
    def failed(self) -> bool:
        return self.judged and not self.passed

    @property
    def state(self) -> str:
        if not self.judged:
            return "not judged"
        return "FAILED" if self.failed else "ok, marginal" if self.marginal else "ok"

    @property
    def words(self) -> str:
        return RULES[self.name].words if self.name in RULES else self.name

    @property
    def unit(self) -> str:
        """As it follows a number."""
        return UNIT_OF_SUFFIX.get(self.name.rpartition("_")[2], "")

    @property
    def is_floor(self) -> bool:
        return self.name in RULES and RULES[self.name].is_floor

    @property
    def is_count(self) -> bool:
        return self.name in RULES and RULES[self.name].is_count

    @property
    def bound(self) -> str:
        """Such as "at most 6 dB"."""
        return f"at {'least' if self.is_floor else 'most'} {self.limit:g}{self.unit}"

    @property
    def figures(self) -> str:
        """A count has no uncertainty to show. If it is in doubt, it is not judged."""
        return f"{self.value:.3g}" + (f" +- {self.uncertainty:.2g}" if self.uncertainty and not self.is_count else "")


def _has_readings(rule: Rule, evidence: Evidence) -> bool:
    """A model's smoothing hides single states, and its error bars do not cover that."""
    return Need.EVERY_STATE not in rule.needs or evidence.every_state


def _can_fail(rule: Rule, evidence: Evidence, excess: float) -> bool:
    """Whether the bounds can be believed against the unit."""
    if evidence.is_unsteady:
        return rule.measure is Evidence.level_dbm and excess > evidence.jump_db
    if evidence.is_lost_in_noise:
        return rule.measure is Evidence.level_dbm  # which is most likely why
    if evidence.misfits and evidence.cal.per_element:
        return False  # under compression, REV can be off by any amount
    return rule.is_count or _has_readings(rule, evidence)  # an element that was found stuck is stuck


def apply_limit(name: str, limit: float, evidence: Evidence, frequency_hz: float) -> LimitResult | None:
    """It fails only beyond doubt. It passes if its value is inside, on a sound bench, and is known well enough."""
    rule = RULES[name]
    if (bounds := rule.measure(evidence)) is None:
        return None
    if evidence.misfits:
        bounds = bounds.widened(rule.misfit)
    margin = bounds.value - limit if rule.is_floor else limit - bounds.value
    uncertainty = (bounds.value - bounds.low if bounds.value > limit else bounds.high - bounds.value) / SURE
    failed = margin < -SURE * uncertainty and _can_fail(rule, evidence, -margin)
    most_uncertainty = 0 if rule.is_count else _TOO_UNSURE * (rule.scale or limit)
    known = margin >= SURE * uncertainty or uncertainty <= most_uncertainty
    passed = margin >= 0 and known and _has_readings(rule, evidence) and not evidence.doubts
    marginal = abs(margin) < uncertainty
    return LimitResult(
        name, frequency_hz, limit, bounds.value, uncertainty, margin, passed, marginal, passed or failed, bounds.element
    )
