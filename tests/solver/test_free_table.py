import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labcal
from labcal.core.accuracy import accuracy, phase_errors_deg
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.sequences.methods import calibrator_for
from labcal.studies.bound import cramer_rao
from labcal.studies.rough import errors_of
from tests.kit.builders import MEASURED, calibrated, kinds, world

PLAIN = {"guards": False}


def judged(runs, **options):
    """Mean phase error, the share of 95 % intervals that hold the truth, and the calibrations."""
    errors, held, cals = [], [], []
    for seed in range(runs):
        bench = world(seed=seed, **options)
        cal = labcal.calibrate(bench, bench)
        error = np.abs(phase_errors_deg(cal.response[cal.live], bench.observable[cal.live])).ravel()[1:]
        errors.append(error.mean())
        held.append(np.mean(error < 1.96 * cal.phase_sigma_deg[cal.live].ravel()[1:]))
        cals.append(cal)
    return np.mean(errors), np.mean(held), cals


PHASE_TABLES = [path for path in sorted(MEASURED.glob("*.csv")) if not path.stem.endswith(("sweeps", "gain_codes"))]


def test_a_flat_sweep_gives_no_confident_table():
    with pytest.raises(labcal.UndeterminedError, match=r"More than one table|No signal"):
        calibrated(
            faults=[{"kind": "stuck", "element": n} for n in range(4)], offset_deg=0, phase_error_deg=0, snr_db=200
        )


@pytest.mark.parametrize(("snr_db", "margin"), [(10, 1.15), (30, 1.05)])
@pytest.mark.slow
def test_error_is_at_the_cramer_rao_bound(snr_db, margin):
    runs = [calibrated(PLAIN, seed=seed, snr_db=snr_db) for seed in range(60)]
    error = np.mean([accuracy(cal.response, truth).phase_avg_deg for cal, truth in runs])
    bound = np.mean([cramer_rao(truth, cal.readings, 1e-5 / 10 ** (snr_db / 10))[0] for cal, truth in runs])
    assert 0.9 * bound < error < margin * bound
    assert all(abs(np.vdot(cal.response, truth)) > abs(np.vdot(cal.response.conj(), truth)) for cal, truth in runs)


@pytest.mark.parametrize(
    ("options", "finding"),
    [
        ({"isolation_db": 25}, ("leakage", None)),
        ({"isolation_db": 30, "elements": 16}, ("leakage", None)),
        ({"drift_db": 0.5}, ("drift", None)),
        ({"glitch_rate": 0.02}, ("glitch", None)),
        ({"faults": [{"kind": "dead", "element": 0}]}, ("dead", 0)),
        ({"faults": [{"kind": "weak", "element": 1, "loss_db": 6}]}, ("weak", 1)),
        ({"faults": [{"kind": "stuck", "element": 1}]}, ("stuck", 1)),
        ({"faults": [{"kind": "stuck_bit", "element": 2, "bit": 0}]}, ("stuck", 2)),
    ],
)
@pytest.mark.slow
def test_impairments_are_found_and_do_not_spoil_the_table(options, finding):
    error, held, cals = judged(30, snr_db=40, **options)
    assert error < 0.7
    assert 0.91 <= held <= 0.98
    assert np.mean([finding in kinds(cal) for cal in cals]) > 0.75


@pytest.mark.slow
def test_a_healthy_bench_has_no_findings_and_cheap_guards():
    _, held, cals = judged(50, snr_db=25)
    assert 0.91 <= held <= 0.98
    assert sum(bool(cal.findings) for cal in cals) <= 1
    assert max(len(cal.readings) for cal in cals) <= 93 + 16


@given(st.integers(2, 5), st.integers(4, 12), st.sampled_from([1, -1]), st.floats(-90, 10), st.integers(0, 2**32))
@pytest.mark.slow
def test_noise_free_recovery_at_any_size_and_level(elements, codes, sense, level_dbm, seed):
    cal, truth = calibrated(
        elements=elements, codes=codes, phase_sense=sense, level_dbm=level_dbm, seed=seed, snr_db=math.inf
    )
    assert accuracy(cal.response, truth).phase_max_deg < 1e-4
    assert cal.findings == ()


@pytest.mark.parametrize(
    ("options", "part", "value"),
    [({"relative_noise": 0.03}, "relative_noise", 0.03), ({"detector_noise_dbm": -30}, "detector_noise_w", 1e-6)],
)
def test_the_kind_of_noise_is_learnt(options, part, value):
    cal, _ = calibrated(elements=8, codes=32, snr_db=60, **options)
    assert getattr(cal.diagnostics, part) == pytest.approx(value, rel=0.2)


def test_noise_and_compression_are_named():
    assert "times more averaging" in calibrated(snr_db=12)[0].findings[0].message
    assert ("nonlinear", None) in kinds(calibrated(snr_db=40, compression_dbm=-14)[0])
    with pytest.raises(labcal.UndeterminedError, match="No signal"):
        calibrated(snr_db=-40)


def test_any_elements_may_be_on():
    bench, rng, readings = world(snr_db=math.inf), np.random.default_rng(0), []
    for _ in range(200):
        setting = labcal.Setting((n, rng.integers(8)) for n in range(4) if rng.uniform() < 0.7)
        bench.apply(setting)
        readings.append(labcal.Reading(setting, bench.read_watts()))
    assert accuracy(calibrator_for(Size(4, 8), Method()).solve(readings).response, bench.truth).phase_max_deg < 1e-5


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(labcal.InputError, match="outside the limits"):
        calibrator_for(Size(5000, 8), Method())


@pytest.mark.parametrize("path", PHASE_TABLES, ids=str)
@pytest.mark.slow
def test_measured_shifters_as_the_truth(path):
    cal, truth = calibrated(table=path, table_frequency=2.4e9, snr_db=math.inf)
    assert accuracy(cal.response, truth).phase_max_deg < 0.01
    assert accuracy(cal.response, truth).gain_max_db < 0.001


@pytest.mark.slow
def test_a_short_uneven_shifter_is_recovered(tmp_path):
    rows = (f"0,{k},{-k / 8},{250 * (k / 23) ** 1.6}" for k in range(24))
    (tmp_path / "t.csv").write_text("\n".join(["element,code,gain_db,phase_deg", *rows]), encoding="utf-8")
    for seed in range(5):
        cal, truth = calibrated(table=tmp_path / "t.csv", seed=seed, snr_db=math.inf)
        assert accuracy(cal.response, truth).phase_max_deg < 0.01


@pytest.mark.parametrize("solver", ["closed-form", "least-squares"])
@pytest.mark.parametrize("elements", [2, 4])
@pytest.mark.slow
def test_the_papers_solvers_manage_with_two_strong_elements(solver, elements):
    weak = [{"kind": "weak", "element": n} for n in range(1, elements - 1)]
    for seed in range(5):
        cal, truth = calibrated({"solver": solver}, elements=elements, faults=weak, seed=seed, snr_db=math.inf)
        assert accuracy(cal.response, truth).phase_max_deg < 1e-3


@pytest.mark.slow
def test_gain_and_relative_phase_error_bars_are_the_size_of_the_errors():
    scores = []
    for seed in range(25):
        cal, truth = calibrated(seed=seed)
        ratio = cal.response / truth
        gain_db, phase_deg = 20 * np.log10(abs(ratio)), np.angle(ratio / ratio.mean(), deg=True)
        scores.append([(gain_db - gain_db.mean()) / cal.gain_sigma_db, phase_deg / cal.relative_phase_sigma_deg])
    assert np.std(scores, axis=(0, 2, 3)) == pytest.approx([1, 1], abs=0.15)


def test_an_element_that_turns_the_other_way_is_named():
    bench = world(snr_db=40)
    bench.truth[3] = bench.truth[3].conj()
    assert ("reversed", 3) in kinds(labcal.calibrate(bench, bench))


@pytest.mark.parametrize("seed", [298, 570, 736, 859])
def test_a_glitch_that_moves_a_state_and_leaves_no_residual_is_read_again(seed):
    cal, truth = calibrated(seed=seed, glitch_rate=0.003)
    assert accuracy(cal.response, truth).phase_max_deg < 10


@pytest.mark.parametrize("options", [{"isolation_db": 20}, {"drift_db": 1}, {"glitch_rate": 0.05}])
def test_findings_describe_the_table_that_is_returned(options):
    ml, classic = (calibrated({"solver": solver}, snr_db=50, **options)[0] for solver in ("ml", "least-squares"))
    assert re.search("was fitted and removed|were left out", ml.findings[0].message)
    assert not any(re.search("and removed|were left out", each.message) for each in classic.findings)
    assert "does not correct" in classic.findings[0].message


def test_another_list_of_as_many_readings_gets_its_own_table():
    calibrator = calibrator_for(Size(4, 8), Method(guards=False))
    for seed in (1, 2):
        cal, truth = calibrated(PLAIN, seed=seed, snr_db=80)
        assert accuracy(calibrator.solve(cal.readings).response, truth).phase_max_deg < 0.1


def test_a_state_that_nearly_cancels_its_reference_is_not_left_on_the_wrong_side_of_the_null():
    bench = world(seed=16, snr_db=40, drift_db=0.5)
    cal = labcal.calibrate(bench, bench)
    assert (abs(errors_of(cal, bench.in_use)[0]) < 4 * cal.relative_phase_sigma_deg).all()


@pytest.mark.slow
def test_a_large_clean_log_has_no_finding_and_no_wild_error_bar():
    cal, _ = calibrated(PLAIN, elements=96, codes=64)
    assert (cal.findings, cal.gain_sigma_db.max() < 1) == ((), True)
