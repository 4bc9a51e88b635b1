"""The rules, on tables whose values and error bars are set by hand."""

from dataclasses import replace

import numpy as np
import pytest

import labcal
from labcal.core.calibration import Diagnostics
from labcal.judge.comparison import difference
from labcal.judge.limits import apply_limit
from labcal.judge.measures import AimedBeams, Evidence
from labcal.judge.verdict import verdict_on
from tests.kit.builders import exact

RAMP = np.tile(1e-5**0.5 * np.exp(2j * np.pi * np.arange(8) / 8), (4, 1))
"""Four perfect elements at -20 dBm."""


def changed(gain_db=0.0, phase_deg=0.0, at=np.s_[2]):
    response = RAMP.copy()
    response[at] *= 10 ** (np.array(gain_db) / 20) * np.exp(1j * np.radians(phase_deg))
    return response


def state(name, limit, cal, every_state=True, **more):
    return apply_limit(name, limit, Evidence(cal, every_state, **more), 1e10).state


@pytest.mark.parametrize(
    ("name", "response", "value", "element"),
    [
        ("max_gain_spread_db", changed(-5), 5, 2),
        ("max_gain_ripple_db", changed(-7, at=np.s_[3, 5]), 7, 3),
        ("max_rms_phase_error_deg", changed(phase_deg=[40, 20] * 4), 10, 2),
        ("min_level_dbm", changed(-8), -22, None),
        ("max_golden_gain_db", changed([2, -2] * 4) / 2, 1, None),
        ("max_golden_phase_deg", changed(phase_deg=[10, -10] * 4) * 1j, 5, None),
        ("max_golden_level_db", changed(-15, at=np.s_[:]), 15, None),
        ("max_peak_eirp_dbm", RAMP, -20 + 12.04, None),
        ("min_percentile_eirp_dbm", RAMP, -20 + 10 * np.log10(16 * 0.79), None),
    ],
)
def test_each_limit_measures_what_its_name_says(name, response, value, element):
    beams = AimedBeams(np.zeros((1, 4), int), labcal.Geometry.line(4), 86.5)
    evidence = Evidence(exact(response, 1e-4, 1e-3), True, exact(RAMP, 1e-4, 1e-3), beams)
    result = apply_limit(name, 0, evidence, 1e10)
    assert (result.value, result.element) == (pytest.approx(value, abs=0.03), element)
    assert result.margin == (result.value if name.startswith("min") else -result.value)


def test_an_element_is_named_by_its_number_when_an_earlier_one_is_dead():
    cal = exact(changed(-7, at=np.s_[3, 5]), live=[False, True, True, True])
    assert apply_limit("max_gain_ripple_db", 1, Evidence(cal, True), 1e10).element == 3


@pytest.mark.parametrize(
    ("sigmas_over", "expected"),
    [(-4, "ok"), (-0.5, "ok, marginal"), (0.5, "not judged"), (2.9, "not judged"), (3.1, "FAILED")],
)
@pytest.mark.parametrize(("name", "sign"), [("max_level_dbm", -1), ("min_level_dbm", 1)])
def test_a_limit_fails_only_beyond_three_sigma(name, sign, sigmas_over, expected):
    sigma_db = 0.5 * (0.1 + 0.9 / 8) ** 0.5
    assert state(name, -20 + sign * sigmas_over * sigma_db, exact(RAMP, 0.5)) == expected


@pytest.mark.parametrize(("sigma_db", "limit", "expected"), [(0.2, 2, "ok"), (0.7, 2, "not judged"), (0.7, 6, "ok")])
def test_a_value_inside_its_limit_must_also_be_known_well_enough(sigma_db, limit, expected):
    assert state("max_gain_ripple_db", limit, exact(changed(-1, at=np.s_[3, 5]), sigma_db)) == expected


def test_a_level_far_inside_its_limit_passes_however_uncertain():
    assert [state("min_level_dbm", limit, exact(RAMP, 4)) for limit in (-22, -40)] == ["not judged", "ok"]


def test_both_tables_error_bars_count_against_a_golden_unit():
    unit = exact(changed(phase_deg=[10, -10] * 4), sigma_deg=0.1)
    states = [state("max_golden_phase_deg", 3, unit, golden=exact(RAMP, sigma_deg=each)) for each in (0.1, 5)]
    assert states == ["FAILED", "not judged"]


@pytest.mark.parametrize("name", ["max_golden_gain_db", "max_golden_phase_deg"])
def test_a_smoothed_table_does_not_pass_a_golden_limit_on_its_smoothness(name):
    assert [state(name, 5, exact(RAMP), each, golden=exact(RAMP)) for each in (True, False)] == ["ok", "not judged"]


def test_a_dead_element_counts_against_the_golden_unit_at_the_level_that_it_reads():
    noise = changed([-30, -90] * 4)
    cal = replace(exact(noise, live=[True, True, False, True]), gain_sigma_db=np.where(noise == RAMP, 0.01, 100))
    assert state("max_golden_gain_db", 3, cal, golden=exact(RAMP)) == "FAILED"
    assert apply_limit("max_gain_spread_db", 6, Evidence(cal, True), 1e10).value == pytest.approx(33, abs=0.7)


@pytest.mark.parametrize("name", ["max_gain_ripple_db", "max_rms_phase_error_deg", "max_stuck_elements"])
def test_single_states_are_judged_only_on_their_own_readings(name):
    assert [state(name, 4, exact(RAMP), every_state) for every_state in (True, False)] == ["ok", "not judged"]
    bad = exact(changed(-20, 90, np.s_[1, 1]), findings=[("stuck", 1)])
    assert state(name, 0, bad, every_state=False) == ("FAILED" if "stuck" in name else "not judged")


@pytest.mark.parametrize(("sigma_deg", "expected"), [(1, "ok"), (4, "not judged")])
def test_no_stuck_bit_is_claimed_where_noise_would_hide_one(sigma_deg, expected):
    fine = np.tile(np.exp(2j * np.pi * np.arange(128) / 128), (2, 1))
    assert state("max_stuck_elements", 0, exact(fine, sigma_deg=sigma_deg + 0.5)) == expected


def test_dead_elements_are_counted_and_widen_the_spread():
    cal = exact(changed(-40), live=[True, True, False, True])
    assert [state("max_dead_elements", limit, cal) for limit in (0, 1)] == ["FAILED", "ok"]
    assert state("max_gain_spread_db", 30, cal) == "FAILED"


@pytest.mark.parametrize(("more", "expected"), [([], "ok"), ([("per-element", None)], "FAILED")])
def test_under_rev_an_element_that_is_off_the_ramp_counts_as_dead(more, expected):
    assert state("max_dead_elements", 0, exact(RAMP, findings=[("stuck", 1), *more])) == expected


@pytest.mark.parametrize("doubt", ["noise", "misfit"])
def test_a_bad_bench_passes_nothing_but_a_gross_fault_still_fails(doubt):
    good, bad = (exact(changed(db), findings=[(doubt, None)]) for db in (0, -15))
    limits = {"max_gain_spread_db": 6, "max_dead_elements": 0}
    unsure, failed = (verdict_on(Evidence(cal, True), limits, 1e10) for cal in (good, bad))
    assert (unsure.outcome, [each.state for each in unsure.limits]) == ("error", ["not judged"] * 2)
    assert unsure.message == f"The unit cannot be judged. A {doubt} finding."
    assert (failed.outcome, failed.message) == (
        "fail",
        "The unit failed: max_gain_spread_db is 15, limit 6 (element 2).",
    )
    assert verdict_on(Evidence(good, True), {}, 1e10).outcome == "pass"


def test_a_misfit_leaves_a_small_excess_in_doubt_and_under_rev_any():
    misfit = [("misfit", None)]
    assert state("max_gain_spread_db", 6, exact(changed(-9), findings=misfit)) == "not judged"
    assert (
        state("max_gain_spread_db", 6, exact(changed(-20), findings=[*misfit, ("per-element", None)])) == "not judged"
    )


@pytest.mark.parametrize(("snr_db", "expected"), [(5, "not judged"), (15, "FAILED")])
def test_a_table_that_is_lost_in_noise_can_fail_on_its_level_alone(snr_db, expected):
    bench = Diagnostics(snr_db, 0, 0, 0, 0, 0, *np.zeros((3, 0)))
    cal = replace(exact(changed(-15), findings=[("noise", None)]), diagnostics=bench)
    assert (state("max_gain_spread_db", 6, cal), state("min_level_dbm", -10, cal)) == (expected, "FAILED")


def test_a_limit_with_nothing_to_judge_it_by_is_no_pass():
    verdict = verdict_on(Evidence(exact(RAMP), True), {"max_dead_elements": 0, "max_golden_gain_db": 1}, 1e10)
    assert (verdict.outcome, "max_golden_gain_db needs golden" in verdict.message) == ("error", True)


def test_a_difference_is_b_less_a_over_the_elements_that_both_have():
    apart = difference(exact(RAMP, 0.3, 3, live=np.ones(4) == [0, 1, 1, 1]), exact(changed(3, 30) * 10j, 0.4, 4))
    assert (apart.elements.tolist(), apart.level_db) == ([1, 2, 3], pytest.approx(21))
    assert apart.gain_db[:, 0] == pytest.approx([-1, 2, -1])
    assert apart.element_phase_deg == pytest.approx([-10, 20, -10], abs=0.2)
    assert apart.element_sigmas == pytest.approx([2, 4, 2], abs=0.03)


def test_a_fine_bit_is_cleared_by_its_codes_own_errors_even_if_they_hide_its_step():
    fine = np.tile(np.exp(2j * np.pi * np.arange(128) / 128), (2, 1)) * 10 ** (np.resize([1, -1], 128) / 20)
    assert state("max_stuck_elements", 0, exact(fine, sigma_deg=4.5)) == "ok"


def test_a_count_passes_only_if_all_that_is_undecided_would_fit_too():
    fine = exact(np.tile(np.exp(2j * np.pi * np.arange(128) / 128), (8, 1)), sigma_deg=4.5)
    fine = replace(fine, findings=exact(RAMP, findings=[("stuck", n) for n in range(7)]).findings)
    assert [state("max_stuck_elements", limit, fine) for limit in (6, 7, 8)] == ["FAILED", "not judged", "ok"]


def test_an_eirp_is_no_surer_than_the_level_of_one_element():
    beams = AimedBeams(np.zeros((1, 64), int), labcal.Geometry.line(64), 50)
    evidence = Evidence(exact(np.tile(RAMP, (16, 1)), 0.5, 0.01), True, beams=beams)
    level, eirp = (apply_limit(name, 0, evidence, 1e10) for name in ("max_level_dbm", "max_peak_eirp_dbm"))
    assert eirp.uncertainty == pytest.approx(np.hypot(level.uncertainty, 0.5 / 8), rel=0.05)


@pytest.mark.parametrize(("again_db", "expected"), [(-4, "fail"), (-6, "error")])
def test_nothing_fails_on_a_bench_whose_level_has_jumped(again_db, expected):
    readings = tuple(labcal.Reading(labcal.Setting({0: 0}), 1e-5 * 10 ** (db / 10)) for db in (0, again_db))
    verdict = verdict_on(
        Evidence(replace(exact(changed(-15)), readings=readings), True), {"max_gain_spread_db": 6}, 1e10
    )
    assert (verdict.outcome, "Repeats of one setting" in verdict.message) == (expected, expected == "error")


@pytest.mark.parametrize(("limit", "expected"), [(-16, "not judged"), (-10, "FAILED")])
def test_but_a_level_does_if_it_is_off_by_more_than_the_jump(limit, expected):
    readings = tuple(labcal.Reading(labcal.Setting({0: 0}), power_w) for power_w in (1e-5, 2e-6))
    assert state("min_level_dbm", limit, replace(exact(RAMP), readings=readings)) == expected


def test_a_reading_that_is_not_positive_leaves_the_step_at_a_resume_finite():
    powers_w = {0: [1e-5, 2e-5, 2e-5], 1: [-1e-7, -1e-7, 1e-5]}  # as under heavy noise after the detector
    readings = tuple(
        labcal.Reading(labcal.Setting({element: 0}), power_w, session=min(turn, 1))
        for element, each in powers_w.items()
        for turn, power_w in enumerate(each)
    )
    result = apply_limit("max_level_dbm", 0, Evidence(replace(exact(RAMP), readings=readings), True), 1e10)
    assert result.uncertainty == pytest.approx(3.01 / np.sqrt(3), abs=0.01)
