"""flashrom's serprog protocol, as spoken by a Pi Pico with pico-serprog."""

import time
from collections.abc import Sequence
from functools import lru_cache

from labcal.core.errors import BenchError, TransientError
from labcal.drivers.buses.bus import Operation, Transfer, Wait
from labcal.drivers.buses.port import Port

__all__ = ["Serprog"]

_ACK, _NAK = b"\x06", b"\x15"
_NOP, _VERSION, _OPCODES, _NAME, _BUFFER = 0x00, 0x01, 0x02, 0x03, 0x04
_SYNC, _SET_BUS, _SPI, _CLOCK, _DRIVERS, _CHOOSE_CS = 0x10, 0x12, 0x13, 0x14, 0x15, 0x16
_SPI_BUS = b"\x08"
_SYNC_TRY_S = 0.25


class Serprog:
    def __init__(self, port: Port, clock_hz: float, boot_time_s: float) -> None:
        self.identity: dict[str, str] = {}
        self._port, self._clock_hz, self._boot_time_s = port, clock_hz, boot_time_s
        self._opcodes = 0
        self._buffer = 16
        self._cs: int | None = None

    def connect(self) -> None:
        self._synchronise()
        self._opcodes = int.from_bytes(self._ask(_OPCODES, reply=32), "little")
        if not self._has(_SPI):
            raise BenchError(f"bridge {self._port.name} has no SPI. Flash firmware that has, such as pico-serprog.")
        name = self._ask(_NAME, reply=16) if self._has(_NAME) else b""
        if self._has(_BUFFER):
            self._buffer = min(int.from_bytes(self._ask(_BUFFER, reply=2), "little"), 512)
        if self._has(_SET_BUS):
            self._ask(_SET_BUS, _SPI_BUS)
        if self._has(_CLOCK):
            self._ask(_CLOCK, round(self._clock_hz).to_bytes(4, "little"), reply=4)
        if self._has(_DRIVERS):
            self._ask(_DRIVERS, b"\x01")
        self._cs = None if self._has(_CHOOSE_CS) else 0
        self.identity = {"bridge": name.rstrip(b"\0").decode("ascii", "replace") or "serprog"}

    def _has(self, opcode: int) -> bool:
        return bool(self._opcodes >> opcode & 1)

    def _synchronise(self) -> None:
        """Skip boot text and late replies. No-ops first complete any command that was cut short."""
        deadline = time.monotonic() + self._boot_time_s
        confirmation = _NAK + _ACK + _ACK + b"\x01\x00"
        while True:
            self._port.write(bytes([_NOP] * 8 + [_SYNC]))
            if self._port.read_until(_NAK + _ACK, _SYNC_TRY_S).endswith(_NAK + _ACK):
                self._port.write(bytes([_SYNC, _VERSION]))
                if self._port.read_until(confirmation, _SYNC_TRY_S).endswith(confirmation):
                    return
            if time.monotonic() > deadline:
                self._port.close()
                raise TransientError(
                    f"bridge {self._port.name} does not answer as serprog version 1. "
                    "Check the port, the baud rate and its firmware."
                )

    def _ask(self, opcode: int, parameters: bytes = b"", reply: int = 0) -> bytes:
        return self._exchange([(bytes([opcode]) + parameters, reply)])[0]

    def _exchange(self, commands: Sequence[tuple[bytes, int]]) -> list[bytes]:
        """Send commands in one write, so that a setting costs one round trip."""
        self._port.write(b"".join(command for command, _ in commands))
        stream = self._port.read(1)
        if stream == _ACK and (rest := sum(1 + count for _, count in commands) - 1):
            stream += self._port.read(rest)
        replies, at = [], 0
        for command, count in commands:
            status, data = stream[at : at + 1], stream[at + 1 : at + 1 + count]
            if status != _ACK or len(data) < count:
                what = {_NAK: "refused (NAK)", _ACK: "gave half a reply to", b"": "gave no reply to"}
                cure = "Check its cable and power"
                if command[0] == _CHOOSE_CS and status == _NAK:
                    cure = f"Check that its firmware has chip select {command[1]}"
                raise TransientError(
                    f"bridge {self._port.name} {what.get(status, 'sent stray text after')} {command.hex(' ')}. {cure}."
                )
            replies.append(data)
            at += 1 + count
        return replies

    def run(self, operations: Sequence[Operation]) -> list[bytes]:
        replies: list[bytes] = []
        batch: list[tuple[bytes, int]] = []
        size = 0
        for operation in operations:
            if isinstance(operation, Transfer) and operation.cs != self._cs:
                # Alone, so that no frame can reach the wrong chip if this is refused.
                replies += self._exchange(batch) if batch else []
                batch, size = [], 0
                self._choose(operation.cs)
            command = _spi_command(operation) if isinstance(operation, Transfer) else b""
            if batch and (not command or size + len(command) > self._buffer):
                replies += self._exchange(batch)
                batch, size = [], 0
            if isinstance(operation, Transfer):
                batch.append((command, operation.receive))
                size += len(command)
            elif isinstance(operation, Wait):
                time.sleep(operation.seconds)
        replies += self._exchange(batch) if batch else []
        return [reply for reply in replies if reply]

    def _choose(self, cs: int) -> None:
        if not self._has(_CHOOSE_CS):
            raise BenchError(
                f"bridge {self._port.name} has one chip select, but a chip is on cs = {cs}. "
                "Use cs = 0 with chip addresses, or firmware that has opcode 0x16."
            )
        self._cs = None
        self._ask(_CHOOSE_CS, bytes([cs]))
        self._cs = cs

    def close(self) -> None:
        """The pin drivers stay on: floating lines could clock noise into the chips."""
        self._port.close()


@lru_cache(maxsize=4096)
def _spi_command(transfer: Transfer) -> bytes:
    counts = len(transfer.send).to_bytes(3, "little") + transfer.receive.to_bytes(3, "little")
    return bytes([_SPI]) + counts + transfer.send
