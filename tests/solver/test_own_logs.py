"""Logs in patterns that no plan of ours chose."""

import re

import numpy as np
import pytest

import labcal
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.sequences.methods import calibrator_for
from labcal.studies.logs import PATTERNS, log_trial, logged
from labcal.studies.rough import errors_of
from tests.kit.builders import calibrated, fault, kinds, world


def solved(bench, readings, codes=None):
    return calibrator_for(Size(bench.elements, codes or bench.codes), Method()).solve(readings)


def in_pattern(bench, name):
    return logged(bench, PATTERNS[name](bench.elements, bench.codes, np.random.default_rng(0)))


def times_claimed(cal, bench):
    return errors_of(cal, bench.truth)[0].std() / np.sqrt(np.mean(cal.relative_phase_sigma_deg**2))


def test_a_refusal_names_readings_that_do_decide():
    bench = world(snr_db=45)
    readings = in_pattern(bench, "half turns")
    with pytest.raises(labcal.UndeterminedError, match="More than one table") as refusal:
        solved(bench, readings)
    for setting in map(labcal.Setting.parse, re.findall(r"Ant[\w+]+", str(refusal.value))):
        bench.apply(setting)
        readings.append(labcal.Reading(setting, bench.read_watts()))
    assert times_claimed(solved(bench, readings), bench) < 2


@pytest.mark.slow
def test_one_sweep_against_a_weak_rest_is_refused_or_right():
    outcomes = []
    for seed in range(400):
        bench = world(seed=seed, elements=8, codes=16, snr_db=50)
        if abs(bench.truth[:, 0].sum()) < 1.3 * abs(bench.truth).mean() and len(outcomes) < 16:
            try:
                outcomes.append(times_claimed(solved(bench, in_pattern(bench, "one sweep")), bench))
            except labcal.UndeterminedError:
                outcomes.append(0)
    assert 0 == min(outcomes) < max(outcomes) < 3


def test_sweeps_against_a_neighbour_give_a_table():
    bench = world(elements=8, codes=16, snr_db=45)
    cal = solved(bench, in_pattern(bench, "neighbour sweeps"))
    assert (cal.findings, cal.inferred.all(), times_claimed(cal, bench) < 2) == ((), True, True)


def test_a_state_that_a_log_lacks_is_inferred():
    bench = world(snr_db=45)
    readings = calibrated({"guards": False}, snr_db=45)[0].readings
    cal = solved(bench, [labcal.Reading(each.setting, each.power_w) for each in readings if each.setting.get(3) != 2])
    assert np.argwhere(cal.inferred).tolist() == [[3, 2]]
    assert cal.phase_sigma_deg[3, 2] > 5 * np.median(cal.phase_sigma_deg)


def test_too_many_codes_are_not_filled_in():
    bench = world()
    with pytest.raises(labcal.UndeterminedError, match="No reading has a code above 7, of 16"):
        solved(bench, in_pattern(bench, "neighbour sweeps"), codes=16)


@pytest.mark.parametrize(
    ("pattern", "kind", "element", "words"),
    [
        ("neighbour sweeps", "dead", 2, "Element 2 is dead, and without it no reading ties the phase of element 0"),
        ("neighbour sweeps", "stuck", 3, "Element 3 does not follow its codes"),
        pytest.param("many random", "stuck", 1, "whether it is weak or stuck", marks=pytest.mark.slow),
    ],
)
def test_a_pattern_that_a_faulty_element_leaves_undecided_is_refused(pattern, kind, element, words):
    bench = world(seed=element, elements=8, codes=16, snr_db=45, **fault(kind, element))
    with pytest.raises(labcal.UndeterminedError, match=words):
        solved(bench, in_pattern(bench, pattern))


def test_a_dead_element_at_the_end_of_a_chain_cuts_nothing():
    bench = world(elements=8, codes=16, snr_db=45, **fault("dead", 7))
    assert kinds(solved(bench, in_pattern(bench, "neighbour sweeps"))) == {("dead", 7)}


def test_a_log_with_as_many_readings_as_unknowns_does_not_trust_the_little_noise_that_it_shows():
    assert log_trial(1022, "half on")["ml"][2] < 2.5
