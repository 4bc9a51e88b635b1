"""A Raspberry Pi whose kernel drivers hold ADAR1000s, and on a Phaser its LO and board pins too."""

import random
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from labcal.mock_instruments.chips.adar1000 import CODE_OF_VECTOR
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.iio.devices import (
    Attribute,
    Channel,
    Errno,
    IioDevice,
    Refusal,
    Stored,
    choice,
    constant,
    decimal,
    whole,
)
from labcal.mock_instruments.iio.protocol import IiodServer

__all__ = ["BoundChip", "MockPi", "PhaserMixers"]

_SPI_HZ = 3.6e6
_INTERFACE, _RX_GAIN, _RX_I, _LOAD, _RX_ENABLES = 0x000, 0x010, 0x014, 0x028, 0x02E
_SDO_ON, _RESET, _READ = 0x18, 0x81, 0x8000
_VECTORS = {code: pair for pair, code in CODE_OF_VECTOR.items()}
_DEGREES_PER_CODE = 360 / len(_VECTORS)

_LO_RANGE_HZ = (10.5e9, 12.7e9)
_LO_DIVIDER = 4
"""Between the oscillator and the synthesiser, whose `frequency` is therefore a quarter of the LO."""
_PFD_HZ, _MODULUS = 100_000_000, 2**25
_RAMP_HZ = 500e6
"""Of the radar sweep that its last user left running. The figure is the mock's own."""
_RAMP_MODES = ("disabled", "continuous_sawtooth", "continuous_triangular", "single_sawtooth_burst", "single_ramp_burst")
_PINS = ("DIV_S0", "RX_LOAD", "TR", "DIV_S1", "DIV_S2", "DIV_MR", "VCTRL_1", "VCTRL_2", "TX_SW", "BURST")
_OTHER_SOCKET = 0.01
"""The amplitude that leaks to the output socket that TX_SW has not chosen. The figure is the mock's own."""


class BoundChip(NamedTuple):
    """A chip of the board, and what the kernel calls it."""

    cs: int
    address: int
    name: str
    label: str


class _KernelAdar:
    """The kernel's driver of one chip. Everything goes to the chip as SPI frames, but the phase that is read back."""

    def __init__(self, board: Board, chip: BoundChip) -> None:
        self._board, self._chip = board, chip
        self._register = 0
        """The last that any client named to `direct_reg_access`."""
        self._phase_codes = [0] * 4
        self.device = IioDevice(
            chip.name,
            [Channel("INPUT", f"voltage{n}", self._receiver(n), "RX") for n in (3, 2, 0, 1)],
            {"rx_load_spi": Attribute(write=lambda _: self.load()), "reset": Attribute(write=lambda _: self.reset())},
            {"direct_reg_access": Attribute(lambda: f"0x{self._access(self._register):X}", self._direct)},
            chip.label,
        )

    def _receiver(self, n: int) -> dict[str, Attribute]:
        return {
            "attenuation": self._bits(_RX_GAIN + n, 7, 1),
            "hardwaregain": self._bits(_RX_GAIN + n, 0, 7),
            "phase": Attribute(lambda: f"{self._phase_codes[n] * _DEGREES_PER_CODE:.6f}", partial(self._set_phase, n)),
            "powerdown": self._bits(_RX_ENABLES, 6 - n, 1, inverted=True),
        }

    def _bits(self, register: int, shift: int, width: int, *, inverted: bool = False) -> Attribute:
        most = 2**width - 1
        flip = most if inverted else 0

        def write(text: str) -> None:
            value = whole(0, most)(text) ^ flip
            self._access(register, self._access(register) & ~(most << shift) | value << shift)

        return Attribute(lambda: (self._access(register) >> shift & most) ^ flip, write)

    def _set_phase(self, n: int, text: str) -> None:
        """The nearest code of the table, which does not wrap: 359.9 degrees is the last code."""
        self._phase_codes[n] = min(round(decimal(0, 360)(text) % 360 / _DEGREES_PER_CODE), len(_VECTORS) - 1)
        for offset, value in enumerate(_VECTORS[self._phase_codes[n]]):
            self._access(_RX_I + 2 * n + offset, value)

    def _direct(self, text: str) -> None:
        """A register to read next, or a register and a value, in C's notation."""
        numbers = [_c_number(word) for word in text.split()]
        if len(numbers) not in (1, 2) or numbers[0] >= 2**13 or max(numbers[1:], default=0) > 0xFF:
            raise Refusal(Errno.EINVAL)
        self._register = numbers[0]
        if numbers[1:]:
            self._access(*numbers)

    def load(self) -> None:
        self._access(_LOAD, 0x01)

    def reset(self) -> None:
        self._access(_INTERFACE, _RESET)

    def _access(self, register: int, value: int | None = None) -> int:
        """SDO is on for this one frame. A write to register 0 of chip 0 reaches its neighbours, so theirs is undone."""
        own = self._chip.address
        self._frame(own, _INTERFACE, _SDO_ON)
        for other in () if own else (1, 2, 3):
            self._frame(other, _INTERFACE, 0)
        reply = self._frame(own, register, value)
        self._frame(own, _INTERFACE, 0)
        return reply

    def _frame(self, address: int, register: int, value: int | None) -> int:
        header = address << 13 | register
        if value is None:
            return self._board.transfer(self._chip.cs, (_READ | header).to_bytes(2, "big"), 1)[0]
        self._board.transfer(self._chip.cs, (header << 8 | value).to_bytes(3, "big"), 0)
        return value


def _c_number(word: str) -> int:
    for pattern, base in (("0[xX][0-9a-fA-F]+", 16), ("0[0-7]*", 8), ("[1-9][0-9]*", 10)):
        if re.fullmatch(pattern, word):
            return int(word, base)
    raise Refusal(Errno.EINVAL)


class PhaserMixers:
    """The Phaser's LO, and the pins that route it. All wake as a radar program might have left them."""

    def __init__(self, antenna_socket: int = 0) -> None:
        """`antenna_socket` is the level of TX_SW that chooses the output with an antenna on it."""
        self._antenna_socket, self._random = antenna_socket, random.Random(0)
        self._frequency = Stored(3_000_000_000, _synthesised)
        self._ramp_mode, self._powerdown = Stored("continuous_triangular", choice(_RAMP_MODES)), Stored(1, whole(0, 1))
        levels = {"TR": 1, "TX_SW": 1 - antenna_socket}
        self.pins = {label: Stored(levels.get(label, 0), whole(0, 1)) for label in _PINS}
        self.pins["RX_LOAD"] = Stored(0, self._pull_load_pin)
        self.on_load: Callable[[], None] = lambda: None
        """Called on a rising edge of RX_LOAD."""

    def _pull_load_pin(self, text: str) -> int:
        if (level := whole(0, 1)(text)) > self.pins["RX_LOAD"].value:
            self.on_load()
        return level

    def devices(self) -> list[IioDevice]:
        pins = [Channel("INPUT", "voltage0", {"label": constant("MUXOUT"), "raw": constant(0)})]
        for label, pin in sorted(self.pins.items()):
            pins.append(Channel("OUTPUT", f"voltage{_PINS.index(label)}", {"label": constant(label), "raw": pin}))
        synthesiser: dict[str, Attribute] = {
            "frequency": self._frequency,
            "powerdown": self._powerdown,
            "ramp_mode": self._ramp_mode,
            "ramp_mode_available": constant(" ".join(_RAMP_MODES)),
        }
        return [
            IioDevice("one-bit-adc-dac", pins),
            IioDevice("adf4159", [Channel("OUTPUT", "altvoltage0", synthesiser)]),
        ]

    @property
    def lo_hz(self) -> float | None:
        """None if there is none. The kernel takes any frequency, but the oscillator stops at the ends of its range."""
        if self._powerdown.value or not self.pins["VCTRL_1"].value:
            return None
        ramp_hz = 0 if self._ramp_mode.value == "disabled" else self._random.uniform(0, _RAMP_HZ)
        return min(max(_LO_DIVIDER * self._frequency.value + ramp_hz, _LO_RANGE_HZ[0]), _LO_RANGE_HZ[1])

    @property
    def receiving(self) -> bool:
        """Real chips heed TR only when they are told to. The mock asks for the level that the kit's software sets."""
        return not self.pins["TR"].value

    @property
    def transmit_gain(self) -> float:
        if not self.pins["VCTRL_2"].value:
            return 0
        return 1 if self.pins["TX_SW"].value == self._antenna_socket else _OTHER_SOCKET


def _synthesised(text: str) -> int:
    """Rounded down to the synthesiser's step, which is 3 Hz."""
    return whole(1, 13e9)(text) * _MODULUS // _PFD_HZ * _PFD_HZ // _MODULUS


class MockPi(IiodServer):
    """It numbers its devices in the order in which their drivers happened to load, with the last chip first."""

    def __init__(self, board: Board, chips: Sequence[BoundChip], mixers: PhaserMixers | None = None) -> None:
        self._board, self.mixers = board, mixers
        board.clock_hz = _SPI_HZ
        self._drivers = [_KernelAdar(board, chip) for chip in reversed(chips)]
        if mixers:
            mixers.on_load = self._load
        facts = {"hw_model": "SIMULATED Phaser" if mixers else "SIMULATED ADAR1000 board", "hw_serial": "SIMULATED"}
        devices = [*(mixers.devices() if mixers else ()), *(driver.device for driver in self._drivers)]
        super().__init__(board.clock, facts | {"hw_carrier": "SIMULATED Raspberry Pi"}, devices)

    def _load(self) -> None:
        for driver in self._drivers:
            driver.load()

    def restart(self) -> None:
        super().restart()
        for chip in self._board.chips.values():
            chip.lose_power()
