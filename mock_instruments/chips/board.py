"""Mock chips on their chip selects, wired to elements."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeVar

from labcal.files.profile import Spi
from labcal.mock_instruments.chips.adar1000 import Adar1000
from labcal.mock_instruments.chips.profiled import ProfiledChip
from labcal.mock_instruments.chips.sivers import Sivers
from labcal.mock_instruments.physics.clock import MockClock, ServedClock
from labcal.mock_instruments.physics.drive import Drive

__all__ = ["Board", "MockChip"]

T = TypeVar("T")


class MockChip(Protocol):
    spi: Spi

    def transfer(self, sent: bytes, receive: int) -> bytes | None: ...

    def drives(self) -> dict[int, Drive]:
        """By channel, for those that radiate."""

    def held(self) -> dict[int, float]:
        """By channel, the turns of its phase shifter, whether it is on or not."""

    def turned_down(self) -> dict[int, float]:
        """By channel, as in a `Scene`. Those at full gain may be left out."""

    def lose_power(self) -> None: ...


class Board:
    def __init__(
        self,
        chips: Mapping[tuple[int, int], MockChip],
        wiring: Sequence[tuple[int, int, int]],
        clock: MockClock | None = None,
    ) -> None:
        """`chips` by chip select and address; `wiring` adds the channel, for each element."""
        self.chips, self.clock = chips, clock or ServedClock()
        self._element_at = {place: element for element, place in enumerate(wiring)}
        self._profiled = {at: chip for at, chip in chips.items() if isinstance(chip, ProfiledChip)}
        self._on_cs: dict[int, list[MockChip]] = {}
        for (cs, _), chip in chips.items():
            self._on_cs.setdefault(cs, []).append(chip)
        further = max((chip.further_selects for chip in self._profiled.values()), default=0)
        self.selects = 1 + max(self._on_cs, default=0) + further
        self.clock_hz, self.mode, self.cs_active = 1e6, 0, "low"
        """As the bridge has them. A chip hears nothing unless they suit it."""
        self.last_frame_s = self.clock.now_s()
        self.after_change: Callable[[], None] = lambda: None
        """Called after every frame and pin edge, for a test to watch what happens between readings."""

    def transfer(self, cs: int, sent: bytes, receive: int) -> bytes:
        """An undriven line reads as zeros; two chips that drive it at once garble each other."""
        miso = 0
        for chip in self._on_cs.get(cs, ()):
            if self._suits(chip.spi) and (reply := chip.transfer(sent, receive)):
                miso |= int.from_bytes(reply, "big")
        for (own, _), chip in self._profiled.items():
            if own != cs:
                chip.overhear(sent, cs - own)
        self.clock.spend(8 * (len(sent) + receive) / self.clock_hz)
        self.changed()
        return miso.to_bytes(receive, "big")

    def _suits(self, spi: Spi) -> bool:
        return self.clock_hz <= spi.max_clock and self.mode == spi.mode and self.cs_active == spi.cs_active

    def set_pin(self, pin: int, level: int) -> None:
        for chip in self._profiled.values():
            chip.set_pin(pin, level)
        self.changed()

    def set_port(self, interface: int, levels: int) -> None:
        """The eight pins of an FTDI interface other than SPI's."""
        for chip in self.chips.values():
            if isinstance(chip, Sivers):
                chip.set_port(interface, levels)
        self.changed()

    def changed(self) -> None:
        self.last_frame_s = self.clock.now_s()
        self.after_change()

    def set_drain(self, on: bool) -> None:
        """The rail of any external amplifiers."""
        for chip in self.chips.values():
            if isinstance(chip, Adar1000):
                chip.set_drain(on)

    def drives(self) -> dict[int, Drive]:
        """By element; empty when the array is off."""
        return self._by_element(lambda chip: chip.drives())

    def held(self) -> dict[int, float]:
        """By element, for those whose phase shifter is not at code 0."""
        return self._by_element(lambda chip: chip.held())

    def turned_down(self) -> dict[int, float]:
        """By element, for those that are not at full gain."""
        return self._by_element(lambda chip: chip.turned_down())

    def _by_element(self, by_channel: Callable[[MockChip], Mapping[int, T]]) -> dict[int, T]:
        """Zeros are left out, and so are channels with no element."""
        return {
            self._element_at[cs, address, channel]: value
            for (cs, address), chip in self.chips.items()
            for channel, value in by_channel(chip).items()
            if value and (cs, address, channel) in self._element_at
        }
