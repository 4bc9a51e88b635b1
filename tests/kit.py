"""What several test modules share."""

import csv
import json
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import tomli_w

import labcal
from labcal.bench.file import BenchFile
from labcal.bench.stand_in import bench_for, stand_in
from labcal.core.schema import check_model
from labcal.core.simulation import Simulation
from labcal.mock_instruments.clock import DryRunClock
from labcal.mock_instruments.world import World

ROOT = Path(__file__).parent.parent

BENCH = """\
frequency = "10 GHz"
[array]
profile = "adar1000"
phase_bits = 3
settle = "1 ms"
[array.bus]
kind = "serprog"
port = "no-such-port"
[meter]
resource = "TCPIP::127.0.0.1::9::SOCKET"
"""


def world(**options):
    return World(Simulation(**options))


def calibrated(method=None, **options):
    bench = world(**options)
    return labcal.calibrate(bench, bench, **(method or {})), bench.truth


def quick_bench(array=(), meter=(), source=(), frequency=1e10, **simulation):
    """Four elements and a generator, with timeouts that do not keep a test waiting. Give source=None for none."""
    keys = {
        "frequency": frequency,
        "array": {"phase_bits": 3, "settle": 0, "bus": {"port": "x", "timeout": 0.15, "boot_time": 2}, **dict(array)},
        "meter": {"resource": "A::B", "timeout": 0.15, **dict(meter)},
        "source": None if source is None else {"resource": "A::B", "level_dbm": 0, "max_level_dbm": 0, **dict(source)},
    }
    return check_model(BenchFile, {**keys, "simulation": simulation}, "test")


PA = {"options": {"pa_pinch_off": 0x5D, "pa_on": 0x3A}, "limits": {"pa_gate": (0x3A, 0x6A)}}
DRAINED = {**PA, "reset": True, "options": {**PA["options"], "drain_is_off": True}}
RUN = ("run", "bench.toml", "--out", "run", "--no-report")


def assert_safe(bench):
    assert not bench.mocks.board.drives()
    assert not bench.mocks.source.rf_on


def write_sequence(text):
    Path("s.toml").write_text(text, encoding="utf-8")
    return "--sequence", "s.toml"


def overheard(device):
    """The list to which each message to this SCPI mock is added from now on."""
    messages, handle = [], device.handle
    device.handle = lambda message: messages.append(message.strip()) or handle(message)
    return messages


def readings_of(folder):
    return [json.loads(line) for line in Path(folder, "readings.jsonl").read_bytes().splitlines()]


class Lead:
    """A mock meter's input with no array behind it."""

    clock, frequency_hz, lit = DryRunClock(), None, False

    def __init__(self, power_w):
        self.measure = lambda **_: power_w()


@contextmanager
def served(path, config=None, pty=False, **options):
    """Mock instruments on loopback, and a bench file for them at `path`."""
    with stand_in(config or bench_for(Simulation(**options)), pty=pty) as mocks:
        keys = mocks.config.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude={"simulation"})
        Path(path).write_text(tomli_w.dumps(keys), encoding="utf-8")
        yield mocks


def result_of(folder):
    return json.loads(Path(folder, "result.json").read_text(encoding="utf-8"))


def columns_of(folder):
    with Path(folder, "calibration.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    elements = int(rows[-1]["element"]) + 1
    return {name: np.array([float(row[name]) for row in rows]).reshape(elements, -1) for name in rows[0]}


def table_of(folder):
    columns = columns_of(folder)
    return 10 ** (columns["gain_db"] / 20) * np.exp(1j * np.radians(columns["phase_deg"]))


class Transcript:
    """A SCPI link that fails on any command but the next one expected."""

    name, timeout_s = "meter", 2.0

    def __init__(self, *lines):
        self.left = list(lines)

    def write(self, command):
        assert self.left.pop(0) == command

    def query(self, command, optional=False):
        expected, reply = self.left.pop(0)
        assert expected == command
        return reply

    def close(self):
        pass


NO_ERROR = ("SYST:ERR?", '+0,"No error"')


def checked(*commands):
    return [line for command in commands for line in (command, NO_ERROR)]


class RecordingBus:
    """Frames as hex, with mock chips behind them."""

    def __init__(self, board):
        self.board, self.identity, self.frames = board, {}, []

    def connect(self):
        pass

    close = connect

    def run(self, operations):
        replies = []
        for operation in operations:
            if not hasattr(operation, "send"):
                self.frames.append(repr(operation))
                continue
            self.frames.append(("" if operation.cs == 0 else f"cs{operation.cs} ") + operation.send.hex(" ").upper())
            replies.append(self.board.transfer(*operation))
        return [reply for reply in replies if reply]

    def take(self):
        frames, self.frames = self.frames, []
        return frames
