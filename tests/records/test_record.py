import json
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import numpy as np
import pytest

import labcal
from labcal.core.errors import BenchError
from labcal.core.events import Finished, Note, Pick, Started, Watch
from labcal.drivers.chips.profiles import ProfileFiles
from labcal.records import folder as run_folder
from labcal.records.prior import StoredPrior, read_prior, write_prior
from labcal.solver.priors import prior_from
from tests.kit.builders import (
    PROFILES,
    ROOT,
    calibrated,
    dry_run,
    fault,
    patient_bench,
    quick_bench,
    served,
    stopped,
    write_bench,
)
from tests.kit.folders import result_of, yield_row

SCHEMA = ROOT / "labcal/records/result.schema.json"


def test_the_kept_schema_is_the_one_that_the_record_generates():
    generated = subprocess.check_output([sys.executable, "-m", "labcal.records.record"], cwd=ROOT)
    assert json.loads(generated) == json.loads(SCHEMA.read_bytes()), "python -m labcal.records.record prints it"


def test_new_and_released_records_follow_the_schema(cli):
    dry_run(cli, "a", "frequencies = [9e9, 11e9]\ncodebook.beams = 2\nlimits.max_dead_elements = 0", **fault("dead"))
    stopped(3, dry_run=True)
    validator = jsonschema.Draft202012Validator(json.loads(SCHEMA.read_bytes()))
    paths = [*Path().rglob("result.json"), *(ROOT / "tests/formats").rglob("result.json")]
    assert [path for path in paths if not validator.is_valid(json.loads(path.read_bytes()))] == []
    assert (len(paths) > 20, validator.is_valid(result_of("run") | {"outcome": "good"})) == (True, False)


def test_a_table_is_tied_to_its_frequency_and_versions(cli):
    cli("demo", "--out", "run", "--no-report")
    assert result_of("run")["settings"]["bench"]["frequency"] == result_of("run")["frequency_hz"] == 1e10
    assert "pyvisa" in result_of("run")["versions"]


def test_the_folder_gives_back_the_table_and_its_residuals(cli):
    with labcal.Station(
        quick_bench(isolation_db=20, drift_db=1, glitch_rate=0.03, droop_db=0.5), dry_run=True
    ) as station:
        run = station.run(None, "run")
    record, stored = run_folder.RunFolder(Path("run")).read_table()
    assert (run.result, record, stored.findings) == (result_of("run"), run.record, run.calibration.findings)
    for name in ("response", "gain_sigma_db", "phase_sigma_deg", "relative_phase_sigma_deg"):
        assert getattr(stored, name) == pytest.approx(getattr(run.calibration, name), rel=1e-3), name
    found = dict(vars(run.calibration.diagnostics))
    assert (found.pop("terms"), "droop" in record.bench_terms.terms) == (stored.diagnostics.terms, True)
    for name, value in found.items():
        assert np.allclose(getattr(stored.diagnostics, name), value, rtol=1e-3, atol=0), name
    assert record.noise.readings_left_out == (~stored.diagnostics.used).sum() > 0


def test_a_run_folder_outlives_its_profile(cli):
    Path("mine").mkdir()
    shutil.copy(ROOT / "drivers/profiles/adar1000_phase.csv", "mine/t.csv")
    bands = '[{lowest = "1 GHz", highest = "9 GHz", table = "gone.csv"},'
    bands += '{lowest = "20 GHz", highest = "30 GHz", table = "t.csv"}]'
    text = f'extends = "adar1000"\nphase = {{codes = 128, bands = {bands}}}\n'
    Path("mine/p.toml").write_text(text + "map = [{chip = 0, channel = 3}, {chip = 0, channel = 1}]", encoding="utf-8")
    write_bench({"profile": "mine/p.toml"})
    stopped(30, dry_run=True)
    assert cli("run", "bench.toml", "--out", "first", "--dry-run", "--no-report")[0] == 0
    assert cli("codebook", "first", "--directions=20", "--bench", "bench.toml", "--out", "then")[0] == 0
    shutil.rmtree("mine")
    Path("first").rename("moved")
    assert cli("codebook", "moved", "--directions=20")[0] == cli("resume", "run", "--no-report")[0] == 0
    assert Path("moved/codebook_registers.txt").read_bytes() == Path("then/codebook_registers.txt").read_bytes()


@pytest.mark.parametrize("name", ["adar1000", "cn0566", "pe44820", *map(str, sorted(PROFILES.glob("*.toml")))])
def test_the_copy_of_a_profile_is_the_same_profile(tmp_path, name):

    table = (files := ProfileFiles(name)).table_at(1e10)
    for file, text in files.copy().items():
        (tmp_path / file).write_text(text, encoding="utf-8")
    copy = ProfileFiles(str(tmp_path / "profile.toml"))
    assert repr(copy.table_at(1e10)) == repr(table)
    assert repr(copy.profile.model_dump(exclude={"phase"})) == repr(files.profile.model_dump(exclude={"phase"}))


def test_a_record_that_cannot_be_written_is_no_pass(cli, monkeypatch):
    def full(path, content):
        raise BenchError("cannot write.")

    monkeypatch.setattr(run_folder, "write_atomically", full)
    assert dry_run(cli, "run", "production")[0] == 3
    assert [result_of("run")[key] for key in ("outcome", "judged", "complete")] == ["error", False, False]


def test_a_damaged_record_is_named(cli):
    dry_run(cli, "run")
    Path("run/result.json").write_text(json.dumps(result_of("run") | {"limits": 3}), encoding="utf-8")
    code, _, err = cli("report", "run")
    assert (code, "result.json is damaged (limits" in err, "skipped" in cli("yield", ".")[2]) == (2, True, True)


@pytest.mark.parametrize("serial", ["../x", "=1+1", "<b>", "A'B"])
def test_serial_numbers_stay_text(cli, serial):
    flags = f"--dut={serial}\r", f"--station={serial}", "--db", "u.db"
    assert dry_run(cli, "run", "limits.max_dead_elements = 0", *flags)[0] == 0
    assert result_of("run")["dut"] == ElementTree.parse("run/junit.xml").find(".//property").get("value") == serial
    assert "1 simulated runs are left out" in cli("yield", "--db", "u.db")[1]
    assert f"\n{serial} " in cli("yield", "--db", "u.db", "--simulated", "--html", "y.html")[1]
    assert b"<b>" not in Path("y.html").read_bytes()
    assert "0 were new" in cli("import", ".", "--db", "u.db")[1]


@pytest.mark.parametrize("serial", ["", " ", "a\tb", "x" * 201])
def test_a_serial_number_that_is_none_is_refused(cli, serial):
    assert (dry_run(cli, "run", None, f"--dut={serial}")[0], Path("run").exists()) == (2, False)


def test_a_run_is_in_the_yield_from_its_first_reading(cli):
    def look(event):
        if not rows:  # all that a kill would leave
            rows.extend(yield_row(cli, *where) for where in (["run"], ["--db", "u.db"]))

    rows = []
    with labcal.Station(quick_bench(), "quick", dry_run=True, db="u.db", watch=Watch(listeners=[look])) as station:
        station.run("SN1", "run")
    assert [(row["runs"], row["stopped"]) for row in rows] == [("1", "1")] * 2
    assert yield_row(cli, "--db", "u.db")["final"] == "100.0%"


def test_of_two_copies_of_a_run_the_later_counts(cli):
    write_bench()
    stopped(70, "production", "b", dry_run=True)
    for name in "ac":
        shutil.copytree("b", name)
    cli("resume", "b", "--no-report")
    assert (yield_row(cli, ".")["runs"], yield_row(cli, ".")["final"]) == ("1", "100.0%")


def test_one_stream_tells_all_and_released_listeners_hear_readings_and_picks_only(cli):
    events, heard, totals, frames = [], [], [], []
    watch = Watch(lambda *counts: totals.append(counts), [heard.append], frames.append, [events.append])
    with served("bench.toml", patient_bench()) as bench, labcal.Station("bench.toml", watch=watch) as station:
        bench.mocks.meter_faults.at = {9: "sentinel"}
        run = station.run(None, "run")
    assert heard == [each for each in events if isinstance(each, labcal.Reading | Pick)]
    assert [each for each in heard if isinstance(each, labcal.Reading)] == list(run.calibration.readings)
    assert (totals, Started(106, 0, 1e10) in events, events[-1]) == ([(106, 0)], True, Finished(Path("run")))
    assert Counter(each.topic for each in events if isinstance(each, Note)) == {"frame": len(frames), "retried": 1}
    assert run.result["retries"] == 1


def test_a_prior_comes_back_as_it_was_written(tmp_path):
    prior = prior_from([calibrated(seed=seed)[0] for seed in range(3)], 1)
    write_prior(tmp_path / "prior.json", StoredPrior(prior, simulated=True))
    stored = read_prior(tmp_path / "prior.json")
    assert stored.simulated
    assert all(np.array_equal(value, getattr(stored.prior, name)) for name, value in vars(prior).items())
