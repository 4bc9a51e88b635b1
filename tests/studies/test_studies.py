from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import labcal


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
