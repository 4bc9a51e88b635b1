"""A calibration against its limits, each with a value, an uncertainty and a margin."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from labcal.beams.coverage import coverage_db
from labcal.beams.geometry import Geometry
from labcal.core.arrays import Ints
from labcal.core.calibration import Calibration
from labcal.core.errors import BenchError
from labcal.runner.sequence_file import Sequence

__all__ = ["judge", "verdict"]

_DRAWS = 40
_TOO_UNSURE = 0.25
"""Of a limit: with more uncertainty than this, a value near it says nothing about the unit."""


def _golden(cal: Calibration, golden: Calibration | None) -> tuple[float, float]:
    """Rms over states, with the common level and phase removed."""
    assert golden is not None
    both = cal.live & golden.live
    ratio = cal.response[both] / golden.response[both]
    return float(np.std(20 * np.log10(abs(ratio)))), float(
        np.sqrt(np.mean(np.angle(ratio / (ratio / abs(ratio)).sum(), deg=True) ** 2))
    )


def judge(
    cal: Calibration,
    sequence: Sequence,
    *,
    golden: Calibration | None,
    beams: tuple[Ints, Geometry] | None,
    verification: dict[str, Any] | None,
) -> list[dict[str, Any]]:
    """Uncertainties come from tables drawn within the error bars: the draws' spread, and the bias that noise adds."""

    def eirp(table: Calibration, percentile: float) -> float:
        assert beams is not None
        return float(np.percentile(coverage_db(table.response, *beams), percentile)) + 30

    measures: dict[str, Callable[[Calibration], Any]] = {
        "gain_spread_db": lambda c: np.ptp(c.gain_db[c.live].mean(axis=1)),
        "gain_ripple_db": lambda c: np.ptp(c.gain_db[c.live], axis=1).max(),
        "rms_phase_error_deg": lambda c: np.sqrt((c.phase_error_deg[c.live] ** 2).mean(axis=1)).max(),
        "dead_elements": lambda c: (~c.live).sum(),
        "stuck_elements": lambda c: len({finding.element for finding in c.findings if finding.kind == "stuck"}),
        "peak_eirp_dbm": lambda c: eirp(c, 100),
        "percentile_eirp_dbm": lambda c: eirp(c, sequence.codebook.percentile if sequence.codebook else 50),
        "golden_gain_db": lambda c: _golden(c, golden)[0],
        "golden_phase_deg": lambda c: _golden(c, golden)[1],
    }
    gain, phase = (
        np.random.default_rng(0).normal(size=(2, _DRAWS, *cal.response.shape)) if sequence.limits.given else ((), ())
    )
    wobbles = (
        g * cal.gain_sigma_db / 8.686 + 1j * p * np.radians(cal.relative_phase_sigma_deg)
        for g, p in zip(gain, phase, strict=True)
    )
    draws = [replace(cal, response=cal.response * np.exp(wobble)) for wobble in wobbles]
    judged = []
    for name, limit in sequence.limits.given.items():
        if name == "max_verify_error_db" and verification:
            value, uncertainty = (
                verification["rms_error_db"],
                verification["rms_error_db"] / len(verification["readings"]) ** 0.5,
            )
        else:
            value = float(measures[name[4:]](cal))
            uncertainty = float(np.sqrt(np.mean([(measures[name[4:]](draw) - value) ** 2 for draw in draws])))
        if name == "max_gain_spread_db" and not cal.live.all():  # the weakest is at least as far down as it seems
            value = float(np.ptp(cal.gain_db.mean(axis=1)))
        if not np.isfinite([value, uncertainty]).all():
            raise BenchError(f"limits.{name} could not be evaluated. Check the golden run and the findings.")
        margin = limit - value if name.startswith("max") else value - limit
        entry = {"name": name, "limit": limit, "value": value, "uncertainty": uncertainty, "margin": margin}
        judged.append(entry | {"passed": margin >= 0, "marginal": abs(margin) < uncertainty})
    return judged


def verdict(
    cal: Calibration, limits: list[dict[str, Any]], verification: dict[str, Any] | None
) -> tuple[str, str | None]:
    """The outcome and why. Doubt about the bench comes before any word on the unit."""
    if verification and verification["outcome"] == "error":
        return "error", verification["message"]
    doubts = [finding.message for finding in cal.findings if finding.kind in ("noise", "misfit") and limits]
    for each in limits:
        scale = 4.0 if "eirp" in each["name"] else each["limit"]
        if each["uncertainty"] > _TOO_UNSURE * scale and abs(each["margin"]) < 3 * each["uncertainty"]:
            doubts.append(
                f"{each['name']} is uncertain by {each['uncertainty']:.2g}. Average more, or raise the budget."
            )
    if doubts:
        return "error", f"The unit cannot be judged. {doubts[0]}"
    if failed := [
        f"{each['name']} is {each['value']:.3g}, limit {each['limit']:g}" for each in limits if not each["passed"]
    ]:
        return "fail", f"The unit failed: {'; '.join(failed)}."
    if verification and verification["outcome"] == "fail" and not any("verify" in each["name"] for each in limits):
        return "error", verification["message"]
    return "pass", None
