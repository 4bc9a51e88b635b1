"""However a run ends, the bench is safe or the message says what is not.

LABCAL_STOP_EVERYWHERE=1 adds a sweep over every exchange of a run.
"""

import ctypes
import math
import os
import signal
import subprocess
import sys
import threading
from contextlib import chdir, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labcal
from labcal.bench import stopping
from labcal.cli import main
from labcal.core.events import Watch
from labcal.mock_instruments.servers import Hangup
from labcal.records import folder as run_folder
from tests.kit.builders import DRAINED, PA, ROOT, RUN, assert_safe, quick_bench, served, world, write_sequence
from tests.kit.folders import result_of

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

PINCHED_OFF = [0x5D] * 4
MAX_ON = 2
ARRAY = {
    "phase_bits": 2,
    "max_on": MAX_ON,
    "chips": [{"address": 0}, {"address": 1}],
    "map": [{"chip": 1, "channel": 0}, {"chip": 0, "channel": 1}, {"chip": 0, "channel": 2}],
    "bus": {"port": "x", "timeout": 5},
}
ENDING = {"SIGINT": 130, "SIGTERM": 143, "SIGHUP": 129}
OUTAGES = {"blip": 1, "outage": 4, "cut": math.inf}
"""How many exchanges with that instrument then fail."""


class Saboteur:
    """Counts the exchanges with all instruments, and strikes at one: before the instrument acts on it, or after."""

    def __init__(self, mocks, at, how, after):
        self.at, self.how, self.after = at, how, after
        self.count, self.victim, self.failures = 0, None, OUTAGES.get(how, 0)
        self.turn = threading.Lock()
        for role, device in (("array", mocks.bridge), ("meter", mocks.meter), ("source", mocks.source)):
            device.connect = self.watching(role, device.connect)

    def watching(self, role, connect):
        def watched(send):
            replies = []
            take = connect(replies.append)

            def take_each(data):
                for message in [data] if role == "array" else data.splitlines(keepends=True):
                    if self.after:
                        take(message)
                    self.strike(role)
                    if not self.after:
                        take(message)
                    while replies:
                        send(replies.pop(0))

            return take_each

        return watched

    def strike(self, role):
        with self.turn:
            self.count += 1
            if self.count == self.at:
                self.victim = role
                if self.how in ENDING:
                    signal.pthread_kill(threading.main_thread().ident, signal.Signals[self.how])
            if role == self.victim and self.failures > 0:
                self.failures -= 1
                raise Hangup(reset=True)


def sabotaged(at, how, after=False):
    """Test a unit at two frequencies, on a bench whose RF somebody left on. Returns how many exchanges it took."""
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        served("bench.toml", quick_bench(DRAINED | ARRAY, {"timeout": 5}, {"timeout": 5})) as bench,
    ):
        board, source, counts_on = bench.mocks.board, bench.mocks.source, [0]
        source.settings["OUTP:STAT"] = "1"
        source.reset_s = bench.mocks.meter.reset_s = 0
        board.set_drain(False)
        board.after_change = lambda: counts_on.append(len(board.drives()))
        saboteur = Saboteur(bench.mocks, at, how, after)
        code, said = run_with_an_operator(board, *write_sequence("frequencies = [9e9, 11e9]\nguards = false"))
        chips, said = board.chips.values(), said.lower()
        assert max(counts_on) <= MAX_ON
        assert not any(chip.burnt or chip.drain for chip in chips)
        assert not bench.mocks.bridge.swallowed
        array_safe = not board.drives() and all(chip.gates == PINCHED_OFF for chip in chips)
        for role, safe, warning in (("source", not source.rf_on, "rf"), ("array", array_safe, "the array")):
            warned = f"{warning} may still be on" in said or f"the {role} was never reached" in said
            assert safe or warned
            assert not warned or (role == saboteur.victim and how in ("outage", "cut"))
        assert "unexpected" not in said
        if saboteur.victim is None or how == "blip":
            assert code == 0, said
        assert code in (0, ENDING.get(how, 3)), said
        assert result_of("run")["exit_code"] in (0, code)
        return saboteur.count


def run_with_an_operator(board, *flags):
    """One who does as the terminal says."""

    class Screen(StringIO):
        def write(self, text):
            if "drain rail off now" in text:
                board.set_drain(False)
            return super().write(text)

    class Keyboard(StringIO):
        def isatty(self):
            return True

        def readline(self):
            board.set_drain(True)
            return "\n"

    with pytest.MonkeyPatch.context() as patch, redirect_stderr(Screen()) as screen, redirect_stdout(StringIO()):
        patch.setattr(sys, "stdin", Keyboard())
        return main([*RUN, *flags]), screen.getvalue()


@pytest.fixture(scope="module")
def exchanges():
    return sabotaged(0, "blip")


@pytest.mark.slow
def test_a_run_stopped_at_any_exchange(exchanges):
    start_up, anywhere, ending = st.integers(1, 330), st.integers(1, exchanges), st.integers(exchanges - 150, exchanges)

    @settings(max_examples=45)
    @given(start_up | anywhere | ending, st.sampled_from([*ENDING, *OUTAGES]), st.booleans())
    def stop(at, how, after):
        sabotaged(at, how, after)

    stop()


@pytest.mark.skipif("LABCAL_STOP_EVERYWHERE" not in os.environ, reason="takes some minutes")
@pytest.mark.parametrize("how", ["SIGTERM", "outage", "cut"])
@pytest.mark.parametrize("share", range(4))
def test_a_run_stopped_at_every_exchange(exchanges, how, share):
    for at in range(1 + share, exchanges + 1, 4):
        sabotaged(at, how, after=at % 8 < 4)


def test_rf_goes_off_before_the_array(cli):
    with served("bench.toml", quick_bench(PA)) as bench:
        chip, states = bench.mocks.board.chips[0, 0], []
        bench.mocks.board.after_change = lambda: states.append((bench.mocks.source.rf_on, chip.gates == [0x3A] * 4))
        bench.mocks.meter_faults.at = dict.fromkeys([20, 21, 22], "sentinel")
        assert cli(*RUN)[0] == 3
    assert (True, True) in states
    assert (True, False) not in states


def test_a_stop_that_fails_keeps_the_table_and_has_the_last_word(cli):
    def cut_off_at_the_stop(cs, sent, receive):
        if cut or (bench.mocks.meter.measurements and sent == b"\x00\x2f\x00"):
            cut.append(sent)
            raise Hangup(reset=True)
        return transfer(cs, sent, receive)

    with served("bench.toml", quick_bench()) as bench:
        cut, transfer, bench.mocks.board.transfer = [], bench.mocks.board.transfer, cut_off_at_the_stop
        code, _, err = cli("run", "bench.toml", "--out", "run")
    assert (code, result_of("run")["outcome"], "unexpected" in err) == (3, "error", False)
    assert "THE ARRAY MAY STILL BE ON" in err.splitlines()[-1]
    assert result_of("run")["uncertainty"]["median_phase_deg"] < 3


STATION = """
def test():
    with labcal.Station("bench.toml", watch=watch) as station:
        station.run("SN17", "run")
    print("carried on")
"""
IN_A_THREAD = """
def test():
    station = labcal.Station("bench.toml", watch=watch)
    thread = threading.Thread(target=station.run, args=("SN17", "run"), daemon=True)
    thread.start()
    thread.join()
    print("carried on")
"""
CALIBRATE = """
def test():
    bench = World(Simulation())
    bench.apply = lambda setting: print("on" if setting else "off", flush=True)
    labcal.calibrate(bench, bench, on_event=strike)
    print("carried on")
"""
OPENHTF = """
def test():
    station = labcal.Station
    labcal.Station = lambda *arguments: station(*arguments, watch=watch)
    sys.argv[1:] = ["SN17"]
    runpy.run_path(os.environ["EXAMPLE"])
"""
PROGRAM = """
import os, runpy, signal, sys, threading, time
import labcal
from labcal.mock_instruments.simulation import Simulation
from labcal.mock_instruments.physics.world import World
from labcal.core.events import Watch
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
seen = []
def strike(event):
    seen.append(event)
    if len(seen) == 30:
        os.kill(os.getpid(), signal.{name})
        time.sleep(0.2)
watch = Watch(listeners=[strike])
{body}
test()
"""


def program(body, name):
    names = {"PYTHONPATH": str(ROOT), "EXAMPLE": str(ROOT / "docs/examples/openhtf_phase.py")}
    command = [sys.executable, "-c", PROGRAM.format(body=body, name=name)]
    return subprocess.run(command, env=os.environ | names, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(
    ("body", "name"),
    [
        (STATION, "SIGTERM"),
        (STATION, "SIGHUP"),
        (IN_A_THREAD, "SIGTERM"),
        (IN_A_THREAD, "SIGINT"),
        (OPENHTF, "SIGTERM"),
    ],
    ids=["SIGTERM", "SIGHUP", "thread, SIGTERM", "thread, SIGINT", "OpenHTF"],
)
@pytest.mark.slow
def test_a_signal_ends_a_stations_program_once_the_bench_is_safe(cli, body, name):
    with served("bench.toml", quick_bench(PA)) as bench:
        done = program(body, name)
        assert_safe(bench)
    assert (done.returncode, "carried on" in done.stdout) == (-signal.Signals[name], False)
    assert result_of(next(Path().rglob("run.json")).parent)["outcome"] == "aborted"
    assert (bench.mocks.board.chips[0, 0].gates, bench.mocks.meter.settings["CAL:AUTO"]) == (PINCHED_OFF, "1")


A_QUEUE = """
def test():
    from concurrent.futures import ThreadPoolExecutor, wait
    station, pool = labcal.Station("bench.toml", watch=watch), ThreadPoolExecutor(1)
    wait([pool.submit(station.run, None, f"run{unit}") for unit in range(4)])
"""


@pytest.mark.slow
def test_no_queued_unit_begins_after_sigterm_and_a_workers_failed_stop_is_told(cli):
    with served("bench.toml", quick_bench()) as bench:
        source, handle = bench.mocks.source, bench.mocks.source.handle
        source.handle = lambda message: None if source.rf_on and "STAT OFF" in message else handle(message)
        done = program(A_QUEUE, "SIGTERM")
    assert (done.returncode, [path.name for path in Path().glob("run*")]) == (-signal.SIGTERM, ["run0"])
    assert "RF MAY STILL BE ON" in done.stderr


@pytest.mark.parametrize("command", [RUN, ("check", "bench.toml")])
@pytest.mark.slow
def test_a_closed_terminal_gives_the_exit_code_of_sighup(cli, command):
    def hang_up():
        if bench.mocks.meter.measurements == 30:
            os.close(terminal)
            process.send_signal(signal.SIGHUP)
        measure()

    terminal, screen = os.openpty()
    script = "import signal, sys, labcal.cli; signal.signal(signal.SIGHUP, signal.SIG_DFL); sys.exit(labcal.cli.main())"
    with served("bench.toml", quick_bench(meter={"timeout": 5})) as bench:
        measure, bench.mocks.meter.measure = bench.mocks.meter.measure, hang_up
        names = os.environ | {"PYTHONPATH": str(ROOT)}
        process = subprocess.Popen([sys.executable, "-c", script, *command], stdout=screen, stderr=screen, env=names)
        os.close(screen)
        assert process.wait(60) == 129
        assert_safe(bench)


def test_a_signal_cannot_come_between_a_run_and_its_record(cli, monkeypatch):
    junit_xml = run_folder.junit_xml
    monkeypatch.setattr(
        run_folder, "junit_xml", lambda result: signal.raise_signal(signal.SIGTERM) or junit_xml(result)
    )
    code, out, _ = cli("demo", "--out", "run", "--no-report")
    assert (code, "Verdict: calibrated, not judged" in out) == (143, True)
    assert result_of("run")["outcome"] == "pass"


def test_a_record_that_cannot_be_written_keeps_the_warning(cli):
    def lose_the_network():
        if bench.mocks.meter.measurements == 30:
            bench.mocks.source.hung = True
            Path("run").rename("lost")
        measure()

    with served("bench.toml", quick_bench(source={"timeout": 0.05})) as bench, pytest.MonkeyPatch.context() as patch:
        patch.setattr("labcal.drivers.scpi.instrument.BUSY_S", 0.2)
        measure, bench.mocks.meter.measure = bench.mocks.meter.measure, lose_the_network
        code, _, err = cli(*RUN)
    assert (code, "cannot write" in err, "RF MAY STILL BE ON" in err) == (3, True, True)


@pytest.mark.slow
def test_ctrl_c_under_openhtf_leaves_a_record(cli):
    with served("bench.toml", quick_bench()) as bench:
        program(OPENHTF, "SIGINT")
        assert_safe(bench)
    assert result_of(next(Path("runs").iterdir()))["outcome"] == "aborted"


@pytest.mark.parametrize("name", ENDING)
@pytest.mark.slow
def test_a_signal_ends_calibrate_with_the_array_off(name):
    done = program(CALIBRATE, name)
    assert (done.returncode, done.stdout.split()[-2:]) == (-signal.Signals[name], ["on", "off"])


def test_ctrl_c_aborts_a_stations_run_and_the_next_can_follow(cli):
    pressed = []
    watch = Watch(listeners=[lambda event: pressed or (pressed.append(1), signal.raise_signal(signal.SIGINT))])
    with served("bench.toml", quick_bench()) as bench, labcal.Station("bench.toml", watch=watch) as station:
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        assert station.run(None, "a").outcome == "aborted"
        assert_safe(bench)
        assert station.run(None, "b").outcome == "pass"
    signal.signal(signal.SIGINT, before)


def test_no_handler_comes_with_the_import_or_outlives_the_work():
    script = """
import signal
handlers = lambda: [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)]
before = handlers()
import labcal, labcal.cli
from labcal.bench.stand_in import Simulation, World, bench_for
labcal.Station, labcal.calibrate
assert handlers() == before
labcal.calibrate(*[World(Simulation())] * 2)
assert handlers() == before
with labcal.Station(bench_for(Simulation()), dry_run=True):
    assert handlers() != before
assert handlers() == before
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=False).returncode == 0


def test_a_callers_own_handler_stays_and_cannot_cut_the_stop_short():
    def own(number, frame):
        raise SystemExit(5)

    def apply(setting):
        if not setting and applied.count({}) == len(handlers) - 20 == 0:
            handlers.append(None)
            signal.raise_signal(signal.SIGTERM)  # a second one, in the middle of the stop
        applied.append(setting)

    def strike(event):
        handlers.append(signal.getsignal(signal.SIGTERM))
        if len(handlers) == 20:
            signal.raise_signal(signal.SIGTERM)

    bench, applied, handlers, before = world(), [], [], signal.signal(signal.SIGTERM, own)
    bench.apply = apply
    try:
        with pytest.raises(SystemExit):
            labcal.calibrate(bench, bench, guards=False, on_event=strike)
    finally:
        assert signal.signal(signal.SIGTERM, before) is own
    assert (handlers, applied[-1]) == ([own] * 20 + [None], {})


def test_closing_a_windows_console_waits_for_the_safe_stop(cli, monkeypatch):
    monkeypatch.setattr(stopping, "_ending", {})
    handlers, safe_on_return, running = [], [], threading.Event()
    kernel = SimpleNamespace(SetConsoleCtrlHandler=lambda handler, add: handlers.append(handler))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel), raising=False)
        patch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
        stopping._watch_exits.__wrapped__()

    def windows():
        assert running.wait(20)
        for event in (0, 2):  # Ctrl+C is Python's to handle
            handlers[0](event)
            safe_on_return.append(not bench.mocks.source.rf_on and not bench.mocks.board.drives())

    with served("bench.toml", quick_bench({"settle": 0.05})) as bench:
        measure = bench.mocks.meter.measure
        bench.mocks.meter.measure = lambda: running.set() or measure()
        (thread := threading.Thread(target=windows)).start()
        code, _, err = cli(*RUN)
        thread.join()
    assert (safe_on_return, code, "closing of the console" in err) == ([False, True], 143, True)
