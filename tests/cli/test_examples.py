import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.kit.builders import (
    ROOT,
    assert_safe,
    quick_bench,
    served,
)
from tests.kit.folders import result_of, yield_row


@pytest.mark.skipif(sys.platform == "win32", reason="needs sh")
@pytest.mark.parametrize(
    "command",
    [
        ["sh", "-c", 'labcal() { "$PYTHON" -m labcal "$@"; }; echo SN1 | . "$EXAMPLES/line.sh"'],
        ["sh", "-c", 'cp "$EXAMPLES/test_unit.py" . && "$PYTHON" -m pytest test_unit.py'],
        ["sh", "-c", '"$PYTHON" "$EXAMPLES/openhtf_phase.py" SN1'],
    ],
)
@pytest.mark.slow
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


@pytest.mark.skipif(sys.platform == "win32", reason="needs sh")
@pytest.mark.slow
def test_the_shell_loop_takes_serials_as_scanners_type_them(cli):
    script = 'labcal() { "$PYTHON" -m labcal "$@"; }; . "$0"'
    names = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    with served("bench.toml"):
        command = ["sh", "-c", script, ROOT / "docs/examples/line.sh"]
        done = subprocess.run(command, env=names, input=b"\nSN1\r\n\x1b\nSN2", capture_output=True, check=True)
    assert [line.split()[:2] for line in done.stdout.splitlines() if line.startswith((b"PASS", b"Not"))] == [
        [b"PASS", b"SN1"],
        [b"Not", b"tested:"],
        [b"PASS", b"SN2"],
    ]


@pytest.mark.slow
def test_a_unit_whose_openhtf_phase_times_out_is_recorded_as_aborted(cli):
    """In a process of its own, since OpenHTF installs a signal handler when it is imported."""
    script = """
import time, labcal, openhtf
from labcal.core.events import Watch
def stall(event):
    while True:
        time.sleep(0.01)
with labcal.Station("bench.toml", "production", watch=Watch(listeners=[stall])) as station:
    @openhtf.PhaseOptions(timeout_s=1)
    def calibrate(test):
        station.run("SN1", "run")
    assert not openhtf.Test(calibrate).execute(test_start=lambda: "SN1")
"""
    Path("line.py").write_text(script, encoding="utf-8")
    with served("bench.toml", quick_bench()) as bench:
        subprocess.run([sys.executable, "line.py"], env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True, timeout=60)
        assert_safe(bench)
    assert (result_of("run")["outcome"], yield_row(cli, "run")["stopped"]) == ("aborted", "1")
