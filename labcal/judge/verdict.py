"""From limits to a verdict on the unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from labcal.core.units import format_hertz
from labcal.judge.limits import RULES, LimitResult, Need, apply_limit
from labcal.judge.measures import Evidence

__all__ = ["Outcome", "Verdict", "failure_message", "verdict_on"]


class Outcome(StrEnum):
    PASS = "pass"
    """Within its limits, or calibrated with none; the record's `judged` says which."""
    FAIL = "fail"
    ERROR = "error"
    """The bench failed, or could not settle a limit. It says nothing against the unit."""
    ABORTED = "aborted"

    @property
    def exit_code(self) -> int:
        """A signal's own code replaces that of ABORTED."""
        return {Outcome.PASS: 0, Outcome.FAIL: 1, Outcome.ERROR: 3, Outcome.ABORTED: 130}[self]


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    message: str | None = None
    limits: tuple[LimitResult, ...] = ()


def failure_message(limits: Sequence[LimitResult]) -> str:
    several = len({each.frequency_hz for each in limits}) > 1
    failures = (
        f"{each.name} is {each.value:.3g}, limit {each.limit:g}"
        + (f", at {format_hertz(each.frequency_hz)}" if several else "")
        + ("" if each.element is None else f" (element {each.element})")
        for each in limits
        if each.failed
    )
    return f"The unit failed: {'; '.join(failures)}."


def verdict_on(evidence: Evidence, limits: Mapping[str, float], frequency_hz: float) -> Verdict:
    """One limit failed beyond doubt is a failure, whatever else is uncertain. A pass needs every limit settled."""
    results = {name: apply_limit(name, limit, evidence, frequency_hz) for name, limit in limits.items()}
    applied, check = tuple(filter(None, results.values())), evidence.verification
    if any(each.failed for each in applied):
        return Verdict(Outcome.FAIL, failure_message(applied), applied)
    judged_by_a_limit = any(Need.VERIFY in RULES[name].needs for name in limits)
    if check and (check.outcome == "error" or (check.outcome == "fail" and not judged_by_a_limit)):
        return Verdict(Outcome.ERROR, check.message, applied)
    for name, result in sorted(results.items(), key=lambda item: Need.EVERY_STATE not in RULES[item[0]].needs):
        if result is None or not result.judged:
            return Verdict(Outcome.ERROR, f"The unit cannot be judged. {_why_not(name, result, evidence)}", applied)
    return Verdict(Outcome.PASS, None, applied)


def _why_not(name: str, result: LimitResult | None, evidence: Evidence) -> str:
    needs = RULES[name].needs
    if evidence.is_unsteady:
        return "Repeats of one setting differ widely. Check the source, the connectors and the probe's mount."
    if evidence.doubts:
        return evidence.doubts[0]
    if result is None:
        return f"{name} needs {needs[0].value}, and a result from it, which this run lacks. Test the unit again."
    if Need.EVERY_STATE in needs and not evidence.every_state:
        return f"{name} needs {Need.EVERY_STATE.value}, which these are not. Use the paper plan, or a larger budget."
    return f"{name} is {result.figures}, too near its limit of {result.limit:g} to tell. Average more, and test again."
