"""The mock instruments, spoken to in literal bytes with no driver in between."""

import math
import os
import socket
import struct
from contextlib import closing, contextmanager

import numpy as np
import pytest
import serial

from labcal.core.errors import InputError
from labcal.mock_instruments.bench import MockBench
from labcal.mock_instruments.bridges.serprog import SerprogDevice
from labcal.mock_instruments.chips.adar1000 import Adar1000
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.physics.air import Air
from labcal.mock_instruments.physics.drive import Drive
from labcal.mock_instruments.scpi.meters import KeysightMeter
from labcal.mock_instruments.servers import SocketServer
from tests.kit.builders import RUN, fault, quick_bench, served, world, write_sequence
from tests.kit.folders import table_of
from tests.kit.wires import Lead

WIRING = [(0, 0, 0), (0, 1, 3), (1, 0, 0)]
TX_ON = ("00 38 60", "00 36 2D", "00 37 06", "00 2F 47", "00 31 42", "00 1C FF", "00 20 21", "00 21 3D", "00 28 02")


class Field:
    def __init__(self):
        self.seen = []

    def measure(self, scene):
        self.seen.append(scene and dict(scene.drives))
        return 1e-5 * len(self.seen)


@contextmanager
def wired(field, direction="tx", pty=False):
    board = Board({at: Adar1000(at[1], direction) for at in ((0, 0), (0, 1), (0, 2), (1, 0))}, WIRING)
    air = Air(field, board)
    with closing(MockBench(board, air, KeysightMeter(air), SerprogDevice(board), pty=pty)) as bench:
        yield bench


@pytest.fixture
def bench():
    with wired(Field()) as bench:
        yield bench


def write(bench, *frames):
    for frame in frames:
        bench.board.transfer(0, bytes.fromhex(frame), 0)


def meter_port(bench):
    return int(bench.resource.split("::")[2])


def ask(bench, message):
    with socket.create_connection(("127.0.0.1", meter_port(bench)), 5) as link, link.makefile("rb") as replies:
        link.sendall(message + b"\n")
        return replies.readline()


@pytest.mark.parametrize("pty", [False, pytest.param(True, marks=pytest.mark.skipif(os.name == "nt", reason="POSIX"))])
def test_bytes_at_the_bridge_reach_the_meter_across_reconnects(pty):
    field = Field()
    with wired(field, pty=pty) as bench:
        with closing(serial.serial_for_url(bench.port, timeout=5)) as port:
            port.write(bytes.fromhex("03 15 01 16 01"))
            assert port.read(19) == b"\x06labcal-mock\0\0\0\0\0\x06\x06"
            for frame in (*TX_ON, "00 00 18"):
                port.write(bytes.fromhex("13 030000 000000" + frame))
                assert port.read(1) == b"\x06"
        with closing(serial.serial_for_url(bench.port, timeout=5)) as port:
            port.write(bytes.fromhex("13 020000 204E00 801C"))
            assert port.read(20001) == b"\x06\xff" + bytes(19999)
        assert ask(bench, b"*IDN?").split(b",")[2] == b"SIMULATED"
        assert ask(bench, b"INIT:CONT OFF;:READ?;FETC?") == b"-2.00000000E+001;-2.00000000E+001\n"
        assert field.seen == [bench.board.drives()] == [{2: Drive(0.25)}]


@pytest.mark.parametrize("missing", ["00 38 60", "00 2F 47", "00 31 42", "00 36 2D", "00 28 02"])
def test_every_step_is_needed(bench, missing):
    write(bench, *(frame for frame in TX_ON if frame != missing))
    assert not any(drive.amplitude > 0.1 for drive in bench.board.drives().values())
    write(bench, missing)
    assert bench.board.drives() == {0: Drive(0.25)}


def test_each_direction_has_its_own_strobe_and_odd_pairs_have_an_angle(bench):
    write(bench, *TX_ON, "00 20 2A", "00 21 0A", "00 28 01")
    assert bench.board.drives() == {0: Drive(0.25)}
    write(bench, "08 28 02")
    assert bench.board.drives()[0] == pytest.approx((0.875, math.hypot(10, 10) / 31))


@pytest.mark.parametrize(("direction", "on"), [("tx", []), ("rx", [1]), ("either", [1])])
def test_direction(direction, on):
    with wired(Field(), direction) as bench:
        write(bench, "20 38 60", "20 2E 0F", "20 31 20")
        assert list(bench.board.drives()) == on


def test_sdo_and_reset_through_chip_0_reach_the_whole_chip_select(bench):
    def scratchpad():
        return bench.board.transfer(0, b"\xc0\x0a", 1)

    assert set(bench.board.chips) == {(0, 0), (0, 1), (0, 2), (1, 0)}
    write(bench, "40 0A 5A")
    assert scratchpad() == b"\0"
    write(bench, "00 00 18", "40 00 81")
    assert scratchpad() == b"\x5a"
    write(bench, "00 00 81", "40 00 18")
    assert scratchpad() == b"\0"


def test_a_port_is_free_after_close_and_refused_until_then(bench):
    with wired(Field()) as first:
        port = meter_port(first)
        with pytest.raises(InputError, match="cannot serve"):
            SocketServer(bench.meter, port)
    with closing(SocketServer(bench.meter, port)) as again:
        assert again.port == port


def test_the_bridge_swallows_an_early_command_and_later_clocks_it_out():
    frames, replies = [], []
    board = Board({}, [])
    board.transfer = lambda cs, sent, receive: frames.append(sent.hex(" ")) or b""
    bridge = SerprogDevice(board)
    bridge.connect(replies.append)(bytes.fromhex("15 01  13 030000 000000 000A5A  13 030000 000000 000018"))
    assert (replies, frames) == ([b"\x06\x06"], ["00 0a 5a"])
    bridge.connect(replies.append)(bytes.fromhex("10  13 030000 000000 002802"))
    assert frames[1:] == ["13 03 00"]
    assert replies[1].startswith(b"\x15\x06" + b"\x06" + b"\x06\x15\x06")  # the payload was taken for opcodes


@pytest.mark.parametrize(
    ("message", "reply", "readings"),
    [
        ("unit2:power w;:READ2?", "+1.00000000E-005", 1),
        ("SENSe:FREQuency 28 GHz;FREQ?", "28000000000", 0),
        ("AVER:COUN 8;COUN:AUTO?;:CONF;:AVER:COUN:AUTO?", "0;1", 0),
        ("AVER:COUN 8;:MEAS?;:AVER:COUN:AUTO?", "-2.00000000E+001;1", 1),
        ("AVER:COUN 8;COUN 2000;COUN?;:SYST:ERR?;*ESR?;*ESR?", '8;-222,"Data out of range";+16;+0', 0),
        ("UNIT:POW VOLT;POW?;:SYST:ERR?", 'DBM;-224,"Illegal parameter value"', 0),
        ("FREQ 1.2.3;:SYST:ERR?", '-224,"Illegal parameter value"', 0),
        ("INIT;:FREQ 1e9;:FETC?;:STAT:QUES?;:SYST:ERR?", '+8;-230,"Data corrupt or stale"', 1),
        ("TRIG:SOUR BUS;:READ?;:SYST:ERR?", '-214,"Trigger deadlock"', 0),
        ("TRIG:SOUR BUS;:INIT;:FETC?;*TRG;:FETC?", "-2.00000000E+001", 1),
        ("MRAT FAST;:AVER?;:TRIG:COUN 2;:UNIT:POW W;:READ?", "0;+1.00000000E-005,+2.00000000E-005", 2),
        ("DET:FUNC NORMal;FUNC?;*OPC;*ESR?", "NORM;+1", 0),
        ("CAL:ZERO:AUTO OFF;TYPE INT;AUTO ONCE;:SYST:ERR?", '+0,"No error"', 0),
        ("CAL:ZERO:AUTO ONCE;:STAT:QUES?", "+256", 0),
    ],
)
def test_keysight_commands(message, reply, readings):
    field = Field()
    meter = KeysightMeter(Lead(lambda: field.measure(None)))
    meter.port.lit = True
    assert (meter.handle("INIT:CONT OFF;:" + message), len(field.seen)) == (reply, readings)


def test_binary_replies_have_no_header(bench):
    assert ask(bench, b"FORM REAL;:UNIT:POW W;:MEAS?") == struct.pack(">d", 1e-5) + b"\n"


def test_the_error_queue_is_bounded_and_survives_a_reset():
    meter = KeysightMeter(Lead(lambda: -1e-9))
    meter.handle("MEAS?;" * 40 + "*RST")
    assert [meter.handle("SYST:ERR?").split(",")[0] for _ in range(31)] == ["-231"] * 29 + ["-350", "+0"]


@pytest.mark.parametrize("source", [(), None])
def test_a_served_array_follows_the_frequency_that_its_client_tunes_to(cli, source):
    flags = write_sequence('frequencies = ["9 GHz", "10 GHz"]\nguards = false')
    with served("bench.toml", quick_bench(source=source, snr_db=70, **fault("stuck"))):
        assert cli(*RUN, *flags)[0] == 0
    low, centre, truth = table_of("run/9GHz"), table_of("run/10GHz"), world(**fault("stuck")).truth
    assert np.ptp(np.angle(centre / truth * truth[0, 0], deg=True)) < 0.5 < 3 < np.ptp(np.angle(low / centre, deg=True))
    assert np.ptp(np.angle(low[2] / low[2, 0], deg=True)) < 0.5
