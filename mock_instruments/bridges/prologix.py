"""A mock Prologix adapter with one GPIB instrument behind it."""

import re
from collections.abc import Callable

from labcal.mock_instruments.servers import Device, Send

__all__ = ["PrologixAdapter"]


class PrologixAdapter:
    """It wakes at another address, and passes on a reply only when it is told to read."""

    def __init__(self, device: Device, address: int, clear: Callable[[], None] = lambda: None) -> None:
        """`clear` is the instrument's device clear."""
        self._device, self._address, self._clear = device, str(address), clear
        self.settings = {"addr": str((address + 8) % 31), "mode": "0", "auto": "0"}

    def connect(self, send: Send) -> Callable[[bytes], None]:
        pending, reply = bytearray(), bytearray()
        pass_on = self._device.connect(reply.extend)

        def take(data: bytes) -> None:
            pending.extend(data)
            *lines, pending[:] = re.split(rb"[\r\n]", bytes(pending))
            for line in filter(None, lines):
                name, _, value = line[2:].decode("latin-1").partition(" ")
                reached = self.settings["mode"] == "1" and self.settings["addr"] == self._address
                if not line.startswith(b"++"):
                    reply.clear()  # a new command interrupts an answer that was never read
                    if reached:  # a plus sign goes no further unless it is escaped
                        pass_on(re.sub(rb"\x1b(.)|\+", lambda match: match[1] or b"", line) + b"\r\n")
                elif name == "read" and reached and reply:
                    send(bytes(reply))
                    reply.clear()
                elif name == "clr" and reached:
                    reply.clear()
                    self._clear()
                elif name not in ("read", "clr"):
                    self.settings[name] = value

        return take
