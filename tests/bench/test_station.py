"""A Station in a notebook, and in two threads."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import labcal
from labcal.core.events import Watch
from tests.kit.builders import PA, ROOT, assert_safe, quick_bench, served
from tests.kit.folders import result_of


def test_a_cell_can_be_run_twice(cli):
    with served("bench.toml", quick_bench()):
        for out in "ab":
            station = labcal.Station("bench.toml", "quick")
            station.itself = station  # so that only the garbage collector can free it
            assert station.run("SN17", out).outcome == "pass"
        station.close()


@pytest.mark.slow
def test_the_holder_of_an_instrument_is_named(cli):
    with served("bench.toml", quick_bench()), labcal.Station("bench.toml", "quick", name="left") as first:
        first.run(None, "a")
        with labcal.Station("bench.toml", "quick") as second:
            assert "the Station 'left' in this same program" in second.run(None, "b").result["message"]
        command = [sys.executable, "-m", "labcal", "check", Path("bench.toml").absolute()]
        assert f"process {os.getpid()}" in subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
        assert first.run(None, "c").outcome == "pass"


def test_a_second_call_is_refused_and_the_first_goes_on(cli):
    def call_again(event):
        if not refusals:
            refusals.append(pool.submit(station.run, "SN2", "second").exception())

    refusals = []
    with served("bench.toml", quick_bench()) as bench, ThreadPoolExecutor(1) as pool:
        with labcal.Station("bench.toml", "production", watch=Watch(listeners=[call_again])) as station:
            assert station.run("SN1", "first").outcome == "pass"
        assert_safe(bench)
    assert isinstance(refusals[0], labcal.InputError)
    assert ("already testing" in str(refusals[0]), Path("second").exists()) == (True, False)


def test_closing_stops_another_threads_run_even_while_it_waits_for_the_meter(cli):
    def stall():
        waiting.set()
        while bench.mocks.source.rf_on or bench.mocks.board.drives():  # so only the other thread can end this
            assert not given_up.wait(0.01)
        measure()

    waiting, given_up = threading.Event(), threading.Event()
    with served("bench.toml", quick_bench(meter={"timeout": 20})) as bench, ThreadPoolExecutor(1) as pool:
        measure, bench.mocks.meter.measure = bench.mocks.meter.measure, stall
        with labcal.Station("bench.toml") as station:
            run = pool.submit(station.run, None, "run")
            assert waiting.wait(20)
        given_up.set()
        assert_safe(bench)
        assert (run.result().outcome, result_of("run")["retries"]) == ("aborted", 0)


def test_an_exit_from_within_a_run_is_recorded_and_passed_on(cli):
    watch = Watch(listeners=[lambda event: sys.exit(7)])
    with served("bench.toml", quick_bench()) as bench, pytest.raises(SystemExit, match="7"):
        labcal.Station("bench.toml", watch=watch).run(None, "run")
    assert_safe(bench)
    assert result_of("run")["outcome"] == "aborted"


def test_a_station_that_is_never_closed_puts_the_meter_back_at_exit(cli):
    script = "import labcal; station = labcal.Station('bench.toml', 'quick'); station.run(None, 'run')"
    with served("bench.toml", quick_bench()) as bench:
        done = subprocess.run(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True
        )
    assert (done.returncode, done.stderr, bench.mocks.meter.settings["CAL:AUTO"]) == (0, b"", "1")


def test_closing_from_within_a_run_aborts_it_safely_and_frees_the_bench(cli):
    watch = Watch(listeners=[lambda event: station.close()])
    with served("bench.toml", quick_bench(PA)) as bench:
        station = labcal.Station("bench.toml", watch=watch)
        assert station.run(None, "run").outcome == "aborted"
        assert_safe(bench)
        assert bench.mocks.board.chips[0, 0].gates == [0x5D] * 4
        assert cli("resume", "run", "--no-report")[0] == 0
