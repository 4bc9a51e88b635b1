"""The device side of serprog."""

from collections.abc import Callable

from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.physics.clock import ROUND_TRIP_S
from labcal.mock_instruments.servers import Send

__all__ = ["SerprogDevice"]

_ACK, _NAK = b"\x06", b"\x15"
_SYNC, _SET_BUS, _SPI, _CLOCK, _DRIVERS, _CHOOSE_CS = 0x10, 0x12, 0x13, 0x14, 0x15, 0x16
_PARAMETER_BYTES = {0: 0, 1: 0, 2: 0, 3: 0, 4: 0, 5: 0, _SYNC: 0, _SET_BUS: 1, _SPI: 6, _CLOCK: 4, _DRIVERS: 1}


class SerprogDevice:
    """As stock pico-serprog, which takes one command at a time although it reports a buffer of 64 kB.

    It reads opcodes straight from the wire, but SPI payloads through a buffer that swallows all that has arrived. So a
    command that comes early is never answered, and its bytes go out as later payloads, while those payloads are taken
    for opcodes. Neither resynchronising nor a new connection empties that buffer.

    Only for a board with several chip selects does it have opcode 0x16, like the fork whose pins float until they are
    switched on.
    """

    def __init__(self, board: Board, *, pipelined: bool = False) -> None:
        """`pipelined` makes it the kinder firmware that array.bus.pipeline is for."""
        self._board, self._pipelined = board, pipelined
        self._opcodes = _PARAMETER_BYTES | ({_CHOOSE_CS: 1} if board.selects > 1 else {})
        self._cs, self._driving = 0, False
        self._arrived, self.swallowed = bytearray(), bytearray()
        self.round_trips = 0

    def connect(self, send: Send) -> Callable[[bytes], None]:
        def take(data: bytes) -> None:
            self._arrived += data
            replies = b"".join(iter(self._next_reply, None))
            if replies:
                self.round_trips += 1
                self._board.clock.spend(ROUND_TRIP_S)
                send(replies)

        return take

    def _next_reply(self) -> bytes | None:
        """None until a whole command has arrived."""
        arrived = self._arrived
        if not arrived or len(arrived) < (size := 1 + self._opcodes.get(arrived[0], 0)):
            return None
        opcode, parameters = arrived[0], bytes(arrived[1:size])
        if opcode != _SPI:
            del arrived[:size]
            return self._execute(opcode, parameters)
        count, receive = (int.from_bytes(parameters[at : at + 3], "little") for at in (0, 3))
        if len(self.swallowed) + len(arrived) - size < count:
            return None
        del arrived[:size]
        if len(self.swallowed) < count:
            taken = count if self._pipelined else len(arrived)
            self.swallowed += arrived[:taken]
            del arrived[:taken]
        payload = bytes(self.swallowed[:count])
        del self.swallowed[:count]
        return _ACK + (self._board.transfer(self._cs, payload, receive) if self._driving else bytes(receive))

    def _execute(self, opcode: int, parameters: bytes) -> bytes:
        value = int.from_bytes(parameters, "little")
        refusals = {_SET_BUS: value != 8, _CLOCK: not value, _CHOOSE_CS: value >= self._board.selects}
        if opcode not in self._opcodes or refusals.get(opcode):
            return _NAK
        if opcode == _SYNC:
            return _NAK + _ACK
        if opcode == _CLOCK:
            self._board.clock_hz = value
        if opcode == _DRIVERS:
            self._driving = bool(value)
        if opcode == _CHOOSE_CS:
            self._cs = value
        data = {
            1: b"\x01\x00",
            2: sum(1 << each for each in self._opcodes).to_bytes(32, "little"),
            3: b"labcal-mock".ljust(16, b"\0"),
            4: b"\xff\xff",
            5: b"\x08",
            _CLOCK: parameters,
        }
        return _ACK + data.get(opcode, b"")
