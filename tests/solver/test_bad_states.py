"""The structured table must not smooth a bad state away, nor lean on a bad origin."""

from collections import Counter

import numpy as np
import pytest

import labcal
from labcal.core.accuracy import phase_errors_deg
from labcal.studies.rough import errors_of
from tests.kit.builders import calibrated, fault, kinds, world

DESIGN = {"shared": 0.97, "design_seed": 1}


def with_a_hole(seed, **keys):
    bench = world(seed=seed, **keys)
    bench.truth[2, 5] *= 10 ** (-15 / 20)
    return bench


def spans_the_hole(cal, bench):
    """In amplitude, where the error is normal."""
    found = abs(cal.response[2, 5])
    return abs(found - abs(bench.truth[2, 5])) < 3.5 * found * cal.gain_sigma_db[2, 5] / 8.686


def test_one_bad_state_is_found_and_followed_up():
    bench = with_a_hole(0, **DESIGN)
    cal = labcal.calibrate(bench, bench, "optimal", budget=60)
    assert cal.gain_db[2, 5] == pytest.approx(-15, abs=2.5)
    assert spans_the_hole(cal, bench)
    reads = Counter(state for reading in cal.readings[14:] for state in reading.setting.states)
    assert reads[2, 5] > np.median(list(reads.values()))
    assert np.delete(errors_of(cal, bench.truth)[0], 21).std() < 2


@pytest.mark.slow
def test_with_a_prior_and_few_readings_a_bad_state_is_seen_or_marked():
    earlier = [calibrated({"guards": False}, seed=seed, snr_db=45, **DESIGN)[0] for seed in range(10, 14)]
    benches = [with_a_hole(seed, **DESIGN) for seed in range(12)]
    cals = [labcal.calibrate(bench, bench, "optimal", budget=30, prior=earlier) for bench in benches]
    spanned = np.array([spans_the_hole(cal, bench) for cal, bench in zip(cals, benches, strict=True)])
    was_read = np.array([any(each.setting.get(2) == 5 for each in cal.readings) for cal in cals])
    assert spanned[was_read].mean() > 0.6
    assert all(spanned | [cal.inferred[2, 5] for cal in cals])


@pytest.mark.parametrize("seed", [4, 40, 66])
@pytest.mark.slow
def test_a_stuck_elements_state_is_not_trapped_with_its_readings_called_glitches(seed):
    cal, truth = calibrated({"plan": "optimal"}, seed=seed, snr_db=40, **fault("stuck", 1))
    assert (kinds(cal), np.abs(errors_of(cal, truth)[0]).max() < 3) == ({("stuck", 1)}, True)


@pytest.mark.slow
def test_a_weak_origin_that_is_shaped_unlike_the_rest_keeps_the_error_bars_true():
    held = []
    for seed in range(16):
        bench = world(seed=seed, elements=6, codes=16, shared=1)
        bench.truth[0] *= 0.07 * np.exp(0.6j * np.random.default_rng(seed).normal(size=16))
        cal = labcal.calibrate(bench, bench, "optimal", budget=70)
        if cal.live[0]:
            held.append(np.mean(abs(phase_errors_deg(cal.response, bench.truth)[1:]) < 1.96 * cal.phase_sigma_deg[1:]))
    assert (len(held) > 4, np.mean(held) > 0.85) == (True, True)


@pytest.mark.parametrize(
    ("plan", "snr_db", "seed"),
    [("optimal", 40, 30135), ("optimal", 40, 30345), ("optimal", 40, 61208), ("paper", 25, 30512)],
)
def test_a_state_whose_pair_nearly_cancels_is_not_left_on_the_wrong_side(plan, snr_db, seed):
    cal, truth = calibrated({"plan": plan}, seed=seed, snr_db=snr_db)
    assert cal.findings == ()
    assert np.abs(errors_of(cal, truth)[0] / cal.relative_phase_sigma_deg).max() < 4


@pytest.mark.parametrize(("elements", "seed"), [(2, 0), (2, 3), (3, 4)])
@pytest.mark.slow
def test_a_small_array_is_not_bent_around_its_stuck_element(elements, seed):
    cal, truth = calibrated({"plan": "optimal"}, seed=seed, elements=elements, **fault("stuck", seed % elements))
    assert (kinds(cal), errors_of(cal, truth)[0].std() < 4) == ({("stuck", seed % elements)}, True)
