"""Mock chips on their chip selects, wired to elements."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from labcal.mock_instruments.drive import Drive
from labcal.mock_instruments.profiled import ProfiledChip

__all__ = ["Board", "MockChip"]


class MockChip(Protocol):
    def transfer(self, sent: bytes, receive: int) -> bytes | None: ...

    def drives(self) -> dict[int, Drive]: ...

    def lose_power(self) -> None: ...


class Board:
    def __init__(self, chips: Mapping[tuple[int, int], MockChip], wiring: Sequence[tuple[int, int, int]]) -> None:
        """`chips` by chip select and address; `wiring` adds the channel, for each element."""
        self.chips = chips
        self._element_at = {place: element for element, place in enumerate(wiring)}
        self._profiled = {at: chip for at, chip in chips.items() if isinstance(chip, ProfiledChip)}
        self._on_cs: dict[int, list[MockChip]] = {}
        for (cs, _), chip in chips.items():
            self._on_cs.setdefault(cs, []).append(chip)

    def transfer(self, cs: int, sent: bytes, receive: int) -> bytes:
        """An undriven line reads as zeros; two chips that drive it at once garble each other."""
        miso = 0
        for chip in self._on_cs.get(cs, ()):
            if reply := chip.transfer(sent, receive):
                miso |= int.from_bytes(reply, "big")
        for (own, _), chip in self._profiled.items():
            if own < cs:  # a part of that chip's circuit may sit on a later chip select
                chip.transfer(sent, 0, cs - own)
        return miso.to_bytes(receive, "big")

    def set_pin(self, pin: int, level: int) -> None:
        for chip in self._profiled.values():
            chip.set_pin(pin, level)

    def drives(self) -> dict[int, Drive]:
        """By element; empty when the array is off."""
        return {
            self._element_at[cs, address, channel]: drive
            for (cs, address), chip in self.chips.items()
            for channel, drive in chip.drives().items()
            if (cs, address, channel) in self._element_at
        }
