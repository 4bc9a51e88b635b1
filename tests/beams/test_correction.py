from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labcal
from labcal.beams.correction import Grid, correction_of, lookup_table, true_errors
from labcal.beams.states import NearestStates
from labcal.core.numeric import ideal_ramp
from tests.kit.builders import exact
from tests.kit.gains import jagged_chip, table_of_chip


@settings(max_examples=30)
@given(st.integers(1, 4), st.integers(1, 6), st.integers(0, 2**32))
def test_the_nearest_state_is_that_of_brute_force(gain_codes, codes, seed):
    rng = np.random.default_rng(seed)
    response, wanted = rng.normal(size=(3, gain_codes, 2 * codes)).view(complex), rng.normal(size=(5, 6)).view(complex)
    sigma = rng.random(response.shape)
    cost = abs(np.log(response.reshape(3, -1) / wanted[..., None])) ** 2 + sigma.reshape(3, -1) ** 2
    assert (NearestStates(response, sigma, np.ones(3, bool)).to(wanted) == cost.argmin(axis=2)).all()


@pytest.mark.parametrize("sense", [1, -1])
def test_a_perfect_array_has_no_error_before_or_after(sense):
    truth = np.outer(10 ** (np.arange(-30, 1) / 40), ideal_ramp(8, sense)) * np.array([1, 1j, -1])[:, None, None]
    table = lookup_table(replace(table_of_chip(truth), phase_sense=sense))
    assert list(vars(table.correction).values())[:-1] == pytest.approx([10, 0, 0, 0, 0, 0, 0], abs=1e-9)
    assert table.correction.phase_with_offsets_deg == pytest.approx(90 * (2 / 3) ** 0.5)
    assert table.codes[0, 1].tolist() == [sense * step % 8 for step in (1, -1, -3)]
    assert table.gain_codes[:, 0, 0].tolist() == list(range(30, 9, -1))


def test_the_others_come_down_to_a_low_element_but_not_to_a_faulty_one():
    truth = jagged_chip() / abs(jagged_chip()[:, -1:]).mean(axis=2, keepdims=True)
    low, faulty = (lookup_table(table_of_chip(truth * np.c_[[1, 1, x, 1, 1, 1, 1, 1]][..., None])) for x in (0.63, 0.2))
    assert (low.weak, low.below_mean_db) == ((), pytest.approx(4.3, abs=0.5))
    assert low.correction.gain_after_db < 0.25 < 1.2 < low.correction.gain_before_db
    assert (faulty.weak, faulty.top_db) == ((2,), pytest.approx(-1, abs=0.5))
    assert faulty.correction.gain_after_db > 2


def test_the_expected_error_is_the_true_one_although_the_table_promises_less():
    truth = jagged_chip(gain_codes=128)
    table = lookup_table(table_of_chip(truth, 0.3, 2))
    found = table.correction
    assert true_errors(table, 1j * truth) == pytest.approx((found.expected_gain_db, found.expected_phase_deg), rel=0.15)
    assert found.gain_after_db < 0.6 * found.expected_gain_db


def test_states_that_are_lost_in_noise_are_passed_over():
    lost = (np.arange(48) % 2 == 0)[:, None]
    table = lookup_table(table_of_chip(jagged_chip(), 0.05 + 8 * lost, 0.3 + 60 * lost))
    assert set(np.unique(table.gain_codes % 2)) == {1}
    assert table.below_mean_db > 0


def test_the_range_is_what_the_chip_reaches_unless_one_is_asked_for():
    cal = table_of_chip(jagged_chip(span_db=8))
    assert 3 < correction_of(cal).range_db < 8
    asked = lookup_table(cal, Grid(range_db=12, step_db=3, phases=4))
    assert (asked.gains_db.tolist(), asked.phases_deg.tolist()) == ([0, -3, -6, -9, -12], [0, 90, 180, 270])
    with pytest.raises(labcal.InputError, match="fewer phases"):
        lookup_table(cal, Grid(60, 0.05, 1024))


def test_phase_alone_leaves_the_gain_error_and_dead_elements_off():
    response = jagged_chip()[:, -1]
    table = lookup_table(exact(response, live=np.arange(8) != 3))
    found = table.correction
    assert (table.gain_codes, found.range_db, set(table.codes[..., 3].ravel())) == (None, 0, {-1})
    assert found.gain_after_db == pytest.approx(found.gain_before_db, rel=0.05)
    assert true_errors(table, response) == pytest.approx((found.gain_after_db, found.phase_after_deg), rel=0.01)


def test_the_probes_position_is_taken_out():
    geometry = labcal.Geometry(labcal.Geometry.line(5).positions, probe=(0.5, 0, 0.75**0.5))
    seen = np.outer(1j ** np.arange(5), ideal_ramp(8, 1))
    assert np.ptp(lookup_table(exact(seen), geometry=geometry).codes, axis=2).max() == 0


def test_rev_gets_a_table_but_no_figures():
    cal = exact(np.outer([1, 1j], ideal_ramp(4, 1)), findings=[("per-element", None)])
    assert lookup_table(cal).codes[0, 0].tolist() == [0, 3]
    with pytest.raises(labcal.InputError, match="REV"):
        correction_of(cal)
