"""The server's side of IIOD's text protocol, as libiio 0.24 speaks it."""

import re
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence

from labcal.mock_instruments.iio.devices import Attribute, Errno, IioDevice, Refusal, context_xml, whole
from labcal.mock_instruments.physics.clock import ROUND_TRIP_S, MockClock
from labcal.mock_instruments.servers import Hangup, Send

__all__ = ["IiodServer", "Stream"]

_VERSION = b"0.24.labcal0\n"
"""libiio wants a tag of seven characters."""
_CHUNK_BYTES = 3000
"""A server may cut a buffer's data up as it likes. This size divides no usual buffer."""
_MOST_TEXT_BYTES = 4096
"""Of a command or a value: one page, as in sysfs."""
_MOST_BUFFER_BYTES = 2**26
"""Of all of a device's kernel buffers together, and of one reply."""
_USUAL_BUFFERS = 4
_FREED_WITHIN_S = 0.5
"""A client's new connection may be heard before the end of its old one, so it waits for a buffer to be freed."""

_count = whole(0, 2**32 - 1)


class Stream:
    """A device's kernel buffers. All are filled at OPEN, and each again only when the read after its own begins.

    So with four a capture is three reads old, and with one only the first is stale.
    """

    def __init__(self, channels: int, fill: Callable[[int, int], bytes]) -> None:
        """Each channel takes 16 bits. `fill` takes the number of samples and the mask."""
        self._channels, self._fill = channels, fill
        self.buffers = _USUAL_BUFFERS
        self.spoil: Callable[[Callable[[], bytes]], bytes] = lambda read: read()
        """Stands between the buffers and the reply, for faults."""
        self._filled: deque[bytes] = deque()
        self._samples = self._mask = 0
        self._owner: object = None
        self._free = threading.Event()
        self._free.set()

    @property
    def is_open(self) -> bool:
        return not self._free.is_set()

    def set_buffers(self, count: int) -> None:
        self._require_free()
        self.buffers = count

    def open(self, owner: object, samples: int, mask: int) -> None:
        """The real server would share its buffers with a second client, each of which then misses captures."""
        if not (samples and 0 < mask < 2**self._channels):
            raise Refusal(Errno.EINVAL)
        if 2 * mask.bit_count() * samples * self.buffers > _MOST_BUFFER_BYTES:
            raise Refusal(Errno.ENOMEM)
        self._require_free()
        self._free.clear()
        self._owner, self._samples, self._mask = owner, samples, mask
        self._filled = deque(self._fill(samples, mask) for _ in range(self.buffers))

    def _require_free(self) -> None:
        if not self._free.wait(_FREED_WITHIN_S):
            raise Refusal(Errno.EBUSY)

    def read(self, owner: object, size: int) -> bytes:
        """The reply to READBUF. What is left of the last buffer is lost, and an errno ends a reply cut short."""
        if owner is not self._owner:
            raise Refusal(Errno.EBADF)
        if size > _MOST_BUFFER_BYTES:
            raise Refusal(Errno.ENOMEM)
        sample_bytes = 2 * self._mask.bit_count()
        data, end = bytearray(), b""
        while size - len(data) >= sample_bytes and not end:
            buffer = self.spoil(self._next)
            data += buffer[: size - len(data)]
            end = b"%d\n" % -Errno.EIO if len(buffer) < sample_bytes * self._samples else b""
        reply = bytearray()
        for start in range(0, len(data), _CHUNK_BYTES):
            chunk = data[start : start + _CHUNK_BYTES]
            reply += b"%d\n" % len(chunk) + (b"" if start else b"%08x\n" % self._mask) + chunk
        return bytes(reply) + (end or (b"" if 0 < size == len(data) else b"0\n"))

    def _next(self) -> bytes:
        if len(self._filled) < self.buffers:
            self._filled.append(self._fill(self._samples, self._mask))
        return self._filled.popleft()

    def close(self, owner: object) -> bool:
        """Whether it was theirs to close."""
        if theirs := owner is self._owner:
            self._owner = None
            self._free.set()
        return theirs

    def wake(self) -> None:
        self.close(self._owner)
        self.buffers = _USUAL_BUFFERS


class IiodServer:
    """It hears several clients at once. `read` and `write` reach the same attributes with no connection."""

    def __init__(
        self,
        clock: MockClock,
        facts: Mapping[str, str],
        devices: Sequence[IioDevice],
        streams: Mapping[str, Stream] | None = None,
    ) -> None:
        """`facts` are the context's attributes, and `streams` go by their devices' names."""
        self.clock, self.facts, self._streams = clock, dict(facts), streams or {}
        self.devices = {f"iio:device{n}": device for n, device in enumerate(devices)}
        self.commands = 0
        self.before_each: Callable[[], None] = lambda: None
        """Called ahead of each command that comes over a connection, for faults."""
        self._clients: set[object] = set()

    def read(self, device: str, attribute: str) -> str:
        """For example read("BEAM0", "INPUT voltage0 phase"). It raises a Refusal where the reply would be an errno."""
        return str(self._reach(device, attribute.split()).read())

    def write(self, device: str, attribute: str, value: object) -> None:
        self._reach(device, attribute.split()).write(str(value))

    def _reach(self, device: str, words: Sequence[str]) -> Attribute:
        self.clock.spend(ROUND_TRIP_S)
        return self._device(device).find(words)

    def drop_clients(self) -> None:
        """As when the daemon restarts: the kernel keeps its settings, and each client is reset when it next speaks."""
        self._clients.clear()
        for stream in self._streams.values():
            stream.wake()

    def restart(self) -> None:
        """As when the power is cut: every setting is lost too."""
        self.drop_clients()
        for device in self.devices.values():
            device.wake()

    def connect(self, send: Send) -> Callable[[bytes], None]:
        client, arrived = object(), bytearray()
        self._clients.add(client)

        def take(data: bytes) -> None:
            if not data:
                self._clients.discard(client)
                for stream in self._streams.values():
                    stream.close(client)
                return
            if client not in self._clients:
                raise Hangup(reset=True)
            arrived.extend(data)
            while command := _next_command(arrived):
                if command[0]:
                    send(self._answer(client, *command))

        return take

    def _answer(self, client: object, words: list[str], value: bytes) -> bytes:
        if words == ["EXIT"]:
            raise Hangup
        self.commands += 1
        self.clock.spend(ROUND_TRIP_S)
        try:
            self.before_each()
            return self._execute(client, words, value)
        except Refusal as refusal:
            return b"%d\n" % -refusal.errno

    def _execute(self, client: object, words: list[str], value: bytes) -> bytes:
        match words:
            case ["READ", device, *attribute]:
                return _counted(f"{self._device(device).find(attribute).read()}\0".encode())
            case ["WRITE", device, *attribute, size] if size.isdecimal():
                text = value.partition(b"\0")[0].decode("latin-1").removesuffix("\n")
                self._device(device).find(attribute).write(text)
                return b"%d\n" % len(value)
            case ["READBUF", device, size]:
                return self._stream(device, Errno.EBADF).read(client, _count(size))
            case ["PRINT"]:
                return _counted(context_xml(self.facts, self.devices))
            case ["VERSION"]:
                return _VERSION
            case ["TIMEOUT", milliseconds]:
                _count(milliseconds)
            case ["SET", device, "BUFFERS_COUNT", count]:
                self._stream(device, Errno.EINVAL).set_buffers(whole(1, 64)(count))
            case ["OPEN", device, samples, mask] if re.fullmatch("[0-9a-fA-F]{8}", mask):
                self._stream(device, Errno.EINVAL).open(client, _count(samples), int(mask, 16))
            case ["CLOSE", device]:
                if not self._stream(device, Errno.ENXIO).close(client):
                    raise Refusal(Errno.ENXIO)
            case ["GETTRIG", device]:
                self._device(device)
                raise Refusal(Errno.ENOENT)
            case _:
                raise Refusal(Errno.EINVAL)
        return b"0\n"

    def _device(self, wanted: str) -> IioDevice:
        for id_, device in self.devices.items():
            if wanted in (id_, device.label, device.name):
                return device
        raise Refusal(Errno.ENODEV)

    def _stream(self, device: str, otherwise: Errno) -> Stream:
        if (name := self._device(device).name) not in self._streams:
            raise Refusal(otherwise)
        return self._streams[name]


def _next_command(arrived: bytearray) -> tuple[list[str], bytes] | None:
    """Takes its words, and the value that follows a WRITE. None until all of it has arrived."""
    start = arrived.find(b"\n") + 1
    words = arrived[:start].decode("ascii", "replace").split()
    size = float(words[-1]) if words[:1] == ["WRITE"] and words[-1].isdecimal() else 0
    if max(start or len(arrived), size) > _MOST_TEXT_BYTES:
        raise Hangup
    if not start or len(arrived) < (end := start + int(size)):
        return None
    value = bytes(arrived[start:end])
    del arrived[:end]
    return words, value


def _counted(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)
