"""Links, ports and buses that are scripted or recorded."""

from labcal.drivers.arrays import RegisterArray, describe_array
from labcal.drivers.config import ArrayConfig
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.meter import ScpiMeter
from labcal.mock_instruments.chips.adar1000 import Adar1000
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.physics.clock import DryRunClock


class Lead:
    """A mock meter's input with no array behind it."""

    clock, frequency_hz, lit = DryRunClock(), None, False

    def __init__(self, power_w):
        self.measure = lambda **_: power_w()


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


class ScriptedPort:
    name = "COM3"

    def __init__(self, script):
        self.left, self.pending = list(script), b""

    def write(self, data):
        assert not self.pending, "a command was sent before the last reply was read"
        expected, reply = self.left.pop(0)
        assert data == bytes.fromhex(expected)
        self.pending += bytes.fromhex(reply)

    def read(self, count, timeout_s=None):
        data, self.pending = self.pending[:count], self.pending[count:]
        return data

    def read_until(self, ending, timeout_s):
        return self.read(len(b"".join(self.pending.partition(ending)[:2])))

    def has_input(self):
        return bool(self.pending)


def read(*lines, **keys):
    link = Transcript(*lines)
    power_w = ScpiMeter(link, MeterConfig(resource="A::B", **{"averages": 4, **keys}), 28e9).read_watts()
    assert link.left == []
    return power_w


def started(present=None, **keys):
    layout = describe_array(ArrayConfig(bus={"port": "none"}, **keys), 10e9)
    chips = {(c.cs, c.address): Adar1000(c.address, layout.direction) for c in layout.chips[:present]}
    bus = RecordingBus(Board(chips, layout.wiring))
    array = RegisterArray(layout, bus)
    array.start()
    return array, bus
