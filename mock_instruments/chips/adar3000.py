"""A register-level ADAR3000: four elements by four beams, of which one beam's port is connected.

A frame is a read bit, a zero, 4 bits of chip address and 10 of register, and then one byte.
"""

from labcal.files.profile import Spi
from labcal.mock_instruments.physics.drive import Drive

__all__ = ["ATTENUATION_STEP_DB", "DELAY_S", "Adar3000"]

_CODES, _ELEMENTS, _BEAMS = 64, 4, 4
DELAY_S = _CODES * 0.865e-12
"""Of all 64 steps."""
ATTENUATION_STEP_DB = 0.5

_CONFIG, _OWN_RESET, _PAGE, _LAST_ON_EVERY_PAGE = 0x000, 0x001, 0x008, 0x00B
_MODES, _UPDATE_BY_SPI, _UPDATE_KIND, _UPDATE = 0x015, 0x030, 0x032, 0x033
_BEAM_AMPLIFIER, _AMPLIFIER, _DIRECT = 0x0C4, 0x0D0, 0x100
_IDS = {0x003: 0x01, 0x004: 0x01}
_RESET_BITS, _SDO_BITS, _AFTER_RESET = 0x81, 0x18, 0x3C
_ON, _BIAS_BITS, _RESET_BIAS = 0x08, 0x07, 3
_TUNED_BIAS, _BIAS_STEP_DB = (5, 4, 6, 2), 0.5
"""What another program has set for each element, and what a step does to its gain. Both are the mock's own."""
_MUTED = (0, _CODES - 1)


class Adar3000:
    """Delays and attenuations rest in their registers until that beam's update. Stored beams are not decoded.

    SDO is taken to be off after power-up, and the beams' amplifiers to have the same bits as the elements'.
    """

    spi = Spi(max_clock=1e6)

    def __init__(self, address: int, beam: int, *, set_up: bool = True) -> None:
        """The field has its stated strength at the bias that the chip begins with: tuned if `set_up`, or else reset."""
        self.address, self._beam, self._set_up = address, beam, set_up
        self._nominal_bias = _TUNED_BIAS if set_up else (_RESET_BIAS,) * _ELEMENTS
        self.resets = 0
        self.registers: dict[tuple[int, int], int] = {}
        """By page and address."""
        self.working: list[list[tuple[int, int]]] = []
        """For each beam and element, the delay and the attenuation."""
        self._stored_state = 0
        self.start()

    def start(self) -> None:
        """As it is when labcal meets it. A program that has set it up leaves it stepping through stored beams."""
        self.lose_power()
        if self._set_up:
            self.registers |= {(0, _CONFIG): _AFTER_RESET, (0, _PAGE): 1, (0, _MODES): 0x55, (0, _UPDATE_KIND): 0x55}
            self.registers |= {(0, _AMPLIFIER + n): _ON | bias for n, bias in enumerate(_TUNED_BIAS)}

    @property
    def needs_starting(self) -> bool:
        """Whether it has lost what another program had set up."""
        return self._set_up and not self._value(_CONFIG)

    def lose_power(self) -> None:
        amplifiers = [*range(_AMPLIFIER, _AMPLIFIER + _ELEMENTS), *range(_BEAM_AMPLIFIER, _BEAM_AMPLIFIER + _BEAMS)]
        self.registers = {(0, address): _ON | _RESET_BIAS for address in amplifiers}
        self.working = [[(0, 0)] * _ELEMENTS for _ in range(_BEAMS)]

    def _value(self, address: int) -> int:
        return self.registers.get((0, address), 0)

    def transfer(self, sent: bytes, receive: int) -> bytes | None:
        """One chip-select assertion. None unless this chip drives SDO. It takes no bursts."""
        header = int.from_bytes(sent[:2], "big")
        reads, chip, address = header >> 15, header >> 10 & 0xF, header & 0x3FF
        if header & 0x4000 or (len(sent), receive) != ((2, 1) if reads else (3, 0)):
            return None
        if not reads and address == _CONFIG and sent[2] & _RESET_BITS == _RESET_BITS:
            if chip == 0:  # it resets the whole bus, and sent to any other chip it does nothing
                self._reset(sent[2] & ~_RESET_BITS)
            return None
        if chip != self.address:
            return None
        page = self._value(_PAGE) & 0xF if address > _LAST_ON_EVERY_PAGE else 0
        if not reads:
            self._write(page, address, sent[2])
        elif self._value(_CONFIG) & _SDO_BITS == _SDO_BITS:
            return bytes([_IDS.get(address, self.registers.get((page, address), 0))])
        return None

    def _reset(self, config: int) -> None:
        self.resets += 1
        self.lose_power()
        self.registers[0, _CONFIG] = config

    def _write(self, page: int, address: int, value: int) -> None:
        if (address, value) == (_OWN_RESET, 0x02):
            self._reset(self._value(_CONFIG))
        elif (page, address) != (0, _UPDATE):
            self.registers[page, address] = value
        elif self._value(_UPDATE_BY_SPI) & 1:
            for beam in (beam for beam in range(_BEAMS) if value >> beam & 1):
                self.working[beam] = self._next_state(beam)

    def _next_state(self, beam: int) -> list[tuple[int, int]]:
        """An update that is not a plain one mutes. Any mode but the direct one steps through made-up stored states."""
        if self._value(_UPDATE_KIND):
            return [_MUTED] * _ELEMENTS
        if self._value(_MODES) >> 2 * beam & 3:
            self._stored_state += 1
            return [(self._stored_state * n % _CODES, 0) for n in range(_ELEMENTS)]
        delays = range(_DIRECT + 8 * beam, _DIRECT + 8 * beam + 2 * _ELEMENTS, 2)
        return [(self._value(at) % _CODES, self._value(at + 1) % _CODES) for at in delays]

    def _is_on(self, element: int) -> bool:
        return bool(self._value(_AMPLIFIER + element) & self._value(_BEAM_AMPLIFIER + self._beam) & _ON)

    def drives(self) -> dict[int, Drive]:
        drives = {}
        for n, turns in self.held().items():
            if self._is_on(n) and (bias := self._value(_AMPLIFIER + n) & _BIAS_BITS):
                drives[n] = Drive(turns, 10 ** (_BIAS_STEP_DB * (bias - self._nominal_bias[n]) / 20))
        return drives

    def held(self) -> dict[int, float]:
        return {n: delay / _CODES for n, (delay, _) in enumerate(self.working[self._beam])}

    def turned_down(self) -> dict[int, float]:
        """An element that is off at the greatest attenuation is left out, since that is part of being off."""
        return {
            n: attenuation / _CODES
            for n, (_, attenuation) in enumerate(self.working[self._beam])
            if self._is_on(n) or attenuation < _CODES - 1
        }
