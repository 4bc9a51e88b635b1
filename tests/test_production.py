"""Limits, verdicts and records. LABCAL_LINE_UNITS=200 gives the long line."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import numpy as np
import pytest

import labcal
from labcal.core.errors import BenchError
from labcal.records.yields import yield_tables
from labcal.runner import record
from labcal.runner.sequence_file import load_sequence
from tests.kit import ROOT, assert_safe, quick_bench, result_of, served, table_of, world
from tests.test_faults import journal
from tests.test_hardware import write_bench

SCHEMA = json.loads((ROOT / "labcal/records/result.schema.json").read_bytes())
RUN = ("run", "bench.toml", "--out", "run", "--no-report", "--sequence", "s.toml")


def sequence(text):
    Path("s.toml").write_text(text, encoding="utf-8")


@pytest.mark.parametrize(
    ("simulation", "code", "outcome"),
    [({}, 0, "pass"), ({"faults": [{"kind": "dead", "element": 1}]}, 1, "fail"), ({"snr_db": 12}, 3, "error")],
)
def test_a_bad_unit_is_not_a_bad_bench(cli, simulation, code, outcome):
    write_bench(simulation=simulation)
    sequence("[limits]\nmax_dead_elements = 0\nmax_rms_phase_error_deg = 10")
    assert cli(*RUN, "--dry-run")[0] == code
    jsonschema.validate(result_of("run"), SCHEMA)
    suite = ElementTree.parse("run/junit.xml").find("testsuite")
    assert result_of("run")["outcome"] == outcome
    assert (suite.get("failures"), suite.get("errors")) == (str(int(code == 1)), str(int(code == 3)))


def test_every_limit_at_two_frequencies(cli):
    write_bench(meter={"path_loss_db": 40}, simulation={"snr_db": 70})
    sequence('frequencies = ["27 GHz", "28.5 GHz"]')
    assert cli("run", "bench.toml", "--out", "gold", "--sequence", "s.toml", "--dry-run", "--no-report")[0] == 0
    truth_db = 20 * np.log10(abs(world().truth))
    spread_db = np.ptp(truth_db.mean(axis=1))
    limits = {
        "gain_spread_db": spread_db,
        "gain_ripple_db": 3,
        "verify_error_db": 1,
        "golden_gain_db": 1,
        "golden_phase_deg": 1,
    }
    sequence(
        'frequencies = ["27 GHz", "28.5 GHz"]\nverify = true\ngolden = "gold"\n'
        "codebook.directions = [0, 30]\n[limits]\n"
        + "".join(f"max_{name} = {value}\n" for name, value in limits.items())
        + "min_peak_eirp_dbm = 40\nmin_percentile_eirp_dbm = 20"
    )
    assert cli(*RUN, "--dry-run")[0] == 1
    got = {each["name"]: each for each in result_of("run")["limits"] if each["frequency_hz"] == 28.5e9}
    assert got["max_gain_spread_db"]["value"] == pytest.approx(spread_db, abs=0.01)
    assert got["max_gain_ripple_db"]["value"] == pytest.approx(np.ptp(truth_db, axis=1).max(), abs=0.01)
    assert got["min_peak_eirp_dbm"]["margin"] == pytest.approx(-20 + 40 + 12 - 40, abs=1.2)
    assert [name for name, each in got.items() if not each["passed"] and "spread" not in name] == ["min_peak_eirp_dbm"]
    assert Path("run/27GHz/codebook.h").exists()
    jsonschema.validate(result_of("run"), SCHEMA)


def test_a_value_at_its_limit_is_marginal(cli):
    write_bench()
    cli("run", "bench.toml", "--out", "first", "--dry-run", "--no-report")
    sequence(f"limits.max_gain_spread_db = {np.ptp(20 * np.log10(abs(table_of('first'))).mean(axis=1)) + 0.01}")
    assert "ok, marginal" in cli(*RUN, "--dry-run")[1]


def test_a_sequence_resumes_at_its_second_frequency(cli):
    sequence('frequencies = ["9 GHz", "11 GHz"]\nguards = false')
    with served("bench.toml", quick_bench()) as bench:
        bench.mocks.meter_faults.at = dict.fromkeys([150, 151, 152], "sentinel")
        assert cli(*RUN)[0] == 3
        assert cli("resume", "run", "--no-report")[0] == 0
        assert bench.mocks.source.number("FREQ") == bench.mocks.meter.number("FREQ") == 11e9
    assert result_of("run")["readings"] == 2 * 93 + 16


def test_a_record_that_cannot_be_written_is_no_pass(cli, monkeypatch):
    def full(path, content):
        raise BenchError("cannot write.")

    monkeypatch.setattr(record, "write_atomically", full)
    assert cli("demo", "--out", "run", "--no-report")[0] == 3
    assert result_of("run")["outcome"] == "error"


@pytest.mark.parametrize("serial", ["../x", "=1+1", "<b>", "A'B"])
def test_serial_numbers_stay_text(cli, serial):
    write_bench()
    sequence("limits.max_dead_elements = 0")
    assert cli(*RUN, "--dry-run", f"--dut={serial}", f"--station={serial}", "--db", "u.db")[0] == 0
    assert result_of("run")["dut"] == ElementTree.parse("run/junit.xml").find(".//property").get("value") == serial
    assert "1 simulated runs are left out" in cli("yield", "--db", "u.db")[1]
    assert f"\n{serial} " in cli("yield", "--db", "u.db", "--simulated", "--html", "y.html")[1]
    assert b"<b>" not in Path("y.html").read_bytes()
    assert "0 were new" in cli("import", ".", "--db", "u.db")[1]


def test_yield_counts_first_and_last_verdicts():
    def run(dut, outcome, value=1.0):
        limit = {
            "name": "max_x_db",
            "frequency_hz": 1e9,
            "limit": 4,
            "value": value,
            "margin": 4 - value,
            "passed": value <= 4,
        }
        return {"id": "", "dut": dut, "outcome": outcome, "station": "s", "started": "2026-01-01", "limits": [limit]}

    tables = yield_tables(
        [run("a", "error"), run("a", "pass"), run("b", "fail", 5), run("b", "pass"), run("c", "pass", 3)]
    )
    assert tables[0].rows == [("3", "66.7%", "100.0%", "5", "1")]
    assert tables[1].rows == [("max_x_db = 4", "1 GHz", "1", "3", "2", "0.17")]


def test_a_line_of_units_on_an_open_station(cli):
    faults = [
        {"kind": "dead"},
        {"kind": "weak", "loss_db": 9},
        {"kind": "stuck_bit", "bit": 0},
        {"kind": "stuck_bit", "bit": 2},
    ]
    errors, units = 0, int(os.environ.get("LABCAL_LINE_UNITS", 12))
    with (
        served("bench.toml", quick_bench(fault_rate=0.001, glitch_rate=0.003)) as bench,
        labcal.Station("bench.toml", "production") as line,
    ):
        for unit in range(units):
            planted = [{**faults[unit // 10 % 4], "element": unit // 30 % 4}] * (unit % 10 == 1)
            bench.world.truth = world(seed=unit, faults=planted).truth
            bench.world.level_db = -22 * (unit % 25 == 7)  # the probe has slipped
            outcome = line.run(f"SN{unit}", f"runs/{unit}").outcome
            assert outcome in ("fail" if planted else "pass", "error"), unit
            errors += outcome == "error"
            assert_safe(bench)
    print(f"{errors} bench errors")
    assert 1 <= errors <= 1 + units // 8


@pytest.mark.skipif(sys.platform == "win32", reason="needs sh")
@pytest.mark.parametrize(
    "command",
    [
        ["sh", "-c", 'labcal() { "$PYTHON" -m labcal "$@"; }; echo SN1 | . "$EXAMPLES/line.sh"'],
        ["sh", "-c", 'cp "$EXAMPLES/test_unit.py" . && "$PYTHON" -m pytest test_unit.py'],
        ["sh", "-c", '"$PYTHON" "$EXAMPLES/openhtf_phase.py" SN1'],
    ],
)
def test_examples(cli, command):
    names = {
        "PYTHON": sys.executable,
        "EXAMPLES": str(ROOT / "docs/examples"),
        "SERIAL": "SN1",
        "PYTHONPATH": str(ROOT),
    }
    with served("bench.toml"):
        subprocess.run(command, env=os.environ | names, check=True, timeout=120)
    assert [(result_of(run)["dut"], result_of(run)["outcome"]) for run in Path("runs").iterdir()] == [("SN1", "pass")]


@pytest.mark.parametrize(("name", "plan"), [("quick", "rev"), ("bench", "paper"), ("production", "paper")])
def test_shipped_sequences_run(cli, name, plan):
    write_bench()
    assert cli(*RUN[:-1], name, "--dry-run")[0] == 0
    assert load_sequence(name).plan == result_of("run")["settings"]["method"]["plan"] == plan


def test_files_of_format_1_still_open(cli):
    shutil.copytree(ROOT / "tests/formats/1", ".", dirs_exist_ok=True)
    assert (
        cli("solve", "finished", "--out", "again", "--no-report")[0]
        == cli("codebook", "finished", "--beams", 2)[0]
        == 0
    )
    assert table_of("again") == pytest.approx(table_of("finished"), abs=0.02)
    assert "0.00 dB" in cli("compare", "finished", "again")[1]
    assert "100.0%" in cli("yield", "--db", "units.db", "--simulated")[1]
    saved = journal()
    assert cli("resume", "run", "--no-report")[0] == 0
    assert journal().startswith(saved)
    assert cli("run", "bench.toml", "--sequence", "sequence.toml", "--out", "new", "--dry-run", "--no-report")[0] == 0


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# truncated", "is empty"),
        ("limits.max_gain_spred_db = 6", "did you mean 'max_gain_spread_db'"),
        ("limits.max_verify_error_db = 1", "needs verify = true"),
        ("codebook.beams = 2\nlimits.min_peak_eirp_dbm = 1", "needs meter.path_loss_db"),
    ],
)
def test_a_sequence_that_cannot_judge_is_refused(cli, text, words):
    write_bench()
    sequence(text)
    code, _, err = cli(*RUN, "--dry-run")
    assert (code, Path("run").exists()) == (2, False)
    assert words in err
