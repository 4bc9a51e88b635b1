import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labcal.judge.bounds import Bounds, worst_peak_to_peak_db, worst_rms

TRUTHS = {
    "all alike": np.zeros((4, 64)),
    "uniform": np.random.default_rng(0).uniform(-2, 2, (4, 64)),
    "one stands out": np.pad([[-8.0]], ((2, 1), (5, 58))),
}


@pytest.mark.parametrize("name", TRUTHS)
def test_the_truth_lies_within_the_bounds_however_the_values_are_spread(name):
    truth, rng, sigma = TRUTHS[name], np.random.default_rng(1), np.full((4, 64), 0.3)
    draws = [truth + sigma * rng.normal(size=truth.shape) for _ in range(400)]
    for bounds, true in (
        ([worst_peak_to_peak_db(each, sigma) for each in draws], np.ptp(truth, axis=1).max()),
        ([worst_rms(each, sigma, independent=64) for each in draws], np.sqrt((truth**2).mean(axis=1)).max()),
    ):
        low, value, high = np.array([each[:3] for each in bounds]).T
        assert np.sum(low > true) + np.sum(high < true) <= 2
        assert abs(value.mean() - true) < 0.4 * (high - low).mean()


def test_a_peak_to_peak_is_the_middle_of_its_bounds():
    """Two states have two ordered pairs, so z is 3.205; each difference has √2 times a state's sigma."""
    bounds, sigma = worst_peak_to_peak_db(np.array([[0, 5.0]]), np.full((1, 2), 0.01)), 0.01 * 2**0.5
    assert bounds[:3] == pytest.approx((5 - 3.205 * sigma, 5 - 0.1025 * sigma, 5 + 3 * sigma), abs=1e-4)


def test_a_state_that_is_lost_in_noise_is_still_far_down_beyond_doubt():
    bounds = worst_peak_to_peak_db(np.array([[0, 0, 0], [0, 0, -35.0]]), np.array([[0.2] * 3, [0.2, 0.2, 12]]))
    assert (15 < bounds.low < 25, bounds.value, bounds.element) == (True, 35, 1)


def test_noise_is_taken_out_of_an_rms():
    errors, sigma = np.array([[1.0] * 8, [5.0] * 8]), np.full((2, 8), 3.0)
    measured = worst_rms(errors, sigma, independent=1e12)
    assert measured == pytest.approx((11.5**0.5, 4, 20.5**0.5, 1), abs=1e-3)


def test_uncertainties_add_in_quadrature():
    assert Bounds.around(10, 3).widened(4) == pytest.approx((-5, 10, 25, None))


@given(st.integers(1, 5), st.integers(2, 9), st.floats(1e-6, 30), st.integers(0, 2**32))
def test_a_value_lies_between_its_bounds(rows, columns, scale, seed):
    rng = np.random.default_rng(seed)
    values, sigma = rng.normal(0, 3, (rows, columns)), scale * rng.uniform(size=(rows, columns))
    for bounds in (worst_peak_to_peak_db(values, sigma), worst_rms(values, sigma, independent=columns)):
        assert bounds.low <= bounds.value <= bounds.high < np.inf
