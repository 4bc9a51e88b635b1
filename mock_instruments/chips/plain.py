"""An array with no registers and no bus, which stands in for a plug-in."""

from collections.abc import Mapping

from labcal.core.instrument import Shape
from labcal.files.gain_codes import check_gains
from labcal.files.profile import Spi
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.physics.clock import MockClock
from labcal.mock_instruments.physics.drive import Drive

__all__ = ["PlainArray"]


class PlainArray:
    """To labcal it is an array, and to its own `board` the one chip. Switching takes it no time."""

    spi = Spi()

    def __init__(self, shape: Shape, clock: MockClock) -> None:
        self.elements, self.codes, self.gain_codes = shape.elements, shape.codes, shape.gain_codes
        self.phase_sense, self.can_switch_off = shape.phase_sense, shape.can_switch_off
        self.identity = {"array": "SIMULATED in place of the plug-in"}
        self.board = Board({(0, 0): self}, [(0, 0, n) for n in range(self.elements)], clock)
        self._setting: dict[int, int] = {}
        self._gains: dict[int, int] = {}

    def apply(self, setting: Mapping[int, int], gains: Mapping[int, int] | None = None) -> None:
        check_gains(gains or {}, self.elements, self.gain_codes)
        self._setting, self._gains = dict(setting), dict(gains or {})
        self.board.changed()

    def transfer(self, sent: bytes, receive: int) -> None:
        """It has no bus."""

    def drives(self) -> dict[int, Drive]:
        on = self._setting if self.can_switch_off else range(self.elements)
        return {n: Drive(self._setting.get(n, 0) / self.codes) for n in on}

    def held(self) -> dict[int, float]:
        return {n: code / self.codes for n, code in self._setting.items()}

    def turned_down(self) -> dict[int, float]:
        return {n: (self.gain_codes - 1 - gain) / self.gain_codes for n, gain in self._gains.items()}

    def lose_power(self) -> None:
        """A plug-in has to notice that for itself, so there is nothing here for a dry run to try."""
