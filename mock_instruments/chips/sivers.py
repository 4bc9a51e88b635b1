"""A register-level Sivers kit, of 60 GHz or of 28 GHz. Its synthesiser and its cold start are not modelled.

A frame is 13 address bits and 3 op bits, then big-endian data, and on a write one more byte of zero.
"""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

from labcal.files.profile import Spi
from labcal.mock_instruments.physics.drive import Drive

__all__ = ["EVK02001", "EVK06002", "GAIN_CODES", "Kit", "Sivers", "rounded_weight"]

GAIN_CODES = 16
"""The chip has no gain for each port, so gain code g stands for (g + 1) / 16 of the weight's full length."""

_WRITE, _CLEAR, _SET, _TOGGLE, _READ = range(5)
_ID, _TRIM, _BIAS, _TX_BIAS = 0x000, 0x01C, 0x020, 0x024
_PORTS, _ROWS, _ROW_BYTES = 16, 64, 32
_RAM_BYTES = _ROWS * _ROW_BYTES
_ALL_ENABLED, _SHARED_STAGES, _BOTH_WAYS, _LATCH = 0x1FFFFF, 0x1F0000, 3, 0x80
_POWER_INTERFACE, _SELECT_INTERFACE, _OUT_OF_RESET = 2, 3, 0x80
_MIDDLE, _RADIUS = 31.5, 31.49
"""I and Q are offset binary, from 0 to 63."""
_STARTED_GAIN, _STARTED_TRIM = 0x9A, 0x25
"""The mock's own figures for what a kit's software leaves there."""


class _Side(NamedTuple):
    """The transmit or the receive side: the mode that chooses it, and its registers."""

    mode: int
    enables: int
    pointer: int
    gain: int
    ram: int


class Kit(NamedTuple):
    chip_id: int
    mode: int
    tx: _Side
    rx: _Side
    q_bit: int
    power_pins: int
    has_select: bool
    """Whether interface 3 chooses between the beamformer and a separate synthesiser."""
    started: dict[int, int]
    """What else its own software leaves in its registers."""


EVK06002 = Kit(
    chip_id=0x02741812,
    mode=0x1C0,
    tx=_Side(2, 0x1C4, 0x142, 0x066, 0x0800),
    rx=_Side(1, 0x1CA, 0x1A2, 0x0C4, 0x1000),
    q_bit=6,
    power_pins=0x40,
    has_select=False,
    started={_TRIM: _STARTED_TRIM, _BIAS: 0x7F, 0x022: 0x17, 0x023: 0x2A, _TX_BIAS: 0x96AA, 0x041: 188, 0x0B8: 0x7E},
)
EVK02001 = Kit(
    chip_id=0x02521910,
    mode=0x1E0,
    tx=_Side(2, 0x1E4, 0x162, 0x0C6, 0x0800),
    rx=_Side(1, 0x1EA, 0x1C2, 0x0E4, 0x1000),
    q_bit=8,
    power_pins=0x50,
    has_select=True,
    started={_BIAS: 0x7F},  # the bias register is at the same address; its value is assumed to be the same too
)


class Sivers:
    """It begins as its own software leaves it. A weight rests in the beam RAM until its row's pointer is written."""

    spi = Spi(max_clock=10e6)

    def __init__(self, kit: Kit, direction: str, nominal_gain: int | None = None) -> None:
        """`nominal_gain` is the common gain at which the field has its stated strength."""
        self._kit, self._side = kit, kit.tx if direction == "tx" else kit.rx
        self._nominal_gain = _STARTED_GAIN if nominal_gain is None else nominal_gain
        self._widths = {_ID: 4, _TX_BIAS: 2, kit.tx.enables: 3, kit.rx.enables: 3}
        self.harm: list[str] = []
        """What has been done to it that no program should do."""
        self.refused: list[bytes] = []
        """Frames of a form or length that no known program sends, which it has ignored."""
        self._awake = self._selected = self._has_carrier = False
        self.registers: dict[int, int] = {}
        self.ram: dict[int, int] = {}
        """Words by address. The others are zero."""
        self._weights = [0] * _PORTS
        self.start()

    def start(self) -> None:
        """As an operator does with the kit's own software. It is left idle, with only port 0 in each stored beam."""
        kit = self._kit
        self.lose_power()
        self._awake = self._selected = self._has_carrier = True
        self.registers |= kit.started | {kit.tx.gain: _STARTED_GAIN, kit.rx.gain: _STARTED_GAIN}
        for address in range(kit.tx.ram, kit.rx.ram + _RAM_BYTES, 2):
            level = 63 if address % _ROW_BYTES == _ROW_BYTES - 2 else 31
            self.ram[address] = level << kit.q_bit | level

    @property
    def needs_starting(self) -> bool:
        return not self._has_carrier

    def lose_power(self) -> None:
        self.ram = {}
        self._reset()

    def _reset(self) -> None:
        """The RAM outlasts it, so that nothing there shows a reset."""
        kit = self._kit
        self.registers = {_ID: kit.chip_id, kit.tx.enables: _ALL_ENABLED, kit.rx.enables: _ALL_ENABLED}
        self._weights, self._has_carrier = [0] * _PORTS, False

    def set_port(self, interface: int, levels: int) -> None:
        if interface == _SELECT_INTERFACE and self._kit.has_select:
            self._selected = levels == 0xFF
        if interface == _POWER_INTERFACE:
            powered = levels & self._kit.power_pins == self._kit.power_pins
            self._awake = powered and bool(levels & _OUT_OF_RESET)
            if not powered:
                self.lose_power()
            elif not self._awake:
                self._reset()

    def transfer(self, sent: bytes, receive: int) -> bytes | None:
        """One chip-select assertion. None unless this chip drives its output."""
        if not (self._awake and self._selected):
            return None
        (address, op), data = divmod(int.from_bytes(sent[:2], "big"), 8), sent[2:-1]
        if op == _READ and len(sent) == 2 and (width := self._width(address, receive)):
            store = self._store_of(address)
            return b"".join(store.get(address + at, 0).to_bytes(width, "big") for at in range(0, receive, width))
        if op < _READ and sent[-1:] == b"\0" and not receive and (width := self._width(address, len(data))):
            for at in range(0, len(data), width):
                self._write(address + at, op, int.from_bytes(data[at : at + width], "big"))
        else:
            self.refused.append(sent)
        return None

    def _is_ram(self, address: int) -> bool:
        return self._kit.tx.ram <= address < self._kit.rx.ram + _RAM_BYTES

    def _store_of(self, address: int) -> dict[int, int]:
        return self.ram if self._is_ram(address) else self.registers

    def _width(self, address: int, count: int) -> int | None:
        """Of each word, if so many bytes may go there: one register, or a RAM's word, its row, or all of it."""
        if self._is_ram(address):
            return 2 if count in (2, _ROW_BYTES, _RAM_BYTES) and address % count == 0 else None
        inside_another = any(first < address < first + width for first, width in self._widths.items())
        return count if count == self._widths.get(address, 1) and not inside_another else None

    def _write(self, address: int, op: int, bits: int) -> None:
        store = self._store_of(address)
        old = store.get(address, 0)
        value = {_WRITE: bits, _CLEAR: old & ~bits, _SET: old | bits, _TOGGLE: old ^ bits}[op]
        if address == _ID:
            return
        store[address] = value
        if address == self._kit.mode and value & _BOTH_WAYS == _BOTH_WAYS:
            self.harm.append("transmit and receive were on at once")
        if address == _TRIM and _TRIM in self._kit.started and value != old:
            self.harm.append("the receive offset trim was overwritten")
        if address == self._side.pointer and value & _LATCH:
            row = self._side.ram + _ROW_BYTES * (value % _ROWS)
            self._weights = [self.ram.get(row + 2 * (_PORTS - 1 - port), 0) for port in range(_PORTS)]

    def _weighted(self) -> dict[int, tuple[Drive, float]]:
        """By port. One whose weight is nothing is left out, since that is part of being off."""
        pairs = ((word & 0x3F, word >> self._kit.q_bit & 0x3F) for word in self._weights)
        return {port: _decoded(i, q) for port, (i, q) in enumerate(pairs) if not {i, q} <= {31, 32}}

    def _is_running(self) -> bool:
        registers, side = self.registers, self._side
        chosen = registers.get(self._kit.mode, 0) & _BOTH_WAYS == side.mode
        stages_on = registers[side.enables] & _SHARED_STAGES == _SHARED_STAGES
        return self._has_carrier and bool(registers.get(_BIAS)) and chosen and stages_on

    def drives(self) -> dict[int, Drive]:
        if not self._is_running():
            return {}
        gain_db = _common_db(self.registers.get(self._side.gain, 0)) - _common_db(self._nominal_gain)
        return {
            port: Drive(drive.turns, drive.amplitude * 10 ** (gain_db / 20))
            for port, (drive, _) in self._weighted().items()
            if self.registers[self._side.enables] >> port & 1
        }

    def held(self) -> dict[int, float]:
        return {port: drive.turns for port, (drive, _) in self._weighted().items()}

    def turned_down(self) -> dict[int, float]:
        return {port: share for port, (_, share) in self._weighted().items()}


def _common_db(gain: int) -> int:
    """Each half of the byte spans 15 dB."""
    return (gain >> 4) + (gain & 0xF)


@lru_cache(maxsize=4096)
def _decoded(i: int, q: int) -> tuple[Drive, float]:
    """A weight as the nearest gain code's share below full gain, and a drive that holds what that leaves over."""
    length, angle = cmath.polar(complex(i - _MIDDLE, q - _MIDDLE) / _RADIUS)
    steps = min(max(round(length * GAIN_CODES), 1), GAIN_CODES)
    return Drive(angle / math.tau % 1, length * GAIN_CODES / steps), 1 - steps / GAIN_CODES


def rounded_weight(turns: float, turned_down: float) -> tuple[Drive, float]:
    """What a port does if it is asked for this. Six bits hold the point on the circle, and then the shortened one."""

    def level(part: float) -> int:
        on_the_circle = round(_MIDDLE + _RADIUS * part)
        return round(_MIDDLE + (1 - turned_down) * (on_the_circle - _MIDDLE))

    return _decoded(level(math.cos(math.tau * turns)), level(math.sin(math.tau * turns)))
