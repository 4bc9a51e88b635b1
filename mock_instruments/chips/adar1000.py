"""A register-level ADAR1000."""

import math
from functools import lru_cache
from typing import NamedTuple

from labcal.files.profile import Spi
from labcal.mock_instruments.physics.drive import Drive

__all__ = ["CODE_OF_VECTOR", "Adar1000", "Amplifiers"]

# The vendor's I and Q magnitudes over the first half turn; the second half is its negative.
_I = (
    "1F1F1F1F1F1E1E1D1D1C1C1B1A1918171615141312100F0E0C0B0A0807050402"  # codes 0-31
    "010103040607080A0B0D0E0F1112131416171819191A1B1C1C1D1E1E1E1F1F1F"
)
_Q = (
    "000103040607080A0B0D0E0F101113141516171818191A1A1B1C1C1C1D1D1D1D"  # codes 0-31
    "1D1D1D1D1D1C1C1C1B1A1A191818171615141311100F0E0D0B0A080706040301"
)
_HALF = [
    (i | (0x20 if code <= 32 else 0), q | 0x20)
    for code, (i, q) in enumerate(zip(bytes.fromhex(_I), bytes.fromhex(_Q), strict=True))
]
CODE_OF_VECTOR = {pair: code for code, pair in enumerate(_HALF)}
CODE_OF_VECTOR |= {(i ^ 0x20, q ^ 0x20): code + 64 for code, (i, q) in enumerate(_HALF)}


class _Side(NamedTuple):
    """Registers and bits of the receive or the transmit path."""

    gain: int
    first_i: int
    enables: int
    load: int
    """Its bit of 0x028."""
    control: int
    """What the enable and T/R bits of 0x031 must be."""
    currents: tuple[int, int]


_RX = _Side(0x010, 0x014, 0x02E, 0x01, 0x20, (0x034, 0x035))
_TX = _Side(0x01C, 0x020, 0x02F, 0x02, 0x42, (0x036, 0x037))
_VGA_CODES, _FULL_GAINS = 128, b"\xff" * 4
_LNA_PINCH_OFF = 0x6A
"""-2 V."""
_STARVED = 0.01
"""The amplitude through a stage that has no current. The figure is the mock's own."""


class Amplifiers(NamedTuple):
    """External amplifiers whose gates the chip drives. A smaller code means more current."""

    least_safe: int
    pinch_off: int


class Adar1000:
    """Gain and phase writes rest in holding registers until a load strobe."""

    spi = Spi(max_clock=25e6)

    def __init__(self, address: int, direction: str = "either", amplifiers: Amplifiers | None = None) -> None:
        self.address, self._amplifiers = address, amplifiers
        self._sides = [side for name, side in (("rx", _RX), ("tx", _TX)) if direction in (name, "either")]
        self.resets = 0
        self.drain: bool | None = None
        """None while nobody has said; the amplifiers are then taken to be powered, and looked after."""
        self.burnt = False
        self.adc_works = True
        self.lose_power()

    def lose_power(self) -> None:
        self.holding = bytearray(0x800)
        self.working = bytearray(0x28)

    @property
    def gates(self) -> list[int]:
        """The code on each amplifier's gate. It is 0, for 0 V, unless the outputs are on and the registers set them."""
        if self.holding[0x030] & 0x20 or not self.holding[0x038] & 0x20:
            return [0] * 4
        at_off_value = self.holding[0x030] & 0x40 and self.holding[0x031] & 0x66 != _TX.control
        return list(self.holding[0x046:0x04A] if at_off_value else self.holding[0x029:0x02D])

    def set_drain(self, on: bool) -> None:
        self.drain = on
        self._stress()

    def _stress(self) -> None:
        if self.drain and self._amplifiers and min(self.gates) < self._amplifiers.least_safe:
            self.burnt = True

    def transfer(self, sent: bytes, receive: int) -> bytes | None:
        """One chip-select assertion. None unless this chip drives SDO."""
        if len(sent) < 2:
            return None
        if self.holding[0] & 0x42 == 0x42:  # a stray frame has set it to take the least significant bit first
            sent = bytes(int(f"{byte:08b}"[::-1], 2) for byte in (sent[1], sent[0], *sent[2:]))
        header = sent[0] << 8 | sent[1]
        chip, register = header >> 13 & 3, header & 0x7FF
        if header & 0x1000:  # beam RAM is not modelled
            return None
        if header & 0x8000:
            if chip != self.address or self.holding[0] & 0x18 != 0x18:
                return None
            return bytes([self.holding[register]]).ljust(receive, b"\0")[:receive]
        everyone = chip == 0 and (header & 0x800 or register == 0)
        if len(sent) > 2 and (everyone or (chip == self.address and not header & 0x800)):
            self._write(register, sent[2], chip)
            self._stress()
        return None

    def _write(self, register: int, value: int, chip: int) -> None:
        if register == 0 and value & 0x81 == 0x81:
            if chip == 0:
                self.resets += 1
                self.lose_power()
        elif register == 0x028:
            for side in (_RX, _TX):
                if value & side.load:
                    self.working[side.gain : side.gain + 12] = self.holding[side.gain : side.gain + 12]
        elif register == 0x032:
            done = self.adc_works and value & 0x70 == 0x70 and self.holding[0x032] & 0x60 == 0x60
            self.holding[0x032] = value & 0xFE | done
            self.holding[0x033] = 148 if done else self.holding[0x033]
        else:
            self.holding[register] = value

    def _modulator(self, side: _Side, n: int) -> Drive:
        i, q = self.working[side.first_i + 2 * n : side.first_i + 2 * n + 2]
        return _drive(i & 0x3F, q & 0x3F)

    def _starved(self, side: _Side, n: int) -> bool:
        if not all(self.holding[register] for register in side.currents):
            return True
        if side is _RX:
            return bool(self.holding[0x030] & 0x10) and self.holding[0x02D] >= _LNA_PINCH_OFF
        if self._amplifiers is None:
            return False
        return self.burnt or self.drain is False or self.gates[n] >= self._amplifiers.pinch_off

    def held(self) -> dict[int, float]:
        return {n: self._modulator(self._sides[-1], n).turns for n in range(4)}

    def _is_running(self, side: _Side) -> bool:
        """Its stages are on, T/R has chosen it, and it follows the registers and not the beam RAM."""
        chosen = self.holding[0x031] & 0x66 == side.control
        return self.holding[side.enables] & 7 == 7 and chosen and bool(self.holding[0x038] & 0x40)

    def drives(self) -> dict[int, Drive]:
        drives = {}
        for side in self._sides:
            on = self.holding[side.enables]
            if on & 0x78 and self._is_running(side):
                for n in range(4):
                    if on & 0x40 >> n:
                        drive = self._modulator(side, n)
                        drives[n] = Drive(drive.turns, _STARVED * drive.amplitude) if self._starved(side, n) else drive
        return drives

    def turned_down(self) -> dict[int, float]:
        """A VGA that is not running does nothing to what leaks past it."""
        for side in self._sides:
            gains = self.working[side.gain : side.gain + 4]
            if gains != _FULL_GAINS and self._is_running(side):
                return {n: _codes_down(gain) / (2 * _VGA_CODES) for n, gain in enumerate(gains)}
        return {}


def _codes_down(gain: int) -> int:
    """Bit 7 bypasses the attenuator, and bits 6:0 are the VGA's code, of which 127 is the highest."""
    return (_VGA_CODES - 1 - (gain & 0x7F)) + (0 if gain & 0x80 else _VGA_CODES)


@lru_cache(maxsize=4096)
def _drive(i: int, q: int) -> Drive:
    if (i, q) in CODE_OF_VECTOR:
        return Drive(CODE_OF_VECTOR[i, q] / 128)
    x, y = ((value & 0x1F) * (1 if value & 0x20 else -1) for value in (i, q))
    return Drive(math.atan2(y, x) / math.tau % 1, math.hypot(x, y) / 31)
