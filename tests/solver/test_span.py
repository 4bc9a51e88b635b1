"""Arrays whose codes do not span a whole turn, and gain codes that shorten a rounded I/Q weight."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labcal
from labcal.bench.mock_array import mock_world
from labcal.core.instrument import Size
from labcal.core.numeric import ideal_ramp
from labcal.model.log import Log
from labcal.model.ramp import span_of
from labcal.solver.span import span_of_readings
from tests.kit.builders import calibrated, dry_run, fault, kinds, quick_bench, world

REV = {"plan": "rev"}
SMALL_BUDGET = {"plan": "optimal", "budget": 60}


def errors_deg(response, truth):
    ratio = response / truth
    return np.angle(ratio / np.mean(ratio / abs(ratio)), deg=True)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("span_deg", [250, 580])
@pytest.mark.parametrize(("method", "most_deg"), [(SMALL_BUDGET, 7), (REV, 11)], ids=["optimal", "rev"])
def test_a_plan_that_leans_on_the_ramp_learns_its_span(method, most_deg, span_deg):
    cal, truth = calibrated(method, span_deg=span_deg, phase_sense=-1, codes=16, seed=span_deg)
    errors = errors_deg(cal.response, truth)
    assert rms(errors) < most_deg
    assert rms(errors / cal.relative_phase_sigma_deg) < 1.4
    assert kinds(cal) <= {("per-element", None)}


@pytest.mark.parametrize(("span_deg", "elements", "seed"), [(580, 4, 0), (480, 2, 2)])
def test_the_closed_form_does_not_take_the_codes_to_wrap_round(span_deg, elements, seed):
    cal, truth = calibrated({"solver": "closed-form"}, span_deg=span_deg, elements=elements, seed=seed)
    assert rms(errors_deg(cal.response, truth)) < 5
    assert not cal.findings


def test_classic_rev_needs_a_whole_turn_at_least():
    classic = {**REV, "solver": "closed-form"}
    cal, truth = calibrated(classic, span_deg=500, codes=32, phase_error_deg=1, gain_error_db=0.1, snr_db=50)
    assert rms(errors_deg(cal.response, truth)) < 6
    assert "spans 500 degrees" in cal.findings[0].message
    with pytest.raises(labcal.LabcalError, match=r"span only 2\d\d degrees.*solver ml"):
        calibrated(classic, span_deg=270)


def test_a_stuck_bit_is_told_from_one_whose_step_nears_a_whole_turn():
    cal, _ = calibrated(span_deg=640, codes=16, **fault("stuck_bit", bit=1))
    assert kinds(cal) == {("stuck", 2)}


def test_a_prior_carries_the_span():
    design = {"span_deg": 560, "design_seed": 1, "shared": 0.9}
    prior = [calibrated(seed=seed, **design)[0] for seed in (1, 2, 3)]
    cal, truth = calibrated({"plan": "optimal", "budget": 22, "prior": prior}, seed=4, **design)
    assert rms(errors_deg(cal.response, truth)) < 3.5
    assert not cal.findings


@pytest.mark.parametrize("keys", [{}, {"shared": 1}, fault("stuck"), fault("stuck_bit", bit=2), {"isolation_db": 12}])
def test_a_shifter_of_a_whole_turn_keeps_it(keys):
    for seed in range(4):
        bench, rng, readings = world(seed=seed, **keys), np.random.default_rng(seed), []
        for _ in range(80):
            setting = labcal.Setting(
                {n: int(rng.integers(8)) for n in rng.permutation(4)[: rng.integers(1, 5)].tolist()}
            )
            bench.apply(setting)
            readings.append(labcal.Reading(setting, bench.read_watts()))
        assert span_of_readings(Log.of(readings, Size(4, 8))) == 360


@given(st.integers(200, 640), st.sampled_from([4, 8, 64]), st.sampled_from([1, -1]))
def test_a_tables_span_is_found_past_a_stuck_element(span_deg, codes, sense):
    table = np.outer([1, 2j, -0.5], ideal_ramp(codes, sense, span_deg))
    table[1] = 1
    assert span_of(table, sense) == (span_deg if abs(span_deg - 360) > 15 else 360)


def test_the_rounding_of_a_short_weight_is_learnt():
    ports = [{"chip": 0, "channel": n} for n in range(4)]
    bench = mock_world(quick_bench({"profile": "sivers60", "gain_bits": 3, "map": ports}, snr_db=45))
    cal = labcal.calibrate(bench, bench, plan="optimal", gains=True)
    scores = errors_deg(cal.response_by_gain, bench.truth_by_gain) / cal.by_gain.relative_phase_sigma_deg
    assert rms(scores[:, 0]) < 1.5
    assert not cal.findings


def test_a_profiles_delays_give_the_span_that_errors_are_judged_against(cli):
    array = {"profile": "adar3000", "phase_bits": 3}
    sequence = 'plan = "rev"\nfrequencies = ["17.7 GHz", "21.2 GHz"]'
    assert dry_run(cli, "run", sequence, array=array, phase_error_deg=0, band_error_deg=0, gain_error_db=0)[0] == 0
    assert cli("solve", "run", "--out", "again", "--no-report")[0] == 0
    for folder, span_deg in (("run/17.7GHz", 352.8), ("run/21.2GHz", 422.5), ("again/21.2GHz", 422.5)):
        cal = labcal.load(folder)
        assert cal.span_deg == pytest.approx(span_deg, abs=0.1)
        assert abs(cal.phase_error_deg).max() < 0.1
