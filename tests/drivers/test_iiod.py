"""The IIOD client and the bus on it, against literal transcripts."""

import io
import socket

import pytest

from labcal.core.errors import BenchError, InputError, TransientError
from labcal.drivers.arrays import describe_array, make_array
from labcal.drivers.buses.bus import Transfer
from labcal.drivers.config import ArrayConfig
from labcal.drivers.iio.bus import IioBus
from labcal.drivers.iio.link import IiodLink, parse_address

XML = (
    b'<context name="local"><context-attribute name="hw_serial" value="S 1"/>'
    b'<device id="iio:device7" name="adar1000_0"/><device id="iio:device2" name="adar1000" label="BEAM1"/></context>'
)
HELLO = (b"PRINT\r\n", b"%d\n%s\n" % (len(XML), XML))
BUS = {"kind": "iio", "port": "ip:127.0.0.1:9"}


class Script(io.RawIOBase):
    """A socket that fails on any command but the next one, and gives its replies a byte at a time."""

    def __init__(self, lines):
        self.left, self.pending = list(lines), b""

    def sendall(self, data):
        expected, self.pending = self.left.pop(0)
        assert data == expected

    def readinto(self, buffer):
        if not self.pending:
            raise TimeoutError
        buffer[0], self.pending = self.pending[0], self.pending[1:]
        return 1

    def readable(self):
        return True

    def makefile(self, mode):
        return io.BufferedReader(self)

    def setsockopt(self, *_):
        pass


@pytest.fixture
def scripted(monkeypatch):
    def install(*lines):
        script = Script(lines)
        monkeypatch.setattr(socket, "create_connection", lambda address, timeout: script)
        return script

    return install


def connected():
    link = IiodLink("meter", "meter.resource", "ip:127.0.0.1:9", 1)
    link.connect()
    return link, link.device("BEAM1")


def test_frames_become_register_accesses_and_the_kernels_own_register_is_left_alone(scripted):
    script = scripted(
        HELLO,
        (b"WRITE iio:device2 DEBUG direct_reg_access 10\r\n0x14 0x3f\0", b"10\n"),
        (b"WRITE iio:device7 DEBUG direct_reg_access 4\r\n0xa\0", b"4\n"),
        (b"READ iio:device7 DEBUG direct_reg_access\r\n", b"5\n0x5A\0\n"),
        (b"WRITE iio:device7 DEBUG direct_reg_access 9\r\n0x28 0x1\0", b"9\n"),
    )
    config = ArrayConfig(profile="cn0566", bus=BUS)
    bus = IioBus(describe_array(config, 10e9), config.bus)
    bus.connect()
    frames = [(1, "00143F", 0), (0, "000018", 0), (0, "200000", 0), (0, "800A", 1), (0, "082801", 0)]
    assert bus.run([Transfer(cs, bytes.fromhex(sent), count) for cs, sent, count in frames]) == [b"\x5a"]
    assert (script.left, bus.identity) == ([], {"bridge": "iiod", "hw_serial": "S 1"})


def test_one_kernel_buffer_is_asked_for_and_its_chunks_are_joined(scripted):
    scripted(
        HELLO,
        (b"SET iio:device2 BUFFERS_COUNT 1\r\n", b"0\n"),
        (b"OPEN iio:device2 1 0000000f\r\n", b"0\n"),
        (b"READBUF iio:device2 8\r\n", b"3\n0000000f\na\nc5\nd\0fgh"),
        (b"READ iio:device2 INPUT voltage0 hardwaregain\r\n", b"13\n71.000000 dB\0\n"),
    )
    link, device = connected()
    link.open_buffer(device, 1, 0xF)
    assert link.read_buffer(device, 8, 0xF) == b"a\ncd\0fgh"
    assert link.read_number(device.input("voltage0", "hardwaregain")) == 71


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"-16\n", "another program is using it"),
        (b"4\n00000003\nabcd", "channels 0x3"),
        (b"4\n0000000f\nabcd0\n", "0 bytes where 4 are due"),
        (b"9\n0000000f\n", "9 bytes where 8 are due"),
        (b"8\n0000000f\nabc", "no reply in 1 s"),
        (b"HTTP/1.1 400 Bad Request\n", "not the IIOD protocol"),
    ],
)
def test_a_bad_reply_is_named_and_ends_the_connection(scripted, reply, cause):
    scripted(HELLO, (b"READBUF iio:device2 8\r\n", reply))
    link, device = connected()
    with pytest.raises(TransientError, match=cause):
        link.read_buffer(device, 8, 0xF)
    with pytest.raises(TransientError, match="connection was lost"):
        link.read(device.debug("direct_reg_access"))


def test_the_wrong_server_is_named_with_what_it_has(scripted):
    scripted(HELLO)
    with pytest.raises(BenchError, match=r"has no ad9361-phy; it has adar1000_0, BEAM1\. Check meter\.resource"):
        connected()[0].device("ad9361-phy")


def test_a_servers_text_cannot_become_a_command(scripted):
    xml = b'<context><device id="a&#10;WRITE b" name="BEAM1"/></context>'
    scripted((b"PRINT\r\n", b"%d\n%s\n" % (len(xml), xml)))
    with pytest.raises(TransientError, match="with the id"):
        connected()


def test_addresses():
    assert parse_address("k", "IP:bench-2.lab:50901") == ("bench-2.lab", 50901)
    assert parse_address("k", "ip:[::1]") == ("::1", 30431)
    for address in ("ip:", "ip::30431", "127.0.0.1", "usb:", "local:", "ip:host:0", "ip:host:70000", "ip:a b"):
        with pytest.raises(InputError, match="never scans"):
            parse_address("k", address)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"profile": "pe44820"}, "ADAR1000s only"),
        ({"reset": True, "options": {"no_external_pa": True}}, "owns the reset"),
        ({"profile": "cn0566", "bus": {**BUS, "devices": ["a", "A"]}}, "each of the 2 chips once"),
    ],
)
def test_what_an_iio_bus_cannot_do_is_refused_before_it_connects(keys, cause):
    with pytest.raises(InputError, match=cause):
        make_array(describe_array(ArrayConfig(**{"bus": BUS, **keys}), 10e9))
