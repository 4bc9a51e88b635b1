"""The mock instruments, spoken to in literal bytes with no driver in between."""

import math
import os
import socket
import struct
from contextlib import closing

import pytest
import serial

from labcal.core.errors import InputError
from labcal.mock_instruments.bench import MockBench
from labcal.mock_instruments.drive import Drive
from labcal.mock_instruments.meters import KeysightMeter

WIRING = [(0, 0, 0), (0, 1, 3), (1, 0, 0)]
TX_ON = ("00 38 60", "00 2F 47", "00 31 42", "00 1C FF", "00 20 21", "00 21 3D", "00 28 02")


class Field:
    def __init__(self):
        self.seen = []

    def measure(self, drives):
        self.seen.append(dict(drives))
        return 1e-5 * len(self.seen)


@pytest.fixture
def bench():
    with MockBench(Field(), WIRING, chips=[(0, 2)]) as bench:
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
    with MockBench(field, WIRING, pty=pty) as bench:
        with closing(serial.serial_for_url(bench.port, timeout=5)) as port:
            port.write(bytes.fromhex("03 15 01 16 01" + "".join("13 030000 000000" + frame for frame in TX_ON)))
            assert port.read(26) == b"\x06labcal-mock\0\0\0\0\0" + b"\x06" * 9
        with closing(serial.serial_for_url(bench.port, timeout=5)) as port:
            port.write(bytes.fromhex("13 030000 000000 000018  13 020000 204E00 801C"))
            assert port.read(20002) == b"\x06\x06\xff" + bytes(19999)
        assert ask(bench, b"*IDN?").split(b",")[2] == b"SIMULATED"
        assert ask(bench, b"INIT:CONT OFF;:READ?;FETC?") == b"-2.00000000E+001;-2.00000000E+001\n"
        assert field.seen == [bench.drives()] == [{2: Drive(0.25)}]


@pytest.mark.parametrize("missing", ["00 38 60", "00 2F 47", "00 31 42", "00 28 02"])
def test_every_step_is_needed(bench, missing):
    write(bench, *(frame for frame in TX_ON if frame != missing))
    assert not any(drive.amplitude for drive in bench.drives().values())
    write(bench, missing)
    assert bench.drives() == {0: Drive(0.25)}


def test_each_direction_has_its_own_strobe_and_odd_pairs_have_an_angle(bench):
    write(bench, *TX_ON, "00 20 2A", "00 21 0A", "00 28 01")
    assert bench.drives() == {0: Drive(0.25)}
    write(bench, "08 28 02")
    assert bench.drives()[0] == pytest.approx((0.875, math.hypot(10, 10) / 31))


@pytest.mark.parametrize(("direction", "on"), [("tx", []), ("rx", [1]), ("either", [1])])
def test_direction(direction, on):
    with MockBench(Field(), WIRING, direction=direction) as bench:
        write(bench, "20 38 60", "20 2E 0F", "20 31 20")
        assert list(bench.drives()) == on


def test_sdo_and_reset_through_chip_0_reach_the_whole_chip_select(bench):
    def scratchpad():
        return bench.board.transfer(0, b"\xc0\x0a", 1)

    assert set(bench.chips) == {(0, 0), (0, 1), (0, 2), (1, 0)}
    write(bench, "40 0A 5A")
    assert scratchpad() == b"\0"
    write(bench, "00 00 18", "40 00 81")
    assert scratchpad() == b"\x5a"
    write(bench, "00 00 81", "40 00 18")
    assert scratchpad() == b"\0"


def test_chosen_ports_are_free_after_close_or_a_failed_start(bench):
    with MockBench(Field(), WIRING) as first:
        port = meter_port(first)
    with pytest.raises(InputError, match="cannot serve"):
        MockBench(Field(), WIRING, meter_port=port, bridge_port=meter_port(bench))
    with MockBench(Field(), WIRING, bridge_port=port) as again:
        assert again.port == f"socket://127.0.0.1:{port}"


@pytest.mark.parametrize(
    "keys",
    [
        {"wiring": [(0, 0, 4)]},
        {"wiring": [(0, 0, 0)] * 2},
        {"chips": [(0, 4)]},
        {"direction": "up"},
        {"meter_port": -1},
    ],
)
def test_impossible_benches_are_refused(keys):
    with pytest.raises(InputError):
        MockBench(Field(), **{"wiring": WIRING, **keys})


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
    meter = KeysightMeter(lambda: field.measure({}))
    meter.rf_present = lambda: True
    assert (meter.handle("INIT:CONT OFF;:" + message), len(field.seen)) == (reply, readings)


def test_binary_replies_have_no_header(bench):
    assert ask(bench, b"FORM REAL;:UNIT:POW W;:MEAS?") == struct.pack(">d", 1e-5) + b"\n"


def test_the_error_queue_is_bounded_and_survives_a_reset():
    meter = KeysightMeter(lambda: -1e-9)
    meter.handle("MEAS?;" * 40 + "*RST")
    assert [meter.handle("SYST:ERR?").split(",")[0] for _ in range(31)] == ["-231"] * 29 + ["-350", "+0"]
