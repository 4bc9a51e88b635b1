"""Rough benches: each effect alone and all at once, against the table in use."""

from typing import Any

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.numeric import Complexes, Floats, decibels
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.world import World
from labcal.runner.api import calibrate
from labcal.studies.trials import Trial

__all__ = ["CASES", "EFFECTS", "METRICS", "error_figures", "errors_of", "rough_trial", "share_of_arrays"]

_ALONE: dict[str, dict[str, float]] = {
    "droop": {"droop_db": 0.1},
    "coupling": {"pair_coupling_db": -25},
    "slope": {"meter_slope": 0.03},
    "compression": {"compression_dbm": -8.4},  # 0.3 dB for two elements in phase
    "wander": {"wander_deg": 3},
    "heating": {"heating_deg": 4},
    "memory": {"meter_memory": 0.03},
}
_HALVED = {"droop_db": 0.05, "pair_coupling_db": -31, "meter_slope": 0.015, "compression_dbm": -5.3}
_HALVED |= {"wander_deg": 1.5, "heating_deg": 2, "meter_memory": 0.015}
EFFECTS = {"clean": {}, **_ALONE, "all": _HALVED}
"""Keys of the simulation. Where all come at once, each has half its size."""

CASES: list[dict[str, Any]] = [
    {"array": array, "snr_db": snr_db, "effect": effect}
    for array, snr_db, effects in (
        ("8 x 8", 45, EFFECTS),
        ("8 x 8", 30, EFFECTS),
        ("4 x 8", 45, EFFECTS),
        ("16 x 64", 45, EFFECTS),
        ("64 x 64", 30, ("clean", "all")),
    )
    for effect in effects
]
METRICS = ("phase_rms_deg", "gain_rms_db", "phase_held", "gain_held", "readings", "with_findings", "with_misfit")
_SMALL, _SHARE_WHEN_LARGE = ("4 x 8", "8 x 8"), 1 / 20
"""Of the arrays. A large one is slow, and its many states give as good a figure from fewer."""
_MOST_STATES_FOR_OPTIMAL = 16 * 64
_NINETY_FIVE = 1.96


def share_of_arrays(case: dict[str, Any]) -> float:
    return 1 if case["array"] in _SMALL else _SHARE_WHEN_LARGE


def errors_of(cal: Calibration, truth: Complexes) -> tuple[Floats, Floats]:
    """Of the live elements' phases in degrees and gains in dB, with what they all share removed.

    `truth` has the shape of `response`, or of `response_by_gain`. Gain codes count within the working range.
    """
    ratio = (
        cal.in_working_range(cal.response_by_gain)[cal.live]
        / cal.in_working_range(truth.reshape(cal.response_by_gain.shape))[cal.live]
    )
    turns, gain_db = ratio / np.abs(ratio), decibels(ratio)
    return np.asarray(np.angle(turns / turns.mean(), deg=True)), gain_db - gain_db.mean()


def error_figures(cal: Calibration, truth: Complexes) -> Floats:
    """Those that METRICS names."""
    errors, kinds = np.abs(errors_of(cal, truth)), {finding.kind for finding in cal.findings}
    sigmas = [
        cal.in_working_range(each)[cal.live]
        for each in (cal.by_gain.relative_phase_sigma_deg, cal.by_gain.gain_sigma_db)
    ]
    held, rms = errors < _NINETY_FIVE * np.array(sigmas), np.sqrt(np.mean(errors**2, axis=(1, 2)))
    return np.array([*rms, *held.mean(axis=(1, 2)), len(cal.readings), bool(kinds), "misfit" in kinds])


def rough_trial(seed: int, array: str, snr_db: float, effect: str) -> Trial:
    """Both plans with guards. The optimal one has the paper's count as its budget."""
    elements, codes = map(int, array.split("x"))
    keys = {"seed": seed, "elements": elements, "codes": codes, "snr_db": snr_db, **EFFECTS[effect]}

    def figures(plan: str) -> Floats:
        world = World(Simulation.model_validate(keys))
        return error_figures(calibrate(world, world, plan), world.in_use)

    plans = ("paper", "optimal") if elements * codes <= _MOST_STATES_FOR_OPTIMAL else ("paper",)
    return {plan: figures(plan) for plan in plans}
