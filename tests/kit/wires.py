"""Links, ports and buses that are scripted or recorded."""

from labcal.drivers.arrays import RegisterArray, describe_array
from labcal.drivers.config import ArrayConfig
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.meter import ScpiMeter
from labcal.mock_instruments.chips.adar1000 import Adar1000
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.chips.profiled import ProfiledChip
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


def profiled(**keys):
    """An array that is not yet started, and its bus, with mock chips that follow its profile."""
    layout = describe_array(ArrayConfig(**keys), 20e9)
    tables = layout.full_table, layout.files.gain_table(layout.direction)
    chips = {(c.cs, c.address): ProfiledChip(layout.profile, layout.path, c, *tables) for c in layout.chips}
    bus = RecordingBus(Board(chips, layout.wiring))
    return RegisterArray(layout, bus), bus


def send(bus, *frames):
    """As another program would. Notes are skipped."""
    for frame in frames:
        if not frame.startswith("#"):
            bus.board.transfer(0, bytes.fromhex(frame.removeprefix("cs0")), 0)


def small_profile(folder, more, read=True):
    """The keys of a bench with an invented chip. A frame is the address, with bit 7 for a read, and then the data."""
    lines = {
        "name": '"small"',
        "channels": "2",
        "scratchpad": "0x02" if read else None,
        "phase.codes": "8",
        "frames.write": '[{ bits = 1 }, { bits = 7, holds = "register" }, { holds = "data" }]',
        "frames.read": '[{ bits = 1, value = 1 }, { bits = 7, holds = "register" }, { holds = "data" }]'
        if read
        else None,
        "tx.controls.phase": '{ address = 0x10, stride = 1, bits = 3, source = "code" }',
        "tx.controls.enable": "{ address = 0x04, bit = [0, 1], on = 1, off = 0 }",
    } | more
    path = folder / "small.toml"
    path.write_text("".join(f"{key} = {value}\n" for key, value in lines.items() if value), encoding="utf-8")
    return {"profile": str(path)}


def started(present=None, **keys):
    layout = describe_array(ArrayConfig(bus={"port": "none"}, **keys), 10e9)
    chips = {(c.cs, c.address): Adar1000(c.address, layout.direction) for c in layout.chips[:present]}
    bus = RecordingBus(Board(chips, layout.wiring))
    array = RegisterArray(layout, bus)
    array.start()
    return array, bus
