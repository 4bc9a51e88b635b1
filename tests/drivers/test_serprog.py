import os
import shutil
import signal
import subprocess
from contextlib import closing

import pytest

from labcal.core.errors import BenchError
from labcal.drivers.buses.bus import Transfer
from labcal.drivers.buses.serprog import Serprog
from labcal.files.profile import Spi
from labcal.mock_instruments.bridges.serprog import SerprogDevice
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.servers import PtyServer, SocketServer
from tests.kit.wires import ScriptedPort

FLASHROM = shutil.which("flashrom", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")


HANDSHAKE = [
    ("10", "68 69 0a"),
    ("00 00 00 00 00 00 00 00", "06 06 06 06 06 06 06 06"),
    ("10", "15 06"),
    ("01", "06 01 00"),
    ("02", "06 3f 00 3d" + " 00" * 29),
    ("03", "06" + b"pico-serprog\0\0\0\0".hex()),
    ("12 08", "06"),
    ("14 40 42 0f 00", "06 40 42 0f 00"),
    ("15 01", "06"),
]


def connected(*script, **options):
    buffer = [("04", "06 ff ff")] if options.get("pipeline") else []
    port = ScriptedPort([*HANDSHAKE[:6], *buffer, *HANDSHAKE[6:], *script])
    bus = Serprog(port, 1e6, 1, **options)
    bus.connect()
    return bus, port


WRITE, READ = "13 03 00 00 00 00 00 20 14 3f", "13 02 00 00 01 00 00 c0 0a"


class Flash:
    spi = Spi()

    def transfer(self, sent, receive):
        return bytes.fromhex("EF 40 18")[:receive] if sent == b"\x9f" else None


@pytest.mark.parametrize(
    ("pipeline", "script"), [(False, [(WRITE, "06"), (READ, "06 5a")]), (True, [(WRITE + READ, "06 06 5a")])]
)
def test_a_command_waits_for_the_last_reply_unless_pipelined(pipeline, script):
    bus, port = connected(*script, pipeline=pipeline)
    assert bus.run([Transfer(0, b"\x20\x14\x3f"), Transfer(0, b"\xc0\x0a", 1)]) == [b"\x5a"]
    assert (port.left, port.pending, bus.identity) == ([], b"", {"bridge": "pico-serprog"})


@pytest.mark.parametrize(("reply", "words"), [("15", "NAK"), ("", "no reply"), ("06", "half"), ("62 6f", "stray")])
def test_bad_replies_raise(reply, words):
    bus, _ = connected(("13 02 00 00 01 00 00 c0 0a", reply))
    with pytest.raises(BenchError, match=words):
        bus.run([Transfer(0, b"\xc0\x0a", 1)])


def test_stock_firmware_has_one_chip_select():
    with pytest.raises(BenchError, match="one chip select"):
        connected(selects=2)


def test_nothing_is_sent_over_stray_bytes():
    bus, _ = connected((WRITE, "06 15"))
    with pytest.raises(BenchError, match="nothing had asked for"):
        bus.run([Transfer(0, b"\x20\x14\x3f")] * 2)


def test_after_an_interruption_the_owed_reply_is_awaited_before_anything_is_sent(monkeypatch):
    bus, port = connected((WRITE, "06"), *HANDSHAKE[2:])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(port, "read", lambda count: signal.default_int_handler(signal.SIGINT, None))
        bus.run([Transfer(0, b"\x20\x14\x3f")])
    bus.connect()
    assert port.left == []


@pytest.mark.skipif(FLASHROM is None, reason="flashrom is not installed")
@pytest.mark.parametrize(("serve", "fitted"), [(SocketServer, True), (PtyServer, True), (SocketServer, False)])
@pytest.mark.slow
def test_flashrom_identifies_a_flash_chip_behind_the_mock(serve, fitted):
    with closing(serve(SerprogDevice(Board({(0, 0): Flash()} if fitted else {}, [])))) as server:
        where = f"ip=127.0.0.1:{server.port}" if serve is SocketServer else f"dev={server.path}:115200"
        command = [FLASHROM, "-p", f"serprog:{where},spispeed=1M", "-c", "W25Q128.V", "--flash-name"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode == 0) is fitted
    assert ('name="W25Q128.V"' in done.stdout) is fitted
