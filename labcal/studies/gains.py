"""Gain codes: the table's error, a taper's true sidelobes, and what a look-up table leaves."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from labcal.beams.codebook import design_codebook
from labcal.beams.correction import lookup_table, true_errors
from labcal.beams.geometry import unit_vectors
from labcal.bench.mock_array import mock_world
from labcal.bench.stand_in import bench_for
from labcal.core.calibration import Calibration
from labcal.core.numeric import Complexes, Floats
from labcal.files.sequence import SequenceFile
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.world import World
from labcal.runner.api import calibrate
from labcal.runner.station import Station
from labcal.studies.rough import EFFECTS, METRICS, error_figures
from labcal.studies.trials import Trial

__all__ = ["CASES", "CHIP", "gain_trial", "share_of_arrays", "summary"]

CHIP = {"codes": 64, "gain_codes": 32, "gain_curve": "linear", "shared": 0.99, "gain_error_db": 1, "phase_error_deg": 5}
"""It stands in where no measured table is given: channels that are much alike, whose gain is linear in the code."""
_ADAR1000 = {"elements": 8, "codes": 128, "gain_codes": 256, "snr_db": 45}
_SMOOTH = {"smooth_error_db": 0.8, "smooth_error_deg": 8, "gain_error_db": 0.1, "phase_error_deg": 1}
_JAGGED = {"gain_error_db": 0.8, "phase_error_deg": 8}
_ARRAYS: dict[str, tuple[int, dict[str, Any]]] = {
    "16 elements": (600, {"elements": 16}),
    "4 elements": (300, {"elements": 4}),
    "16 elements, rough bench": (600, {"elements": 16, **EFFECTS["all"]}),
    "16 elements, stepped attenuator": (600, {"elements": 16, **CHIP, "gain_curve": "stepped"}),
    "ADAR1000, smooth errors": (800, _ADAR1000 | _SMOOTH),
    "ADAR1000, jagged errors": (2400, _ADAR1000 | _JAGGED | {"elements": 4}),
}
"""Each one's budget, and keys of its simulation."""
CASES = [{"array": name} for name in _ARRAYS]
_SLOW_BUDGET, _SHARE_WHEN_SLOW = 1000, 1 / 4
"""Of the arrays. Each takes a minute."""
_TAPER_DB, _DIRECTIONS_DEG = 30, (0, 20)
_MEANS = (
    *METRICS,
    *("sidelobes_0_db", "sidelobes_20_db", "before_db", "before_deg", "expected_db", "expected_deg"),
    *("corrected_db", "corrected_deg"),
)
_WORST = ("phase_rms_deg", "gain_rms_db", "sidelobes_0_db", "sidelobes_20_db", "corrected_db", "corrected_deg")


def share_of_arrays(case: dict[str, Any]) -> float:
    return _SHARE_WHEN_SLOW if _ARRAYS[case["array"]][0] > _SLOW_BUDGET else 1


def summary(samples: np.ndarray) -> Iterator[dict[str, float]]:
    columns = dict(zip(_MEANS, samples.T, strict=True))
    means = {name: float(each.mean()) for name, each in columns.items()}
    yield means | {f"worst_{name}": float(columns[name].max()) for name in _WORST}


def _through_the_drivers(simulation: Simulation, budget: int) -> tuple[Calibration, Complexes]:
    config, sequence = bench_for(simulation), SequenceFile(plan="optimal", gains=True, budget=budget)
    with TemporaryDirectory() as scratch, Station(config, sequence, dry_run=True) as station:
        cal = station.run(None, scratch).calibration
    assert cal is not None
    return cal, mock_world(config).in_use_by_gain


def _true_sidelobes_db(cal: Calibration, truth: Complexes) -> Floats:
    book = design_codebook(cal.response_by_gain, _DIRECTIONS_DEG, sidelobes_db=_TAPER_DB)
    assert book.design is not None
    return replace(book.design, response=truth).figures(book.states, unit_vectors(book.directions_deg)).sidelobes_db


def gain_trial(seed: int, array: str, table: Path | None = None) -> Trial:
    """A measured `table` is the truth of the arrays that name no chip of their own."""
    budget, keys = _ARRAYS[array]
    if "gain_codes" not in keys:
        keys = keys | (CHIP if table is None else {"table": table, "gain_codes": CHIP["gain_codes"]})
    simulation = Simulation.model_validate(keys | {"seed": seed})
    if keys["gain_codes"] == _ADAR1000["gain_codes"]:
        cal, truth = _through_the_drivers(simulation, budget)
    else:
        world = World(simulation)
        cal = calibrate(world, world, "optimal", budget=budget, gains=True)
        truth = world.in_use_by_gain
    lut = lookup_table(cal)
    claimed = lut.correction
    assert claimed is not None
    corrections = claimed.gain_before_db, claimed.phase_before_deg, claimed.expected_gain_db, claimed.expected_phase_deg
    return {
        "optimal": np.array(
            [*error_figures(cal, truth), *_true_sidelobes_db(cal, truth), *corrections, *true_errors(lut, truth)]
        )
    }
