"""Home-made controller firmware that takes a line of text for each frame."""

import re
import time
from collections.abc import Sequence

from labcal.core.errors import TransientError
from labcal.drivers.buses.bus import Operation, Pin, Wait
from labcal.drivers.buses.port import Port
from labcal.drivers.config import LineProtocol

__all__ = ["LineBus"]

_QUIET_S = 0.05


class LineBus:
    def __init__(self, port: Port, protocol: LineProtocol, timeout_s: float, boot_time_s: float) -> None:
        self.identity = {"bridge": "line"}
        self._port, self._protocol = port, protocol
        self._timeout_s, self._boot_time_s = timeout_s, boot_time_s

    def connect(self) -> None:
        """Greet until the firmware answers, then let boot text and late replies run out."""
        deadline = time.monotonic() + self._boot_time_s
        while True:
            try:
                self._port.write((self._protocol.hello + self._protocol.end).encode())
                heard = self._port.read_until(b"\n", self._timeout_s)
                while (more := self._port.read_until(b"\n", _QUIET_S)) and time.monotonic() < deadline + 1:
                    heard += more
                if self._protocol.hello_reply.encode() in heard:
                    self.identity = {"bridge": heard.decode("latin-1").strip().splitlines()[-1]}
                    return
                raise TransientError(f"bridge {self._port.name} does not answer {self._protocol.hello!r}. Check it.")
            except TransientError:
                if time.monotonic() > deadline:
                    raise

    def run(self, operations: Sequence[Operation]) -> list[bytes]:
        protocol, replies = self._protocol, []
        for operation in operations:
            if isinstance(operation, Wait):
                time.sleep(operation.seconds)
            elif isinstance(operation, Pin):
                self._ask(protocol.pin or "", protocol.ok, pin=operation.pin, level=operation.level)
            elif operation.receive:
                cs, send, count = operation
                replies.append(
                    self._ask(protocol.read or "", protocol.read_reply, count, cs=cs, hex=send.hex().upper())
                )
            else:
                self._ask(protocol.write, protocol.ok, cs=operation.cs, hex=operation.send.hex().upper())
        return replies

    def _ask(self, command: str, wanted: str, count: int = 0, **values: object) -> bytes:
        for name, value in {**values, "count": count}.items():
            command = command.replace(f"{{{name}}}", str(value))
        self._port.write((command + self._protocol.end).encode())
        reply = self._port.read_until(b"\n", self._timeout_s).decode("latin-1")
        pattern = re.escape(wanted).replace(re.escape("{hex}"), f"((?:[0-9a-fA-F]{{2}} ?){{{count}}})")
        if not reply.endswith("\n") or not (match := re.fullmatch(pattern, reply.strip())):
            raise TransientError(
                f"bridge {self._port.name} answered {command!r} with {reply[:60]!r}, not {wanted!r}. "
                "Check its cable, and array.bus.line."
            )
        return bytes.fromhex(match[1]) if count else b""

    def close(self) -> None:
        self._port.close()
