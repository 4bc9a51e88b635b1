import os
import shutil
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import labcal
from labcal.records.database import Database
from tests.test_hardware import write_bench

BINARIES = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)


@pytest.fixture
def server():
    """A private cluster on loopback: its URL, and pg_ctl."""
    if BINARIES is None:
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as folder:
        user = "postgres" if os.geteuid() == 0 else None
        if user:
            shutil.chown(folder, user)
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]

        def control(*words):
            command = [BINARIES / "pg_ctl", "-D", f"{folder}/data", "-l", f"{folder}/log", *words]
            subprocess.run(command, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL, timeout=90)

        control("initdb", "-o", "-U line -A trust --no-sync")
        control("start", "-o", f"-p {port} -h 127.0.0.1 -k {folder} -F")
        yield f"postgresql://line:hunter2@127.0.0.1:{port}/postgres", control
        control("restart", "-m", "immediate")
        control("stop", "-m", "immediate")


def test_four_stations_through_a_restart(cli, server, caplog):
    url, control = server
    write_bench()

    def shift(name, batch):
        with labcal.Station("bench.toml", "quick", dry_run=True, name=name, db=url) as station:
            return [station.run(f"{name}{batch}{n}", f"runs/{name}{batch}{n}").outcome for n in range(2)]

    with ThreadPoolExecutor(4) as pool:
        for batch, action in enumerate([("status",), ("stop", "-m", "immediate"), ("status",), ("restart",)]):
            shifts = pool.map(shift, "ABCD", [batch] * 4)
            if batch != 2:
                control(*action)
            assert list(shifts) == [["pass", "pass"]] * 4
    assert 8 <= len(Database(url).runs()) <= 24
    assert cli("import", "runs", "--db", url)[0] == 0
    assert "0 were new" in cli("import", "runs", "--db", url)[1]
    assert sorted(run["dut"] for run in Database(url).runs()) == sorted(path.name for path in Path("runs").iterdir())
    assert "labcal import" in caplog.text
    assert "hunter2" not in caplog.text + "".join(path.read_text(encoding="utf-8") for path in Path().rglob("*.json"))
