import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from labcal.core.accuracy import accuracy
from labcal.files.sequence import load_sequence
from tests.kit.builders import (
    ROOT,
    dry_run,
    fault,
    served,
    write_bench,
)
from tests.kit.folders import readings_of, result_of, table_of
from tests.kit.processes import posix


def test_demo_shows_its_error_and_writes_nothing(cli):
    code, out, err = cli("demo")
    assert (code, err, list(Path().iterdir())) == (0, "", [])
    assert all(words in out for words in ("SIMULATED", "R1 = Ant1", "known truth"))


def test_a_run_over_the_wire_recovers_the_truth_and_leaves_the_array_off(cli):
    with served("bench.toml", elements=8, snr_db=200) as bench:
        code, out, _ = cli("run", "bench.toml", "--out", "run", "--json")
        assert bench.mocks.board.drives() == {}
    assert code == 0
    assert json.loads(out) == result_of("run")
    assert result_of("run")["readings"] == len(Path("run/readings.jsonl").read_bytes().splitlines())
    assert result_of("run")["simulated"]
    assert accuracy(table_of("run"), bench.world.truth).phase_max_deg < 1e-4


def test_init_then_dry_run_marks_every_output(cli):
    assert cli("init")[0] == 0
    assert cli("init")[0] == 2
    code, out, _ = cli("run", "bench.toml", "--out", "run", "--dry-run")
    assert code == 0
    assert "Estimated time" in out
    assert out.startswith("SIMULATED")
    assert result_of("run")["simulated"] is json.loads(Path("run/run.json").read_bytes())["simulated"] is True
    assert all(reading["simulated"] is True for reading in readings_of("run"))
    for name in ("calibration.csv", "residuals.csv"):
        header, *rows = Path("run", name).read_text(encoding="utf-8").splitlines()
        assert (header.endswith(",simulated"), {row[-2:] for row in rows}) == (True, {",1"})
    assert b'<testsuite name="SIMULATED unit"' in Path("run/junit.xml").read_bytes()
    assert b"SIMULATED: no real unit" in Path("run/report.html").read_bytes()


def test_a_folder_is_never_overwritten(cli):
    cli("demo", "--out", "run")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    assert cli("demo", "--out", "run")[0] == 2
    assert before == {path: path.read_bytes() for path in Path("run").iterdir()}


def test_a_missing_instrument_is_the_benchs_fault(cli):
    with served("bench.toml"):
        pass
    code, _, err = cli("run", "bench.toml", "--out", "run")
    assert (code, result_of("run")["outcome"]) == (3, "error")
    assert "127.0.0.1" in err


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty and POSIX signals")
def test_mock_serves_on_a_pty_until_stopped(cli, tmp_path):
    command = [sys.executable, "-m", "labcal", "mock", "--pty", "--write-bench", tmp_path / "bench.toml"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as mock:
        try:
            assert b"/dev/" in mock.stdout.readline()
            assert cli("run", "bench.toml", "--out", "run", "--no-report")[0] == 0
        finally:
            mock.send_signal(signal.SIGTERM)
    assert mock.returncode == 143
    assert cli("run", "bench.toml", "--out", "late", "--no-report")[0] == 3
    assert result_of("late")["simulated"]  # though it never reached the mocks


def test_help_loads_nothing_heavy():
    script = "import sys, labcal.cli; print({'numpy', 'pydantic', 'pyvisa'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip() == b"set()"


def command(*words, **streams):
    names = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        [sys.executable, "-m", "labcal", *words], env=names, stderr=subprocess.PIPE, text=True, **streams
    )


@posix
def test_a_reader_that_has_had_enough_is_no_error(cli):
    reader, writer = os.pipe()
    os.close(reader)
    done = command("yield", ".", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full device")
@pytest.mark.slow
def test_output_that_is_lost_changes_no_verdict(cli):
    with Path("/dev/full").open("wb") as full:
        run, listing = command("demo", "--out", "run", "--no-report", stdout=full), command("yield", ".", stdout=full)
    assert (run.returncode, listing.returncode) == (result_of("run")["exit_code"], 3) == (0, 3)
    assert "cannot write the output" in run.stderr


@posix
def test_a_signal_during_the_report_comes_after_the_verdict(cli, monkeypatch):
    dry_run(cli, "first", "production", **fault("dead"))
    monkeypatch.setattr("labcal.report.run_page.write_report", lambda folder: signal.raise_signal(signal.SIGTERM))
    code, out, err = cli("run", "bench.toml", "--out", "run", "--dry-run", "--sequence", "production")
    assert (code, "Verdict: FAIL" in out, "The unit failed" in err) == (143, True, True)


def test_ctrl_c_while_labcal_loads_is_not_a_failed_unit(cli, monkeypatch):
    def press():
        raise KeyboardInterrupt

    monkeypatch.setattr("labcal.cli.entry.build_parser", press)
    assert cli("demo") == (130, "", "")


def test_the_summary_names_the_unit_the_sequence_and_the_frequency(cli):
    out = dry_run(cli, "run", "production", "--dut", "SN1", **fault("dead"))[1]
    assert "Unit SN1. Sequence production. Plan paper.\nAt 28 GHz: 4 elements" in out
    assert "max_dead_elements: 1, limit 0: FAILED (element 2)" in out


def test_summaries_fit_eighty_columns_and_name_what_failed(cli):
    faults = {"faults": [{"kind": "dead", "element": 1}, {"kind": "stuck", "element": 3}], "isolation_db": 25}
    limits = "limits = { max_rms_phase_error_deg = 12.5, max_dead_elements = 0, max_gain_spread_db = 6 }"
    sequence = f'frequencies = ["27.925 GHz", "28 GHz"]\n{limits}'
    code, *said = dry_run(cli, "run", sequence, "--dut", "A-long-serial-number-0123456789", **faults)
    assert (code, "FAILED (element 1)" in said[0], "Plan paper" in said[0], "At 27.925 GHz" in said[0]) == (
        1,
        True,
        True,
        True,
    )
    for words in ("yield . --simulated", "compare run/28GHz run", "codebook run/28GHz --directions -40,0,40"):
        code, *more = cli(*words.split())
        said += more
        assert code == 0
    write_bench()
    said += cli("check", "bench.toml", "--dry-run")[1:]
    assert [line for line in "\n".join(said).splitlines() if len(line) > 80] == []


def test_init_copies_a_shipped_sequence_and_its_advice_does_not_take_the_first_runs_folder(cli):
    assert "runs/first" not in cli("init")[1]
    assert cli("init", "mine.toml", "--sequence", "Production")[0] == 0
    assert load_sequence("mine.toml").limits == load_sequence("production").limits
    assert cli("init", "mine.toml", "--sequence", "quick")[0] == 2
