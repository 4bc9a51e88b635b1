import os
import shutil
import subprocess
from contextlib import closing

import pytest

from labcal.core.errors import BenchError
from labcal.drivers.buses.bus import Transfer
from labcal.drivers.buses.serprog import Serprog
from labcal.mock_instruments.board import Board
from labcal.mock_instruments.serprog import SerprogDevice
from labcal.mock_instruments.servers import PtyServer, SocketServer

FLASHROM = shutil.which("flashrom", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")

HANDSHAKE = [
    ("00 00 00 00 00 00 00 00 10", "68 69 0a 06 06 06 06 06 06 06 06 15 06"),
    ("10 01", "15 06 06 01 00"),
    ("02", "06 3f 00 3d" + " 00" * 29),
    ("03", "06" + b"pico-serprog\0\0\0\0".hex()),
    ("04", "06 ff ff"),
    ("12 08", "06"),
    ("14 40 42 0f 00", "06 40 42 0f 00"),
    ("15 01", "06"),
]


class ScriptedPort:
    name = "COM3"

    def __init__(self, script):
        self.left, self.pending = list(script), b""

    def write(self, data):
        expected, reply = self.left.pop(0)
        assert data == bytes.fromhex(expected)
        self.pending += bytes.fromhex(reply)

    def read(self, count):
        data, self.pending = self.pending[:count], self.pending[count:]
        return data

    def read_until(self, ending, timeout_s):
        return self.read(self.pending.index(ending) + len(ending))


def connected(*script):
    port = ScriptedPort([*HANDSHAKE, *script])
    bus = Serprog(port, 1e6, 0)
    bus.connect()
    return bus, port


def test_a_write_and_a_read_go_in_one_round_trip():
    bus, port = connected(("13 03 00 00 00 00 00 20 14 3f 13 02 00 00 01 00 00 c0 0a", "06 06 5a"))
    assert bus.run([Transfer(0, b"\x20\x14\x3f"), Transfer(0, b"\xc0\x0a", 1)]) == [b"\x5a"]
    assert (port.left, port.pending, bus.identity) == ([], b"", {"bridge": "pico-serprog"})


@pytest.mark.parametrize(("reply", "words"), [("15", "NAK"), ("", "no reply"), ("06", "half"), ("62 6f", "stray")])
def test_bad_replies_raise(reply, words):
    bus, _ = connected(("13 02 00 00 01 00 00 c0 0a", reply))
    with pytest.raises(BenchError, match=words):
        bus.run([Transfer(0, b"\xc0\x0a", 1)])


def test_stock_firmware_has_one_chip_select():
    with pytest.raises(BenchError, match="one chip select"):
        connected()[0].run([Transfer(1, b"\0\0\0")])


class Flash:
    def transfer(self, sent, receive):
        return bytes.fromhex("EF 40 18")[:receive] if sent == b"\x9f" else None


@pytest.mark.skipif(FLASHROM is None, reason="flashrom is not installed")
@pytest.mark.parametrize(("serve", "fitted"), [(SocketServer, True), (PtyServer, True), (SocketServer, False)])
def test_flashrom_identifies_a_flash_chip_behind_the_mock(serve, fitted):
    with closing(serve(SerprogDevice(Board({(0, 0): Flash()} if fitted else {}, [])))) as server:
        where = f"ip=127.0.0.1:{server.port}" if serve is SocketServer else f"dev={server.path}:115200"
        command = [FLASHROM, "-p", f"serprog:{where},spispeed=1M", "-c", "W25Q128.V", "--flash-name"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode == 0) is fitted
    assert ('name="W25Q128.V"' in done.stdout) is fitted
