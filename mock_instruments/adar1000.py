"""A register-level ADAR1000."""

import math
from functools import lru_cache

from labcal.mock_instruments.drive import Drive

__all__ = ["Adar1000"]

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
_CODES = {pair: code for code, pair in enumerate(_HALF)}
_CODES |= {(i ^ 0x20, q ^ 0x20): code + 64 for code, (i, q) in enumerate(_HALF)}

# Gain, first I, enables, load bit, enable bit of 0x031, and that register's T/R state bit.
_SIDES = {"rx": (0x010, 0x014, 0x02E, 0x01, 0x20, 0x00), "tx": (0x01C, 0x020, 0x02F, 0x02, 0x40, 0x02)}


class Adar1000:
    """Gain and phase writes rest in holding registers until a load strobe."""

    def __init__(self, address: int, direction: str = "either") -> None:
        self.address = address
        self._sides = [side for name, side in _SIDES.items() if direction in (name, "either")]
        self.resets = 0
        self.lose_power()

    def lose_power(self) -> None:
        self.holding = bytearray(0x800)
        self.working = bytearray(0x28)

    def transfer(self, sent: bytes, receive: int) -> bytes | None:
        """One chip-select assertion. None unless this chip drives SDO."""
        if len(sent) < 2:
            return None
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
        return None

    def _write(self, register: int, value: int, chip: int) -> None:
        if register == 0 and value & 0x81 == 0x81:
            if chip == 0:
                self.resets += 1
                self.lose_power()
        elif register == 0x028:
            for gain, _, _, load, _, _ in _SIDES.values():
                if value & load:
                    self.working[gain : gain + 12] = self.holding[gain : gain + 12]
        elif register == 0x032:
            done = value & 0x70 == 0x70 and self.holding[0x032] & 0x60 == 0x60
            self.holding[0x032] = value & 0xFE | done
            self.holding[0x033] = 148 if done else self.holding[0x033]
        else:
            self.holding[register] = value

    def drives(self) -> dict[int, Drive]:
        """By channel, for those that radiate."""
        drives = {}
        control = self.holding[0x031]
        for gain, first_i, enables, _, enable, state in self._sides:
            on = self.holding[enables]
            if on & 0x78 and on & 7 == 7 and control & 0x66 == enable | state and self.holding[0x038] & 0x40:
                for n in range(4):
                    if on & 0x40 >> n:
                        i, q = self.working[first_i + 2 * n : first_i + 2 * n + 2]
                        drives[n] = _drive(self.working[gain + n], i & 0x3F, q & 0x3F)
        return drives


@lru_cache(maxsize=4096)
def _drive(gain: int, i: int, q: int) -> Drive:
    """The gain law is the mock's own: only its 31 dB range is documented."""
    amplitude = 10 ** (-((127 - (gain & 0x7F)) * 16 / 127 + (0 if gain & 0x80 else 15)) / 20)
    if (i, q) in _CODES:
        return Drive(_CODES[i, q] / 128, amplitude)
    x, y = ((value & 0x1F) * (1 if value & 0x20 else -1) for value in (i, q))
    return Drive(math.atan2(y, x) / math.tau % 1, amplitude * math.hypot(x, y) / 31)
