"""The device side of serprog."""

from collections.abc import Callable

from labcal.mock_instruments.board import Board
from labcal.mock_instruments.servers import Send

__all__ = ["SerprogDevice"]

_ACK, _NAK = b"\x06", b"\x15"
_PARAMETER_BYTES = {0: 0, 1: 0, 2: 0, 3: 0, 4: 0, 5: 0, 0x10: 0, 0x12: 1, 0x13: 6, 0x14: 4, 0x15: 1, 0x16: 1}


class SerprogDevice:
    """Like the multi-select Pico firmware, its pins float until they are switched on."""

    def __init__(self, board: Board, *, one_cs: bool = False) -> None:
        self._board = board
        self._opcodes = {op: count for op, count in _PARAMETER_BYTES.items() if not (one_cs and op == 0x16)}
        self._cs, self._driving = 0, False

    def connect(self, send: Send) -> Callable[[bytes], None]:
        pending = bytearray()

        def take(data: bytes) -> None:
            pending.extend(data)
            replies = []
            while pending:
                size = 1 + self._opcodes.get(pending[0], 0)
                if pending[0] == 0x13 and len(pending) >= size:
                    size += int.from_bytes(pending[1:4], "little")
                if len(pending) < size:
                    break
                replies.append(self._execute(pending[0], bytes(pending[1:size])))
                del pending[:size]
            if replies:
                send(b"".join(replies))

        return take

    def _execute(self, opcode: int, parameters: bytes) -> bytes:
        if opcode == 0x13:
            receive = int.from_bytes(parameters[3:6], "little")
            return _ACK + (self._board.transfer(self._cs, parameters[6:], receive) if self._driving else bytes(receive))
        refused = (opcode == 0x12 and not parameters[0] & 8) or (opcode == 0x14 and not any(parameters))
        if opcode not in self._opcodes or refused:
            return _NAK
        if opcode == 0x10:
            return _NAK + _ACK
        if opcode == 0x15:
            self._driving = bool(parameters[0])
        if opcode == 0x16:
            self._cs = parameters[0]
        data = {
            1: b"\x01\x00",
            2: sum(1 << each for each in self._opcodes).to_bytes(32, "little"),
            3: b"labcal-mock".ljust(16, b"\0"),
            4: b"\xff\xff",
            5: b"\x08",
            0x14: parameters,
        }
        return _ACK + data.get(opcode, b"")
