import os
import shutil
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import sqlalchemy

import labcal
from labcal.judge.verdict import Outcome
from labcal.judge.yields import RunSummary
from labcal.records.database import Database
from tests.kit.builders import (
    write_bench,
)


def connect_arguments(url):
    def capture(dialect, record, arguments, keywords):
        raise LookupError(keywords)

    database = Database(url)
    sqlalchemy.event.listen(database._engine, "do_connect", capture)
    with pytest.raises(LookupError) as raised:
        database.runs()
    return raised.value.args[0]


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


def test_the_urls_own_options_are_kept():
    keys = connect_arguments("postgresql://line@127.0.0.1/x?options=-csearch_path%3Dline&connect_timeout=17")
    assert (keys["options"], keys["connect_timeout"]) == ("-c statement_timeout=20000 -csearch_path=line", 17)
    assert connect_arguments("sqlite:///x.db?timeout=3")["timeout"] == 3


def test_so_are_those_of_the_environment(monkeypatch):
    monkeypatch.setenv("PGOPTIONS", "-csearch_path=line")
    assert connect_arguments("postgresql://line@127.0.0.1/x")["options"].endswith(" -csearch_path=line")


@pytest.mark.slow
def test_four_stations_through_a_restart(cli, server, caplog):
    url, control = server
    write_bench()

    def shift(name, batch):
        with labcal.Station("bench.toml", "quick", dry_run=True, name=name, db=url) as station:
            return [station.run(f"{name}{batch}{n}", f"runs/{name}{batch}{n}").outcome for n in range(2)]

    def stored():
        return {run.dut[1] for run in Database(url).runs()}, len(Database(url).runs())

    with ThreadPoolExecutor(4) as pool:
        for batch, action in enumerate([("status",), ("stop", "-m", "immediate"), ("restart",)]):
            control(*action)
            assert list(pool.map(shift, "ABCD", [batch] * 4)) == [["pass", "pass"]] * 4
        assert stored() == ({"0", "2"}, 16)
        shifts = pool.map(shift, "ABCD", [3] * 4)
        control("restart", "-m", "immediate")
        assert list(shifts) == [["pass", "pass"]] * 4
    assert cli("import", "runs", "--db", url)[0] == 0
    assert "0 were new" in cli("import", "runs", "--db", url)[1]
    assert sorted(run.dut for run in Database(url).runs()) == sorted(path.name for path in Path("runs").iterdir())
    assert {run.outcome for run in Database(url).runs()} == {"pass"}
    assert "labcal import" in caplog.text
    assert "hunter2" not in caplog.text + "".join(path.read_text(encoding="utf-8") for path in Path().rglob("*.json"))


def test_a_record_remembers_its_database_without_the_password():
    url = "postgresql://line:hunter2@127.0.0.1:9/x?sslpassword=hunter3&options=-csearch_path%3Dline"
    assert Database(url).address == "postgresql://line@127.0.0.1:9/x?options=-csearch_path%3Dline"


def test_a_row_gives_way_to_a_later_ending_only(tmp_path):
    def row(finished, outcome):
        return [(tmp_path, RunSummary("id", "SN1", None, None, "10:00", finished, Outcome(outcome), False, ()))]

    database = Database(tmp_path / "u.db")
    steps = [("10:00", "aborted"), ("09:59", "error"), ("10:05", "fail"), ("10:01", "aborted")]  # the clock steps back
    assert [database.store(row(*step)) for step in steps] == [1, 1, 1, 0]
    assert [run.outcome for run in database.runs()] == ["fail"]
