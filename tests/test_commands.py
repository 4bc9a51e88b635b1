import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from labcal.core.accuracy import accuracy
from tests.kit import BENCH, ROOT, result_of, served, table_of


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
    assert all(b"simulated" in path.read_bytes().lower() for path in Path("run").iterdir() if path.stat().st_size)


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


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("settle", "setle", "array: unknown key 'setle': did you mean 'settle'?"),
        ("10 GHz", "10 GHs", "frequency: '10 GHs' is not understood"),
        ("10 GHz", "10,250 GHz", "thousands or decimals"),
        ('port = "no-such-port"', "", "array.bus.port"),
        ('"serprog"', "“serprog”", "straight quotes"),
        ("adar1000", "adar100", "Use adar1000"),
        ("= 3", "= true", "takes a number"),
    ],
)
def test_bench_file_errors_name_file_key_and_cure(cli, old, new, words):
    Path("my.toml").write_text(BENCH.replace(old, new), encoding="utf-8")
    code, _, err = cli("run", "my.toml", "--out", "run")
    assert (code, Path("run").exists()) == (2, False)
    assert "my.toml" in err
    assert words in err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_bench_file_as_windows_saves_it(cli, encoding):
    text = "# 20 °C\n" + BENCH.replace("10 GHz", "10,5 ghz").replace("[meter]", "[Meter]").replace("serp", "SERP")
    Path("bench.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert cli("run", "bench.toml", "--out", "run", "--dry-run")[0] == 0
    assert result_of("run")["settings"]["bench"]["frequency"] == 10.5e9


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pty and POSIX signals")
def test_mock_serves_on_a_pty_until_stopped(cli, tmp_path):
    command = [sys.executable, "-m", "labcal", "mock", "--pty", "--write-bench", tmp_path / "bench.toml"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as mock:
        try:
            assert b"/dev/" in mock.stdout.readline()
            assert cli("run", "bench.toml", "--out", "run")[0] == 0
        finally:
            mock.send_signal(signal.SIGTERM)
    assert mock.returncode == 143


def test_help_loads_nothing_heavy():
    script = "import sys, labcal.cli; print({'numpy', 'pydantic', 'pyvisa'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip() == b"set()"
