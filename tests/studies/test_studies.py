from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

import labcal
from labcal.studies import gains, monte_carlo, phaser_routine
from labcal.studies.plots import plot


def test_studies_give_the_same_numbers_on_any_executor():
    with ThreadPoolExecutor(2) as executor:
        assert repr(labcal.run_study("rev", arrays=2, executor=executor)) == repr(labcal.run_study("rev", arrays=2))


def rows_by(name, *keys):
    return {tuple(row[key] for key in keys): row for row in labcal.run_study(name, arrays=4)}


def test_the_accuracy_study_finds_the_known_errors():
    rows = rows_by("accuracy", "snr_db", "method")
    assert len(rows) == 5 * 4
    for method, error_deg in (("closed form", 2.6), ("least squares", 1.7), ("ml", 1.45), ("Cramér-Rao bound", 1.44)):
        assert rows[30, method]["phase_avg_deg"] == pytest.approx(error_deg, rel=0.35)


def test_the_rev_study_shows_what_fitting_gains():
    rows = rows_by("rev", "snr_db", "method")
    assert rows[30, "fitted REV"]["phase_avg_deg"] < 1 < 5 < rows[30, "classic REV"]["phase_avg_deg"]


def test_the_coverage_study_shows_what_calibration_gains():
    median_db = {
        key[1]: row["eirp_db"] for key, row in rows_by("coverage", "percentile", "method").items() if key[0] == 50
    }
    assert median_db["uncalibrated"] + 0.5 < median_db["ml"] == pytest.approx(median_db["true table"], abs=0.2)


@pytest.mark.slow
def test_the_command_writes_a_table_and_a_plot(cli):
    assert cli("study", "rev", "--arrays", 2)[0] == 0
    assert Path("studies/rev.csv").read_text(encoding="utf-8").startswith("snr_db,method,arrays,phase_avg_deg")
    assert Path("studies/rev.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_rough_study_has_a_row_for_each_case_and_plan(cli, monkeypatch):
    cases = [{"array": "4 x 8", "snr_db": 45, "effect": effect} for effect in ("clean", "memory")]
    monkeypatch.setitem(monte_carlo._STUDIES, "rough", replace(monte_carlo._STUDIES["rough"], cases=cases))
    rows = labcal.run_study("rough", arrays=1)
    assert [(row["method"], row["with_findings"]) for row in rows] == [
        ("paper", 0),
        ("optimal", 0),
        ("paper", 1),
        ("optimal", 1),
    ]
    assert all(0.1 < row["phase_rms_deg"] < 0.4 for row in rows)
    assert plot("rough", rows).startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_gains_study_judges_the_table_and_the_look_up_table_by_the_truth(monkeypatch):
    small = replace(monte_carlo._STUDIES["gains"], cases=[{"array": "4 elements"}])
    monkeypatch.setitem(monte_carlo._STUDIES, "gains", small)
    monkeypatch.setitem(gains.CHIP, "codes", 32)
    (row,) = labcal.run_study("gains", arrays=1)
    assert row["phase_rms_deg"] < 2 and row["corrected_db"] < row["before_db"]
    assert row["corrected_deg"] == pytest.approx(row["expected_deg"], rel=0.1)
    assert plot("gains", [row]).startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_phaser_study_counts_each_methods_captures_and_both_align_the_kit(monkeypatch):
    small = replace(monte_carlo._STUDIES["phaser"], cases=[{"snr_db": 45, "corrects": "elements"}])
    monkeypatch.setitem(monte_carlo._STUDIES, "phaser", small)
    monkeypatch.setattr(phaser_routine, "_AVERAGES", 1)
    usual, ours = rows = labcal.run_study("phaser", arrays=1)
    assert usual["captures"] == 3 + 2 * (2 + 8 + 7 * 128)
    assert 0 < ours["search_captures"] < ours["captures"] < ours["most_captures"] < 7251 / 20
    assert 1 < ours["steered_deg"] < 2 and usual["steered_deg"] < 5
    assert max(usual["gain_db"], ours["gain_db"]) < 0.25
    assert plot("phaser", rows).startswith(b"\x89PNG")


def test_only_the_gains_study_takes_a_table(cli):
    code, _, err = cli("study", "rev", "--table", "chip.csv")
    assert (code, "takes no measured table" in err) == (2, True)


@pytest.mark.slow
def test_no_log_in_any_pattern_is_beyond_three_times_its_claimed_error():
    rows = labcal.run_study("logs", arrays=5, seed=40)
    assert max(row["worst_times_claimed"] for row in rows) < 3
    refused = {row["pattern"]: row["refused"] for row in rows}
    assert (refused["half turns"] >= 4, refused["half on"]) == (True, 0)
    assert plot("logs", rows).startswith(b"\x89PNG")
