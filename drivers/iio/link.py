"""The IIOD text protocol over a socket. A connection is thrown away after any fault, or a late reply would be misread.

A command is one line. Its reply starts with a line that holds a number: a length, or else minus an errno.
"""

import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader

from labcal.core.errors import BenchError, InputError, TransientError
from labcal.core.trace import FAILED, RECEIVED, SENT, trace
from labcal.drivers.iio.context import Attribute, Context, Device, parse_context

__all__ = ["IiodLink", "parse_address"]

_USUAL_PORT = 30431
_ADDRESS = re.compile(
    r"ip:(?:\[(?P<v6>[0-9a-f:.]+(?:%\w+)?)\]|(?P<host>\w[\w.-]*))(?::(?P<port>\d{1,5}))?", re.I | re.A
)
_LONGEST_LINE = 80
_MOST_TEXT_BYTES = 4 * 2**20
"""Far more than any board's XML. A longer reply is a garbled length."""
_ERRNOS = {
    2: "it has no such attribute",
    5: "the part did not answer",
    9: "the buffer is not open",
    16: "another program is using it",
    19: "it has no such device",
    22: "it refuses that command or value",
    110: "the part timed out",
}
"""By Linux's numbers, whatever system labcal runs on."""


def parse_address(key: str, address: str) -> tuple[str, int]:
    """There is no default host, and nothing is scanned for."""
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < (port := int(match["port"] or _USUAL_PORT)) < 2**16:
        raise InputError(f'{key}: {address!r} is no IIOD address. Write "ip:HOST:PORT"; labcal never scans for one.')
    return match["v6"] or match["host"], port


class IiodLink:
    """Nothing is opened until `connect`. Once it has failed, it stays closed until the next."""

    def __init__(self, role: str, key: str, address: str, timeout_s: float) -> None:
        """`key` is where the bench file gives the address."""
        self.name, self.context = f"{role} {address}", Context((), {})
        self._key, self._address, self._timeout_s = key, parse_address(key, address), timeout_s
        self._open: tuple[socket.socket, BufferedReader] | None = None

    def connect(self) -> None:
        self.close()
        with self._guarded("connecting"):
            link = socket.create_connection(self._address, self._timeout_s)
            self._open = link, link.makefile("rb")
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._send("PRINT")
            self.context = parse_context(self._text())

    def device(self, *names: str) -> Device:
        if found := self.context.find(*names):
            return found
        listed = ", ".join(each.label or each.name for each in self.context.devices) or "no devices"
        raise BenchError(f"{self.name} has no {' or '.join(names)}; it has {listed}. Check {self._key}.")

    def read(self, attribute: Attribute) -> str:
        with self._guarded(f"reading {attribute.title}"):
            self._send(f"READ {attribute.path}")
            return self._text().decode("latin-1").strip("\0 \r\n")

    def read_number(self, attribute: Attribute) -> float:
        """A unit may follow, as in `71.000000 dB`, and a register may come in hexadecimal."""
        text = self.read(attribute)
        with self._guarded(f"reading {attribute.title}"):
            if not (number := re.fullmatch(r"(0x[0-9a-f]+|-?\d+(?:\.\d*)?)(?: [a-z]+)?", text, re.I | re.A)):
                raise ValueError(f"it gave {text!r:.40}, which is no number")
            return int(number[1], 16) if "x" in number[1].lower() else float(number[1])

    def labelled_outputs(self, device: Device, attribute: str) -> dict[str, Attribute]:
        """By label, in capitals. An older server has no labels in its XML, and each must be read."""
        found: dict[str, Attribute] = {}
        for channel in (each for each in device.channels if each.is_output):
            read = (self.read(device.output(channel.id, "label")),) if "label" in channel.attributes else ()
            found |= {label.upper(): device.output(channel.id, attribute) for label in channel.names + read}
        return found

    def write(self, attribute: Attribute, value: object) -> None:
        data = f"{value}\0".encode("ascii")
        with self._guarded(f"writing {value} to {attribute.title}"):
            self._send(f"WRITE {attribute.path} {len(data)}", data)
            self._number()

    def open_buffer(self, device: Device, samples: int, mask: int) -> None:
        """With one kernel buffer. The usual four would make every capture three reads old."""
        with self._guarded(f"opening the buffer of {device.name}"):
            for command in (f"SET {device.id} BUFFERS_COUNT 1", f"OPEN {device.id} {samples} {mask:08x}"):
                self._send(command)
                self._number()

    def read_buffer(self, device: Device, size: int, mask: int) -> bytes:
        """It comes in chunks, each behind its length. The first length is followed by the mask of channels."""
        with self._guarded(f"reading the buffer of {device.name}"):
            self._send(f"READBUF {device.id} {size}")
            data = bytearray()
            while len(data) < size:
                if not 0 < (length := self._number()) <= size - len(data):
                    raise ValueError(f"it offers {length} bytes where {size - len(data)} are due")
                if not data and (sent := int(self._line(), 16)) != mask:
                    raise ValueError(f"it sends the channels {sent:#x}, not {mask:#x}")
                data += self._bytes(length)
            trace(self.name, RECEIVED, f"{size} bytes of samples: {data[:16].hex(' ')} ...")
            return bytes(data)

    @contextmanager
    def _guarded(self, action: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.close()
            if not isinstance(error, OSError | ValueError):
                raise
            trace(self.name, FAILED, error)
            what = f"no reply in {self._timeout_s:.3g} s" if isinstance(error, TimeoutError) else error
            cure = f"Check that it is on and connected, that no other program is using it, and {self._key}"
            raise TransientError(f"{self.name} failed at {action}: {what}. {cure}.") from None

    def _ends(self) -> tuple[socket.socket, BufferedReader]:
        if self._open is None:
            raise ConnectionError("the connection was lost")
        return self._open

    def _send(self, command: str, data: bytes = b"") -> None:
        trace(self.name, SENT, whole := f"{command}\r\n".encode("ascii") + data)
        self._ends()[0].sendall(whole)

    def _line(self) -> bytes:
        trace(self.name, RECEIVED, line := self._ends()[1].readline(_LONGEST_LINE))
        if not line:
            raise ConnectionError("it closed the connection")
        return line

    def _number(self) -> int:
        if not re.fullmatch(rb"-?\d+\r?\n", line := self._line()):
            raise ValueError(f"it answered {line!r:.40}, which is not the IIOD protocol")
        if (number := int(line)) < 0:
            raise ValueError(f"{_ERRNOS.get(-number, 'it reports an error')} (errno {-number})")
        return number

    def _bytes(self, count: int) -> bytes:
        if len(data := self._ends()[1].read(count)) < count:
            raise ConnectionError("it closed the connection")
        return data

    def _text(self) -> bytes:
        if (length := self._number()) > _MOST_TEXT_BYTES:
            raise ValueError(f"it offers {length} bytes of text")
        trace(self.name, RECEIVED, text := self._bytes(length + 1))
        if not text.endswith(b"\n"):
            raise ValueError("its reply is longer than it said")
        return text[:-1]

    def close(self) -> None:
        """The server frees a buffer when its connection ends."""
        ends, self._open = self._open, None
        for end in ends or ():
            with suppress(OSError):
                end.close()
