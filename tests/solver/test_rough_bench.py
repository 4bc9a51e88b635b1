import re
from dataclasses import replace

import numpy as np
import pytest

import labcal
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.core.numeric import decibels
from labcal.files.simulation import Simulation
from labcal.judge.measures import Evidence
from labcal.mock_instruments.physics.world import World
from labcal.sequences.methods import calibrator_for
from labcal.studies.rough import EFFECTS, METRICS, errors_of, rough_trial
from tests.kit.builders import calibrated, fault, kinds, world

EIGHT = {"elements": 8, "snr_db": 45}


def held(cal, truth):
    """The shares of the 95 % intervals, for phase and for gain."""
    sigmas = np.array([cal.relative_phase_sigma_deg[cal.live], cal.gain_sigma_db[cal.live]])
    return np.mean(np.abs(errors_of(cal, truth)) < 1.96 * sigmas, axis=(1, 2))


@pytest.mark.parametrize(
    ("effect", "kind", "figure", "size"),
    [
        ("droop", "droop", r"([\d.]+) dB for each", 0.1),
        ("coupling", "coupling", r"changes by (-\d+) dB", -25),
        ("compression", "nonlinear", r"is ([\d.]+) dB too low", None),
        ("wander", "wander", r"by ([\d.]+) degrees", None),
        ("heating", "heating", r"by ([\d.]+) degrees", 4),
        ("memory", "memory", r"holds ([\d.]+) %", 3),
    ],
)
@pytest.mark.slow
def test_an_effect_is_corrected_and_named_with_its_size(effect, kind, figure, size):
    bench = world(**EIGHT, **EFFECTS[effect])
    cal = labcal.calibrate(bench, bench)
    (finding,) = cal.findings
    assert (finding.kind, "fitted and removed" in finding.message) == (kind, True)
    if effect == "wander":
        size = np.angle(bench.in_use / bench.truth, deg=True).std()
    if effect == "compression":
        most_w = max(reading.power_w for reading in cal.readings)
        size = -10 * np.log10(1 - (10**0.1 - 1) * most_w / 10 ** (-8.4 / 10 - 3))
    assert float(re.search(figure, finding.message)[1]) == pytest.approx(size, rel=0.3)
    assert errors_of(cal, bench.in_use)[0].std() < 0.4
    assert abs(cal.response).mean() == pytest.approx(abs(bench.in_use).mean(), rel=0.01)
    assert len(cal.readings) <= 189 * 1.6


@pytest.mark.parametrize("effect", ["clean", "slope", "all"])
@pytest.mark.slow
def test_both_plans_stay_accurate_and_honest(effect):
    trials = [rough_trial(seed, "8 x 8", 45, effect) for seed in range(3)]
    for plan, most_deg in (("paper", 0.3), ("optimal", 0.4)):
        figures = dict(zip(METRICS, np.mean([trial[plan] for trial in trials], axis=0), strict=True))
        assert figures["phase_rms_deg"] < most_deg
        assert (figures["phase_held"], figures["gain_held"]) == pytest.approx((0.945, 0.945), abs=0.045)
        assert (figures["with_findings"], figures["with_misfit"]) == (effect != "clean", 0)


@pytest.mark.slow
def test_in_use_a_dead_neighbour_is_off():
    bench = world(snr_db=45, pair_coupling_db=-20, **fault("dead"))
    cal = labcal.calibrate(bench, bench)
    assert kinds(cal) == {("dead", 2), ("coupling", None)}
    assert errors_of(cal, bench.in_use)[0].std() < 0.5


@pytest.mark.slow
def test_coupling_follows_the_geometry_and_a_wrong_one_is_a_misfit():
    grid = labcal.Geometry(np.array([[n % 4 / 2, n // 4 / 2, 0] for n in range(8)]))
    for geometry, kind in ((grid, "coupling"), (None, "misfit")):
        bench = World(Simulation(**EIGHT, pair_coupling_db=-25), grid.positions)
        cal = labcal.calibrate(bench, bench, geometry=geometry)
        assert ((kind, None) in kinds(cal), held(cal, bench.in_use).min() > 0.8) == (True, True)
    with pytest.raises(labcal.InputError, match="Geometry with 8 positions"):
        labcal.calibrate(bench, bench, geometry=labcal.Geometry.line(4))


@pytest.mark.slow
def test_neighbours_in_different_groups_are_read_together():
    bench = world(elements=20, codes=4, snr_db=45, pair_coupling_db=-25)
    cal = labcal.calibrate(bench, bench, "optimal", budget=400)
    assert any(9 in reading.setting and 10 in reading.setting for reading in cal.readings)
    assert np.abs(errors_of(cal, bench.in_use)[0].mean(axis=1)).max() < 1


class Unsettled(World):
    """The field, not the reading, keeps a share of the one before."""

    before = 0

    def read_watts(self):
        field = sum(self.truth[state] for state in self._setting.items())
        self.before, field = field, field + 0.04 * (self.before - field)
        return abs(field + self._noise * complex(*self._rng.normal(size=2))) ** 2


class ChangingRange(World):
    def read_watts(self):
        power_w = super().read_watts()
        return power_w * 1.08 ** (power_w > 3e-5)


@pytest.mark.parametrize(("kind", "plan"), [(Unsettled, "paper"), (Unsettled, "optimal"), (ChangingRange, "paper")])
@pytest.mark.slow
def test_what_no_term_describes_is_a_misfit_and_widens_the_error_bars(kind, plan):
    bench = kind(Simulation(**EIGHT))
    cal = labcal.calibrate(bench, bench, plan)
    assert ("misfit", None) in kinds(cal)
    assert held(cal, bench.truth).min() > 0.95


@pytest.mark.slow
def test_a_classic_solver_takes_only_the_papers_readings_and_corrects_nothing():
    cal, _ = calibrated({"solver": "least-squares"}, snr_db=45, droop_db=0.3)
    few = [reading for reading in cal.readings if reading.step not in ("guard: many on", "guard: repeat")]
    again = calibrator_for(Size(4, 8), Method(solver="least-squares")).solve(few)
    assert cal.response == pytest.approx(again.response, rel=1e-4)
    assert [(each.kind, "does not correct" in each.message) for each in cal.findings] == [("misfit", True)]


@pytest.mark.parametrize("plan", ["paper", "optimal", "rev"])
@pytest.mark.slow
def test_the_table_depends_on_the_journal_and_not_on_the_plans_name(plan):
    cal, _ = calibrated({"plan": plan}, snr_db=40, meter_memory=0.02)
    again = calibrator_for(Size(4, 8), Method("optimal" if plan == "paper" else "paper")).solve(cal.readings)
    assert (again.response == cal.response).all()
    assert again.findings == cal.findings


@pytest.mark.parametrize("snr_db", [90, np.inf])
@pytest.mark.slow
def test_a_bench_with_next_to_no_noise_is_corrected_too(snr_db):
    bench = world(snr_db=snr_db, droop_db=0.1)
    cal = labcal.calibrate(bench, bench)
    assert (kinds(cal), errors_of(cal, bench.in_use)[0].std() < 0.01) == ({("droop", None)}, True)


def test_droop_that_pairs_alone_have_shown_leaves_the_level_in_doubt():
    bench = world(elements=24, codes=4, snr_db=45, droop_db=0.1)
    cal = labcal.calibrate(bench, bench, guards=False)
    level = Evidence(cal, True).level_dbm()
    assert level.low < decibels(bench.in_use).mean() + 30 < level.high
    assert "the level is uncertain by" in cal.findings[0].message


@pytest.mark.slow
def test_leakage_counts_towards_the_ceiling():
    cal, _ = calibrated({"plan": "optimal", "ceiling_dbm": -9}, **EIGHT, isolation_db=15, seed=2)
    assert max(reading.power_w for reading in cal.readings) < 10**-3.9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_letting_go_of_the_prior_invents_no_term(seed):
    readings = calibrated({"plan": "optimal"}, seed=seed)[0].readings
    cal = calibrator_for(Size(4, 8), Method("optimal"), every_state=True).solve(readings)
    assert (cal.findings, cal.diagnostics.snr_db) == ((), pytest.approx(30, abs=3))


def test_what_a_meter_holds_from_before_a_resume_does_no_harm():
    bench = world(snr_db=45, meter_memory=0.03)
    readings = labcal.calibrate(bench, bench, guards=False).readings
    for stop in 1 + np.argsort([each.power_w for each in readings[:-1]])[-4:]:
        resumed = [replace(each, session=int(at >= stop)) for at, each in enumerate(readings)]
        cal = calibrator_for(Size(4, 8), Method()).solve(resumed)
        assert (kinds(cal), errors_of(cal, bench.truth)[0].std() < 0.7) == ({("memory", None)}, True)


@pytest.mark.slow
def test_heating_that_is_too_faint_to_name_is_still_in_the_error_bars():
    benches = [world(seed=seed, snr_db=45, heating_deg=4) for seed in range(12)]
    assert np.mean([held(labcal.calibrate(bench, bench), bench.in_use)[0] for bench in benches]) > 0.9


def test_leakage_that_could_be_memory_says_so():
    (finding,) = calibrated({"plan": "optimal", "budget": 30}, snr_db=45, isolation_db=20)[0].findings
    assert (finding.kind, "memory would look the same" in finding.message) == ("leakage", True)
    assert "memory" not in calibrated(snr_db=45, isolation_db=20)[0].findings[0].message
