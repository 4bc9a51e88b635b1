"""What releases stored. tests/formats/1 was written by the first, and 2 has gain codes. Neither is ever changed."""

import json
import re
import shutil
from pathlib import Path

import pytest

import labcal
from tests.kit.builders import ROOT, dry_run, stopped
from tests.kit.folders import journal, limits_of, result_of, table_of, yield_row

FORMAT_1 = ROOT / "tests/formats/1"
RUNS = ["paper", "optimal", "rev", "prior", "frequencies"]


@pytest.fixture
def stored(cli):
    shutil.copytree(FORMAT_1, ".", dirs_exist_ok=True)


def test_files_of_format_1_still_open(cli, stored):
    assert cli("solve", "finished", "--out", "again", "--no-report")[0] == 0
    assert cli("codebook", "finished", "--beams", 2)[0] == 0
    assert table_of("again") == pytest.approx(table_of("finished"), abs=0.02)  # within one error bar
    assert "\n0.000 dB and 0.00 deg rms" in cli("compare", "finished", "finished")[1]
    assert "\n0.000 dB" not in cli("compare", "runs/paper", "runs/optimal")[1]
    assert yield_row(cli, "--db", "units.db")["final"] == "100.0%"
    saved = journal()
    assert cli("resume", "run", "--no-report")[0] == 0
    assert journal().startswith(saved)
    assert cli("run", "bench.toml", "--sequence", "sequence.toml", "--out", "new", "--dry-run", "--no-report")[0] == 0


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_is_solved_to_the_same_table_and_verdict(cli, stored, name):
    table = Path("runs", name, "10GHz" if name == "frequencies" else "")
    assert cli("solve", f"runs/{name}", "--out", "again", "--no-report")[0] == 0
    assert table_of(Path("again", *table.parts[2:])) == pytest.approx(table_of(table), abs=0.02)
    assert (result_of("again")["judged"], limits_of("again").keys()) == (True, limits_of(table).keys())
    assert cli("codebook", table, "--directions=0")[0] == cli("verify", table)[0] == 0
    assert "Verdict: PASS" in cli("resume", f"runs/{name}", "--no-report")[1]


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_is_finished(cli, stored, name):
    folder = Path(f"runs/{name}-interrupted")
    saved = {path: path.read_bytes() for path in folder.rglob("readings.jsonl")}
    assert (cli("resume", folder, "--no-report")[0], result_of(folder)["judged"]) == (0, True)
    assert all(path.read_bytes().startswith(lines) for path, lines in saved.items())


def test_a_run_whose_budget_is_now_too_small_for_its_limits_is_finished_but_not_judged(cli, stored):
    code, _, err = cli("resume", "runs/small-budget-interrupted", "--no-report")
    assert (code, "fix every state" in err, table_of("runs/small-budget-interrupted").shape) == (3, True, (4, 4))


def test_the_yield_and_a_report_of_old_runs(cli, stored):
    assert list(yield_row(cli, "runs").values()) == ["5", "100.0%", "100.0%", "11", "0", "6", "0"]
    assert cli("report", "runs/solved")[0] == 0
    assert b"calibrated, not judged" in Path("runs/solved/report.html").read_bytes()


def test_limits_of_an_old_run_that_gave_no_verdict_count_for_nothing(cli, stored):
    result = result_of("runs/paper") | {"outcome": "error"}
    result["limits"][0]["passed"] = False
    Path("runs/paper/result.json").write_text(json.dumps(result), encoding="utf-8")
    cli("import", "runs/paper", "--db", "new.db")
    assert [yield_row(cli, *where)["bench errors"] for where in (["runs/paper"], ["--db", "new.db"])] == ["1", "1"]


def test_an_old_run_at_ten_hertz_opens_but_gives_no_beams(cli, stored):
    for path in Path("runs/rev").glob("r*.json"):
        path.write_bytes(path.read_bytes().replace(b"10000000000.0", b"10.0"))
    assert cli("compare", "runs/rev", "runs/rev")[0] == 0
    assert 'Did you mean "10 GHz"' in cli("codebook", "runs/rev", "--directions=0")[2]


def keys_of(table, above=""):
    for key, value in table.items():
        yield above + key
        inner = value[0] if isinstance(value, list) and value else value
        if isinstance(inner, dict):
            yield from keys_of(inner, f"{above}{key}.")


def test_new_results_have_every_key_that_the_release_wrote(cli):
    eirp = {"meter": {"path_loss_db": 40}}
    dry_run(cli, "paper", "codebook.directions = [0]\nlimits.min_peak_eirp_dbm = 20", **eirp)
    dry_run(cli, "rev", "quick")
    dry_run(cli, "frequencies", "frequencies = [9e9, 10e9]\nlimits.max_dead_elements = 0")
    stopped(3, "production", "paper-interrupted", dry_run=True)
    cli("solve", "paper", "--out", "solved", "--no-report")
    pinned = json.loads(Path(__file__).with_name("6b80fd9.json").read_bytes())["result_keys"]
    assert {name: set(keys) - set(keys_of(result_of(name))) for name, keys in pinned.items()} == {
        name: set() for name in pinned
    }
    assert {result_of(name)["format_version"] for name in pinned} == {1}


@pytest.fixture
def with_gain_codes(cli):
    shutil.copytree(ROOT / "tests/formats/2", ".", dirs_exist_ok=True)


def test_a_finished_run_of_format_2_opens_whole(cli, with_gain_codes):
    stored = labcal.load("finished")
    assert (result_of("finished")["format_version"], stored.response_by_gain.shape) == (2, (4, 6, 8))
    assert cli("verify", "finished", "--codebook")[0] == cli("report", "finished")[0] == 0
    assert cli("codebook", "finished", "--directions=0", "--level", "--format", "csv", "lut", "--out", "new")[0] == 0
    assert cli("solve", "finished", "--out", "again", "--no-report")[0] == 0
    assert labcal.load("again").response_by_gain == pytest.approx(stored.response_by_gain, abs=3e-5)  # an error bar
    assert limits_of("again").keys() == limits_of("finished").keys() != set()


def test_another_units_gain_table_is_refused(with_gain_codes):
    swapped = re.sub(rb"(?m)^[01]", lambda n: b"%d" % (1 - int(n[0])), Path("finished/gains.csv").read_bytes())
    Path("finished/gains.csv").write_bytes(swapped)
    with pytest.raises(labcal.InputError, match="differs at full gain"):
        labcal.load("finished")


def test_an_interrupted_run_of_format_2_is_finished_with_its_own_prior_and_golden_table(cli, with_gain_codes):
    saved = Path("interrupted/readings.jsonl").read_bytes()
    assert (cli("resume", "interrupted", "--no-report")[0], result_of("interrupted")["judged"]) == (0, True)
    assert Path("interrupted/readings.jsonl").read_bytes().startswith(saved)
    assert cli("run", "bench.toml", "--sequence", "sequence.toml", "--out", "new", "--dry-run", "--no-report")[0] == 0


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("result.json", b'"format_version": 2', b'"format_version": 3', "Upgrade labcal"),
        ("result.json", b'"format_version": 2', b'"format_version": 1', "go together"),
        ("gains.csv", b"\n3,5,7,", b"\n3,6,7,", "outside the array"),
        ("readings.jsonl", b"G5", b"G6", "out of range"),
    ],
)
def test_a_damaged_run_of_format_2_is_named(with_gain_codes, name, old, new, words):
    path = Path("finished", name)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(labcal.InputError, match=words):
        labcal.load("finished")
