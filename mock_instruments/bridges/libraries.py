"""Stand-ins for the spidev and pyftdi modules, by the rules of spidev 3.8 and pyftdi 0.57."""

import errno
import re
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.physics.clock import ROUND_TRIP_S

__all__ = ["FtdiAdapter", "mock_spidev"]

_SPIDEV_BUFFER = 4096
_SPIDEV_WAKING_HZ = 125e6
"""A controller that is not told its speed may run at its fastest."""
_BITBANG = 1


def mock_spidev(board: Board, read_header: Callable[[bytes], int]) -> dict[str, Any]:
    """Modules by name. Full duplex only: `read_header` says how many bytes of a frame come before the chip's answer."""

    class SpiDev:
        def __init__(self) -> None:
            self._cs: int | None = None
            self.mode, self.max_speed_hz, self.cshigh = 0, _SPIDEV_WAKING_HZ, False

        def open_path(self, path: str) -> None:
            if (cs := int(path.rpartition(".")[2])) >= board.selects:
                raise FileNotFoundError(errno.ENOENT, "No such file or directory")
            self._cs = cs

        def xfer2(self, data: list[int]) -> list[int]:
            if self._cs is None:
                raise OSError(errno.EBADF, "Bad file descriptor")
            if len(data) > _SPIDEV_BUFFER:
                raise OverflowError("Argument list size exceeds 4096 bytes.")
            board.mode, board.clock_hz, board.cs_active = self.mode, self.max_speed_hz, "high" if self.cshigh else "low"
            sent = read_header(bytes(data))
            return [*bytes(sent), *board.transfer(self._cs, bytes(data[:sent]), len(data) - sent)]

        def close(self) -> None:
            self._cs = None

    return {"spidev": SimpleNamespace(SpiDev=SpiDev)}


class FtdiAdapter:
    """The FTDI chip that a URL names, or else an FT232H, and in `modules` the parts of pyftdi that reach it.

    A pin that is no output is taken to read low. An interface with no outputs leaves the board as it was, but one that
    is closed without `freeze` is taken to pull its outputs low.
    """

    def __init__(self, board: Board) -> None:
        self.board, self.levels = board, 0
        self.usb_address = 0
        self.ports: dict[int, int] = {}
        """The levels on each interface, other than SPI's, that is driving pins."""
        self.openings: list[int] = []
        """Interfaces, as they were opened. Each opening lets go of that interface's pins."""
        self.claimed: set[int] = set()
        self._cached_address: int | None = None
        self.modules: dict[str, Any] = {
            "pyftdi.ftdi": SimpleNamespace(Ftdi=lambda: _Interface(self)),
            "pyftdi.spi": SimpleNamespace(SpiController=lambda cs_count=1: _Controller(self, cs_count)),
            "pyftdi.usbtools": SimpleNamespace(UsbTools=SimpleNamespace(flush_cache=self._flush_cache)),
        }

    def replug(self) -> None:
        self.usb_address += 1
        self.ports.clear()
        self.claimed.clear()
        self.drive(0)

    def _flush_cache(self) -> None:
        self._cached_address = None

    def find(self) -> int:
        """Where pyftdi believes it to be: it searches once, and then not until its cache is flushed."""
        self._cached_address = self.usb_address if self._cached_address is None else self._cached_address
        return self._cached_address

    def drive(self, levels: int) -> None:
        changed, self.levels = self.levels ^ levels, levels
        for pin in range(16):
            if changed >> pin & 1:
                self.board.set_pin(pin, levels >> pin & 1)


def _parts_of(url: str) -> tuple[int, int]:
    """The interface that a URL names, and how many pins it has."""
    interfaces, pins = (
        (4, 8) if re.search(":(ft)?4232|:0x6011", url) else (2 if re.search(":(ft)?2232|:0x6010", url) else 1, 16)
    )
    named = re.search(r"[^/]/(\d+)/?$", url)
    if (interface := int(named[1]) if named else 1) > interfaces:
        raise OSError(f"No such FTDI port: {interface}")
    return interface, pins


class _Interface:
    """pyftdi's `Ftdi`, for pins alone."""

    BitMode = SimpleNamespace(BITBANG=_BITBANG)

    def __init__(self, adapter: FtdiAdapter) -> None:
        self._adapter, self._number = adapter, 0
        self._address: int | None = None
        self._outputs = self._latch = 0

    def _open(self, url: str) -> None:
        number, self._address = _parts_of(url)[0], self._adapter.find()
        self._reach()
        if number in self._adapter.claimed:
            raise OSError(errno.EBUSY, "Resource busy")
        self._number = number
        self._adapter.claimed.add(number)
        self._adapter.openings.append(number)
        self._drive(0, 0)

    def _reach(self) -> None:
        if self._address != self._adapter.usb_address:
            raise OSError(errno.ENODEV, "No such device (it may have been disconnected)")
        self._adapter.board.clock.spend(ROUND_TRIP_S)

    def _drive(self, outputs: int, latch: int) -> None:
        self._reach()
        if (outputs | latch) >> 8:
            raise OSError("No such pins")
        self._outputs, self._latch = outputs, latch
        self._adapter.ports.pop(self._number, None)
        if outputs:
            self._adapter.ports[self._number] = latch & outputs
            self._adapter.board.set_port(self._number, latch & outputs)

    def open_mpsse_from_url(self, url: str, direction: int = 0, initial: int = 0) -> None:
        self._open(url)
        if self._number > 2:
            self.close()
            raise OSError("This interface does not support MPSSE")
        self._drive(direction, initial)

    def open_bitbang_from_url(self, url: str, direction: int = 0) -> None:
        """Outputs are low until the first write."""
        self._open(url)
        self._drive(direction, 0)

    def write_data(self, data: bytes) -> None:
        for byte in data:
            self._drive(self._outputs, byte)

    def set_bitmode(self, bitmask: int, mode: int) -> None:
        self._drive(bitmask if mode == _BITBANG else 0, self._latch)

    def read_pins(self) -> int:
        self._reach()
        return self._latch & self._outputs

    def close(self, freeze: bool = False) -> None:
        if self._address == self._adapter.usb_address:
            if not freeze:
                self._drive(self._outputs, 0)
            self._adapter.claimed.discard(self._number)
        self._address = None


class _Controller:
    """It serves as its own GPIO port."""

    def __init__(self, adapter: FtdiAdapter, cs_count: int) -> None:
        if not 1 <= cs_count <= 5:
            raise ValueError(f"Unsupported CS line count: {cs_count}")
        self._adapter, self._cs_count = adapter, cs_count
        self._spare = 0xFFFF & -(8 << cs_count)
        self._address: int | None = None
        self._mask = self._outputs = 0
        self._low_byte = 0
        """What every frame puts on the low spare pins. Only `write` changes it."""
        self._ports: dict[int, Any] = {}

    def _reach(self) -> None:
        if self._address is None:
            raise OSError("FTDI controller not initialized")
        if self._address != self._adapter.usb_address:
            raise OSError(errno.ENODEV, "No such device (it may have been disconnected)")
        self._adapter.board.clock.spend(ROUND_TRIP_S)

    def configure(self, url: str, latency: int = 16, direction: int = 0, initial: int = 0) -> None:
        interface, pins = _parts_of(url)
        if interface > 2:
            raise OSError("This interface does not support MPSSE")
        self._address, self._spare = self._adapter.find(), self._spare & 2**pins - 1
        self._reach()
        self._mask, self._outputs = self._spare, direction & self._spare
        self._adapter.drive(initial & self._outputs)

    def get_port(self, cs: int, freq: float, mode: int) -> Any:
        """A second call for one chip select ignores its arguments."""
        if cs >= self._cs_count:
            raise OSError(f"/CS pin {cs} not reserved for SPI")

        def exchange(out: bytes, readlen: int = 0) -> bytes:
            self._reach()
            self._adapter.drive(self._adapter.levels & 0xFF00 | self._low_byte & self._outputs)
            self._adapter.board.mode, self._adapter.board.clock_hz = mode, freq
            return self._adapter.board.transfer(cs, out, readlen)

        return self._ports.setdefault(cs, SimpleNamespace(exchange=exchange))

    def get_gpio(self) -> "_Controller":
        return self

    def set_direction(self, pins: int, direction: int) -> None:
        """It replaces the mask."""
        if pins & ~self._spare:
            raise OSError("Cannot access SPI pins as GPIO, or no such GPIO pins")
        self._mask, self._outputs = pins, self._outputs & ~pins | pins & direction

    def write(self, value: int) -> None:
        """It clears only pins in the mask."""
        if value & ~self._outputs:
            raise OSError("No such GPO pins")
        self._reach()
        self._adapter.drive((self._adapter.levels & ~self._mask | value) & self._outputs)
        self._low_byte = self._adapter.levels & 0xFF

    def close(self, freeze: bool = False) -> None:
        if not freeze and self._address == self._adapter.usb_address:
            self._adapter.drive(0)
        self._address = None
