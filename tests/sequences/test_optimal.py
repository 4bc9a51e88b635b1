import numpy as np
import pytest

import labcal
from labcal.core.accuracy import accuracy, phase_errors_deg
from tests.kit.builders import (
    calibrated,
    interrupted,
    kinds,
    quick_bench,
    served,
    world,
)
from tests.kit.folders import journal, result_of, table_of

OPTIMAL = {"plan": "optimal", "guards": False}


def rms(runs):
    return np.mean([accuracy(cal.response, truth).phase_rms_deg for cal, truth in runs])


def held(runs):
    return np.mean(
        [abs(phase_errors_deg(cal.response, truth)) <= 1.96 * cal.phase_sigma_deg + 1e-9 for cal, truth in runs]
    )


@pytest.mark.slow
def test_half_the_papers_error_from_as_many_readings():
    ours = [calibrated(OPTIMAL, seed=seed, snr_db=20) for seed in range(8)]
    papers = [calibrated({"solver": "least-squares", "guards": False}, seed=seed, snr_db=20) for seed in range(8)]
    assert {len(cal.readings) for cal, _ in ours} == {93}
    assert rms(ours) < 0.5 * rms(papers)
    assert 0.88 <= held(ours) <= 0.99


@pytest.mark.slow
def test_shared_errors_are_used_and_their_absence_is_admitted():
    alike, unlike = (
        [calibrated({**OPTIMAL, "budget": 76}, elements=8, codes=16, shared=share, seed=seed) for seed in range(3)]
        for share in (1, 0)
    )
    assert rms(alike) < 2
    assert np.median(unlike[0][0].phase_sigma_deg) > 2 * np.median(alike[0][0].phase_sigma_deg)
    assert held(unlike) >= 0.88


def test_a_target_stops_the_run():
    cal, truth = calibrated({**OPTIMAL, "target_phase_deg": 2.5})
    assert len(cal.readings) < 93
    assert accuracy(cal.response, truth).phase_rms_deg < 2.5


def test_too_small_a_budget_names_the_least():
    with pytest.raises(labcal.InputError, match="the least is 18"):
        calibrated({**OPTIMAL, "budget": 17})


def test_caps_are_kept_and_unread_states_are_marked():
    cal, _ = calibrated({"plan": "optimal", "budget": 70, "max_on": 3, "ceiling_dbm": -12}, elements=6, codes=32)
    assert len(cal.readings) == 70
    assert max(len(reading.setting) for reading in cal.readings) == 3
    assert max(reading.power_w for reading in cal.readings) < 10**-4.2
    read = {state for reading in cal.readings for state in reading.setting.states}
    assert {tuple(state) for state in np.argwhere(~cal.inferred)} <= read


def test_groups_are_tied_together():
    cal, truth = calibrated(OPTIMAL, elements=20, codes=4)
    assert max(len(reading.setting) for reading in cal.readings) < 20
    assert accuracy(cal.response, truth).phase_rms_deg < 1.2


@pytest.mark.parametrize(
    ("options", "finding"),
    [
        ({"faults": [{"kind": "dead", "element": 0}]}, ("dead", 0)),
        ({"faults": [{"kind": "stuck_bit", "element": 2, "bit": 1}]}, ("stuck", 2)),
        ({"coupling_db": -20}, ("coupling", None)),
        ({"compression_dbm": -8}, ("nonlinear", None)),
    ],
)
def test_findings(options, finding):
    assert finding in kinds(calibrated({"plan": "optimal"}, snr_db=40, **options)[0])


@pytest.mark.slow
def test_a_prior_helps_usual_units_and_does_not_hide_an_odd_one():
    design = {"shared": 0.97, "design_seed": 1}
    earlier = [calibrated({"guards": False}, seed=seed, snr_db=45, **design)[0] for seed in range(10, 16)]
    helped, alone = (
        [calibrated({**OPTIMAL, "budget": 20, "prior": p}, seed=s, **design) for s in range(4)] for p in (earlier, ())
    )
    assert rms(helped) < 0.6 * rms(alone)
    bench = world(**design)
    bench.truth[2] *= np.exp(0.3j * np.resize([1, 1, -1], 8))
    cal = labcal.calibrate(bench, bench, **OPTIMAL, prior=earlier)
    assert ("unusual", 2) in kinds(cal)
    assert accuracy(cal.response, bench.truth).phase_rms_deg < 2


def test_resume_verify_and_solve_again(cli):
    with served("bench.toml", quick_bench()) as bench:
        interrupted(cli, bench, 40, "--plan", "optimal", "--budget", 110)
        saved = journal()
        assert cli("resume", "run", "--no-report")[0] == cli("verify", "run")[0] == 0
    assert journal().startswith(saved)
    assert result_of("run")["readings"] == 110
    assert cli("solve", "run", "--out", "again", "--no-report")[0] == 0
    assert table_of("again") == pytest.approx(table_of("run"), abs=1e-9)


def test_a_state_is_inferred_if_the_model_says_more_of_it_than_its_readings():
    few, many = (calibrated({**OPTIMAL, "budget": budget})[0] for budget in (30, 120))
    assert few.inferred.mean() > 0.9
    assert len({state for reading in few.readings for state in reading.setting.states}) > 0.8 * few.inferred.size
    assert not many.inferred.any()


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (lambda: calibrated(phase_sense=-1)[0], "phase sense"),
        (lambda: calibrated(codes=4)[0], "4 x 8"),
        (lambda: calibrated({"plan": "rev"})[0], "REV"),
        (lambda: "runs/a", "Calibration objects"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(prior, words):
    with pytest.raises(labcal.InputError, match=words):
        calibrated({**OPTIMAL, "prior": [prior()]})
