"""Verdicts on whole runs."""

from pathlib import Path

import numpy as np
import pytest

from tests.kit.builders import RUN, dry_run, fault, quick_bench, served, world
from tests.kit.folders import columns_of, junit_counts, limits_of, result_of

DESIGN = {"shared": 0.95, "design_seed": 5}


def truth_file(response, more=""):
    rows = (f"{n},{k},{20 * np.log10(abs(x))},{np.angle(x, deg=True)}{more}" for (n, k), x in np.ndenumerate(response))
    return "".join(f"{row}\n" for row in rows)


@pytest.mark.parametrize(
    ("simulation", "code", "outcome"), [({}, 0, "pass"), (fault("dead"), 1, "fail"), ({"snr_db": 12}, 3, "error")]
)
def test_a_bad_unit_is_not_a_bad_bench(cli, simulation, code, outcome):
    got, out, _ = dry_run(cli, "run", "[limits]\nmax_dead_elements = 0\nmax_rms_phase_error_deg = 10", **simulation)
    assert (got, result_of("run")["outcome"], result_of("run")["judged"]) == (code, outcome, code != 3)
    assert (f"Verdict: {outcome.upper()}" in out, ": ok" in out) == (True, code != 3)
    counts = {"tests": 3, "failures": int(code == 1), "errors": int(code == 3), "skipped": 2 if code == 3 else 0}
    assert junit_counts("run") == counts


def test_a_unit_with_no_limits_is_never_shown_as_a_pass(cli):
    code, out, _ = dry_run(cli, "run", **fault("dead"))
    assert (code, result_of("run")["outcome"], result_of("run")["judged"]) == (0, "pass", False)
    assert ("Verdict: calibrated, not judged" in out, "PASS" in out) == (True, False)
    assert (junit_counts("run")["skipped"], b"calibrated, not judged" in Path("run/junit.xml").read_bytes()) == (
        1,
        True,
    )


def test_every_limit_at_two_frequencies_against_another_unit(cli):
    def bands(*tables):
        rows = (truth_file(table, f",{hz}") for table, hz in zip(tables, (27e9, 28.5e9), strict=True))
        Path("t.csv").write_text("element,code,gain_db,phase_deg,freq_hz\n" + "".join(rows), encoding="utf-8")
        return {"meter": {"path_loss_db": 40}, "table": "t.csv", "snr_db": 70}

    low, high = world(seed=1).truth, world(seed=2).truth
    odd = high * np.exp(1j * np.radians([[4], [-4], [4], [-4]])) * 10 ** (np.array([[0], [0], [0], [-8]]) / 20)
    frequencies = 'frequencies = ["27 GHz", "28.5 GHz"]\n'
    assert dry_run(cli, "gold", frequencies, **bands(low, high))[0] == 0
    limits = "max_gain_spread_db = 3\nmax_gain_ripple_db = 3\nmax_verify_error_db = 1\nmax_golden_gain_db = 1\n"
    limits += "max_golden_phase_deg = 1\nmin_peak_eirp_dbm = 25\nmax_peak_eirp_dbm = 35\nmin_percentile_eirp_dbm = 15"
    text = f'{frequencies}verify = true\ngolden = "gold"\ncodebook.directions = [0, 30]\n[limits]\n{limits}'
    assert dry_run(cli, "run", text, **bands(low, odd))[0] == 1
    got, gain_db = limits_of("run/28.5GHz"), 20 * np.log10(abs(odd))
    assert [result_of(f"run/{name}")["outcome"] for name in ("27GHz", "28.5GHz")] == ["pass", "fail"]
    assert {name: each["value"] for name, each in got.items() if not each["passed"]} == pytest.approx(
        {"max_gain_spread_db": np.ptp(gain_db.mean(axis=1)), "max_golden_gain_db": 12**0.5, "max_golden_phase_deg": 4},
        abs=0.02,
    )
    assert got["max_gain_ripple_db"]["value"] == pytest.approx(np.ptp(gain_db, axis=1).max(), abs=0.02)
    assert got["min_peak_eirp_dbm"]["value"] == pytest.approx(-20 + 40 + 20 * np.log10(3.4), abs=1.2)
    assert (len(result_of("run")["limits"]), Path("run/27GHz/codebook.h").exists()) == (16, True)


def test_a_frequency_that_cannot_be_judged_does_not_hide_a_failure_at_the_next(cli):
    good = world().truth
    rows = truth_file(good, ",27e9") + truth_file(good * [[1], [1], [1], [0.1]], ",28e9")
    Path("t.csv").write_text("element,code,gain_db,phase_deg,freq_hz\n" + rows, encoding="utf-8")
    limit = np.ptp(20 * np.log10(abs(good)).mean(axis=1)) / 2
    assert (
        dry_run(
            cli, "run", f"frequencies = [27e9, 28e9]\nlimits.max_gain_spread_db = {limit}", table="t.csv", snr_db=24
        )[0]
        == 1
    )
    assert [result_of(f"run/{name}")["outcome"] for name in ("27GHz", "28GHz")] == ["error", "fail"]


@pytest.mark.parametrize("flags", [(), ("--prior", "0", "1", "2"), ("--prior", "0", "1", "2", "--target-phase-deg", 3)])
def test_the_optimal_plan_does_not_smooth_one_bad_state_away(cli, flags):
    for n in range(3 if flags else 0):
        dry_run(cli, n, seed=100 + n, **DESIGN)
    truth = world(**DESIGN).truth
    truth[2, 5] *= 10 ** (-15 / 20)
    with served("bench.toml", quick_bench(frequency=28e9)) as bench:
        bench.world.truth = truth
        assert cli(*RUN, "--sequence", "production", "--plan", "optimal", "--budget", 93, *flags)[0] == 1
    table, ripple = columns_of("run"), limits_of("run")["max_gain_ripple_db"]
    assert (result_of("run")["readings"], table["inferred"].any(), ripple["element"]) == (93, False, 2)
    true_db = 20 * np.log10(abs(truth))
    assert table["gain_db"][2, 5] == pytest.approx(true_db[2, 5] - true_db.mean(), abs=3 * table["gain_sigma_db"][2, 5])


@pytest.mark.parametrize("planted", [fault("stuck", 0), fault("stuck_bit", 0, bit=2), fault("stuck_bit", bit=0)])
@pytest.mark.slow
def test_the_optimal_plan_fails_a_stuck_unit_even_if_that_element_is_its_anchor(cli, planted):
    assert dry_run(cli, "run", "production", "--plan", "optimal", **planted)[0] == 1
    assert limits_of("run")["max_stuck_elements"]["value"] == 1


def test_a_small_budget_still_judges_whole_elements(cli):
    flags = ("quick", "--plan", "optimal", "--budget", 45)
    assert (dry_run(cli, "good", *flags)[0], dry_run(cli, "weak", *flags, **fault("weak"))[0]) == (0, 1)


@pytest.mark.parametrize("seed", range(2, 5))
@pytest.mark.slow
def test_noise_does_not_fail_a_good_unit_on_ripple(cli, seed):
    dry_run(cli, "run", "production", array={"phase_bits": 6}, seed=seed, snr_db=25, gain_error_db=1.9)
    ripple, seen = limits_of("run")["max_gain_ripple_db"], np.ptp(columns_of("run")["gain_db"], axis=1).max()
    assert (seen > 4.5, result_of("run")["outcome"] != "fail") == (True, True)
    assert ripple["value"] - 3 * ripple["uncertainty"] < 3.6


@pytest.mark.parametrize(
    ("simulation", "code"),
    [
        ({"snr_db": 8}, 3),
        ({"snr_db": 2}, 3),
        ({"compression_dbm": -16}, 3),
        *((fault("stuck_bit", bit=b), 1) for b in range(3)),
    ],
)
def test_quick_sees_a_bad_bench_and_a_stuck_bit(cli, simulation, code):
    assert dry_run(cli, "run", "quick", seed=2, **simulation)[0] == code


def test_a_unit_that_is_low_on_every_element_fails_a_limit_on_level(cli):
    text = "[limits]\nmin_level_dbm = -23\nmax_level_dbm = -17\nmax_gain_ripple_db = 4.5"
    codes = [dry_run(cli, f"at{low}", text, level_dbm=-20 - low, snr_db=30 - low)[0] for low in (0, 15, -6)]
    assert (codes, limits_of("at15")["min_level_dbm"]["value"]) == ([0, 1, 1], pytest.approx(-35, abs=0.7))


@pytest.mark.parametrize(("planted", "spread_db"), [(fault("dead"), 24), (fault("stuck"), 1)])
def test_quick_records_no_more_spread_than_it_has_seen(cli, planted, spread_db):
    assert dry_run(cli, "run", "quick", **planted)[0] == 1
    assert limits_of("run")["max_gain_spread_db"]["value"] == pytest.approx(spread_db, abs=spread_db / 3 + 1)


def test_a_state_that_the_readings_left_unfixed_is_not_judged(cli, monkeypatch):
    monkeypatch.setattr("labcal.solver.tables.structured._inferred", lambda found, variance: np.arange(32) == 13)
    code, _, err = dry_run(cli, "run", "production", "--plan", "optimal")
    assert (code, "fix every state" in err) == (3, True)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_glitch_that_was_left_out_does_not_save_a_bad_unit(cli, seed):
    glitches = {"seed": seed, "glitch_rate": 0.02, "glitch_db": 6}
    assert dry_run(cli, "run", "production", **glitches, **fault("stuck_bit", bit=2))[0] == 1
    assert result_of("run")["noise"]["readings_left_out"] > 0
