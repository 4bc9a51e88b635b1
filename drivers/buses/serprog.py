"""flashrom's serprog protocol, as spoken by a Pi Pico with pico-serprog.

Stock firmware takes one command at a time, whatever buffer size it reports. It swallows anything that follows an SPI
command before the reply, and later clocks those bytes out in place of the frames that it is given. So nothing is sent,
not even to resynchronise, while a reply may still come.
"""

import time
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

from labcal.core.errors import BenchError, TransientError
from labcal.drivers.buses.bus import Operation, Transfer, Wait
from labcal.drivers.buses.port import Port

__all__ = ["Serprog"]

_ACK, _NAK = b"\x06", b"\x15"
_NOP, _VERSION, _OPCODES, _NAME, _BUFFER = 0x00, 0x01, 0x02, 0x03, 0x04
_SYNC, _SET_BUS, _SPI, _CLOCK, _DRIVERS, _CHOOSE_CS = 0x10, 0x12, 0x13, 0x14, 0x15, 0x16
_SPI_BUS = b"\x08"
_SYNC_TRY_S = 0.25
_OWED_REPLY_S = 3.0
"""A reply that is this late is taken for lost. A stop may have to wait for it, and Windows allows a stop 5 s."""
_PADDING = bytes([_NOP] * 8)
"""Completes a command that was cut short; as many as flashrom sends."""
_LEAST_BUFFER, _MOST_BUFFER = 16, 512
"""Bytes in one pipelined write: if the firmware does not say, and whatever it says."""


class _Command(NamedTuple):
    data: bytes
    reply: int = 0
    """The bytes that follow its ACK."""


class Serprog:
    def __init__(
        self, port: Port, clock_hz: float, boot_time_s: float, *, selects: int = 1, pipeline: bool = False
    ) -> None:
        """`pipeline` is for firmware that takes a command before it has answered the last."""
        self.identity: dict[str, str] = {}
        self._port, self._clock_hz, self._boot_time_s = port, clock_hz, boot_time_s
        self._selects, self._pipeline = selects, pipeline
        self._cure = "Check its cable and power; if this persists, unplug it to empty its buffers"
        if pipeline:
            self._cure = "Remove array.bus.pipeline unless its firmware allows it, and unplug it to empty its buffers"
        self._opcodes = 0
        self._buffer = 0
        self._cs: int | None = None
        self._reply_owed = False

    def connect(self) -> None:
        self._synchronise()
        self._opcodes = int.from_bytes(self._ask(_OPCODES, reply=32), "little")
        if not self._has(_SPI):
            raise BenchError(f"bridge {self._port.name} has no SPI. Flash firmware that has, such as pico-serprog.")
        if self._selects > 1 and not self._has(_CHOOSE_CS):
            raise BenchError(
                f"bridge {self._port.name} has one chip select, but a chip is on cs = {self._selects - 1}. "
                "Use cs = 0 with chip addresses, or firmware that has opcode 0x16."
            )
        name = self._ask(_NAME, reply=16) if self._has(_NAME) else b""
        if self._pipeline:
            reported = int.from_bytes(self._ask(_BUFFER, reply=2), "little") if self._has(_BUFFER) else _LEAST_BUFFER
            self._buffer = min(reported, _MOST_BUFFER)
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
        """Skip boot text and late replies, until two different commands get their answers and nothing follows."""
        if self._reply_owed:  # after a signal or a timeout; the command may not even have arrived yet
            self._port.read(1, _OWED_REPLY_S)
            self._reply_owed = False
        deadline = time.monotonic() + self._boot_time_s
        while not (
            self._answers(_SYNC, _NAK + _ACK)
            and self._answers(_VERSION, _ACK + b"\x01\x00")
            and not self._port.has_input()
        ):
            if time.monotonic() > deadline:
                self._port.close()
                raise TransientError(
                    f"bridge {self._port.name} does not answer as serprog version 1. "
                    "Check the port, the baud rate and its firmware."
                )
            self._port.write(_PADDING)
            self._port.read_until(_ACK * len(_PADDING), _SYNC_TRY_S)

    def _answers(self, opcode: int, reply: bytes) -> bool:
        self._port.write(bytes([opcode]))
        return self._port.read_until(reply, _SYNC_TRY_S).endswith(reply)

    def _ask(self, opcode: int, parameters: bytes = b"", reply: int = 0) -> bytes:
        return self._exchange([_Command(bytes([opcode]) + parameters, reply)])[0]

    def _exchange(self, commands: Sequence[_Command]) -> list[bytes]:
        """One round trip."""
        if self._port.has_input():
            raise TransientError(f"bridge {self._port.name} sent bytes that nothing had asked for. {self._cure}.")
        self._reply_owed = True
        try:
            self._port.write(b"".join(command.data for command in commands))
            stream = self._port.read(1)
        except TransientError:  # the port has been closed, and the reply has gone with it
            self._reply_owed = False
            raise
        self._reply_owed = not stream
        if stream == _ACK and (rest := sum(1 + command.reply for command in commands) - 1):
            stream += self._port.read(rest)
        replies, at = [], 0
        for command in commands:
            status, data = stream[at : at + 1], stream[at + 1 : at + 1 + command.reply]
            if status != _ACK or len(data) < command.reply:
                raise self._failure(command, status)
            replies.append(data)
            at += 1 + command.reply
        return replies

    def _failure(self, command: _Command, status: bytes) -> TransientError:
        what = {_NAK: "refused (NAK)", _ACK: "gave half a reply to", b"": "gave no reply to"}
        cure = self._cure
        if command.data[0] == _CHOOSE_CS and status == _NAK:
            cure = f"Check that its firmware has chip select {command.data[1]}"
        return TransientError(
            f"bridge {self._port.name} {what.get(status, 'sent stray text after')} {command.data.hex(' ')}. {cure}."
        )

    def run(self, operations: Sequence[Operation]) -> list[bytes]:
        replies: list[bytes] = []
        for cs, group in groupby(operations, lambda each: each.cs if isinstance(each, Transfer) else None):
            listed = list(group)
            if cs is None:
                time.sleep(sum(each.seconds for each in listed if isinstance(each, Wait)))
                continue
            self._choose(cs)
            for batch in self._batches([_spi_command(each) for each in listed if isinstance(each, Transfer)]):
                replies += self._exchange(batch)
        return [reply for reply in replies if reply]

    def _batches(self, commands: Sequence[_Command]) -> Iterator[list[_Command]]:
        """As many commands as fit the firmware's buffer: one, unless pipelined."""
        batch: list[_Command] = []
        size = 0
        for command in commands:
            if batch and size + len(command.data) > self._buffer:
                yield batch
                batch, size = [], 0
            batch.append(command)
            size += len(command.data)
        yield batch

    def _choose(self, cs: int) -> None:
        """Always in a round trip of its own, so that no frame can reach the wrong chip if it is refused."""
        if cs != self._cs:
            self._cs = None
            self._ask(_CHOOSE_CS, bytes([cs]))
            self._cs = cs

    def close(self) -> None:
        """The pin drivers stay on: floating lines could clock noise into the chips."""
        self._port.close()


@lru_cache(maxsize=4096)
def _spi_command(transfer: Transfer) -> _Command:
    counts = len(transfer.send).to_bytes(3, "little") + transfer.receive.to_bytes(3, "little")
    return _Command(bytes([_SPI]) + counts + transfer.send, transfer.receive)
