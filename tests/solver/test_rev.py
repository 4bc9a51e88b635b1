import numpy as np
import pytest

import labcal
from labcal.core.accuracy import accuracy
from tests.kit.builders import (
    MEASURED,
    WORD,
    calibrated,
    fault,
    kinds,
    world,
    write_bench,
)
from tests.kit.folders import result_of, table_of


def test_rev_needs_no_off_state(cli):
    ideal = {"snr_db": 200, "gain_error_db": 0, "phase_error_deg": 0}
    write_bench({**WORD, "profile": "pe44820"}, simulation=ideal)
    code, out, _ = cli("run", "bench.toml", "--out", "run", "--dry-run", "--plan", "rev", "--no-report")
    assert (code, result_of("run")["readings"], "per-element values only" in out) == (0, 64, True)
    assert result_of("run")["against_truth"]["phase_max_deg"] < 1e-3


def test_classic_rev_is_as_good_as_its_step():
    cal, truth = calibrated(
        {"plan": "rev", "solver": "closed-form"}, codes=64, gain_error_db=0, phase_error_deg=0, snr_db=200
    )
    assert np.abs(np.angle(cal.response / truth * truth[0, 0], deg=True)).max() < 360 / 64 * 1.5


@pytest.mark.skipif(not MEASURED.is_dir(), reason="needs measured sweeps")
def test_a_real_rev_sweep(cli):
    element, code, power_db, phase_deg = np.loadtxt(MEASURED / "rev_28ghz_8ch_sweeps.csv", delimiter=",", skiprows=1).T
    codes = np.where(np.arange(8) == element[:, None], code[:, None], 63 * (np.arange(8) < element[:, None]))
    header = ",".join([*(f"code{n}" for n in range(8)), "power_dbm"])
    np.savetxt("log.csv", np.column_stack([codes, power_db]), "%g", ",", header=header)
    assert cli("solve", "log.csv", "--out", "run", "--no-report")[0] == 0
    recorded = np.fft.fft((10 ** (power_db / 20) * np.exp(1j * np.radians(phase_deg))).reshape(8, 64))[2:6, 1]
    error_deg = np.angle(table_of("run")[2:6, 0] / recorded * recorded[0] / table_of("run")[2, 0], deg=True)
    print(error_deg)
    assert np.ptp(error_deg) < 5


REV = {"plan": "rev"}


@pytest.mark.parametrize(
    ("options", "finding"),
    [
        ({"snr_db": 8}, ("noise", None)),
        ({"compression_dbm": -16}, ("misfit", None)),
        (fault("dead"), ("dead", 2)),
        (fault("stuck"), ("stuck", 2)),
        (fault("weak"), ("weak", 2)),
        *((fault("stuck_bit", bit=bit), ("stuck", 2)) for bit in range(3)),
    ],
)
@pytest.mark.slow
def test_rev_names_a_bad_bench_and_each_fault(options, finding):
    found = [kinds(calibrated(REV, seed=seed, **options)[0]) for seed in range(8)]
    assert sum(finding in each for each in found) >= 7
    assert {element for each in found for _, element in each} <= {None, 2}


@pytest.mark.parametrize("options", [{"snr_db": 22}, {"snr_db": 200}, {"codes": 4}, {"elements": 2}, {"codes": 32}])
@pytest.mark.slow
def test_a_healthy_rev_run_has_no_other_finding(options):
    assert [kinds(calibrated(REV, seed=seed, **options)[0]) for seed in range(12)] == [{("per-element", None)}] * 12


@pytest.mark.parametrize("planted", [fault("dead"), fault("stuck"), fault("stuck_bit", bit=2)])
@pytest.mark.slow
def test_an_element_that_does_not_turn_is_set_aside_and_spoils_no_other(planted):
    for seed in range(8):
        cal, truth = calibrated(REV, seed=seed, **planted)
        assert cal.live.tolist() == [True, True, False, True]
        assert accuracy(cal.response[cal.live], truth[cal.live]).phase_rms_deg < 15
        assert accuracy(cal.response[cal.live], truth[cal.live]).gain_rms_db < 1.6


def test_misfits_that_gather_on_one_element_are_its_fault():
    bench = world(elements=8, codes=16, gain_error_db=0.2, phase_error_deg=1, snr_db=50)
    bench.truth[5, [3, 6, 10, 13]] *= 0.2
    assert ("irregular", 5) in kinds(labcal.calibrate(bench, bench, "rev"))
