"""SPI through a library: Linux spidev, or an FTDI chip through pyftdi."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from labcal.core.errors import InputError, LabcalError, TransientError
from labcal.drivers.buses.bus import Operation, Pin, Transfer
from labcal.files.profile import HeldPins, Spi

__all__ = ["FtdiBus", "Importer", "SpidevBus"]

Importer = Callable[[str], Any]
"""Gives a module by its name: the real one, or a dry run's stand-in."""

_LAST_MPSSE_INTERFACE = 2
"""An FT4232H's third and fourth can only bit-bang."""


class _LibraryBus:
    kind = ""

    def __init__(self, port: str, spi: Spi, clock_hz: float, selects: int, importer: Importer) -> None:
        self.identity = {"bridge": self.kind}
        self._port, self._spi, self._clock_hz, self._selects, self._import = port, spi, clock_hz, selects, importer

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except LabcalError:
            raise
        except ImportError:
            raise InputError(
                f'array.bus.kind: {self.kind} is not installed. Run pip install ".[{self.kind}]".'
            ) from None
        except Exception as error:  # OSError, FtdiError, and pyusb's own
            raise TransientError(f"bridge {self._port}: {error}. Check array.bus.port and its permissions.") from None

    def connect(self) -> None:
        self._close_spi()
        with self._guarded():
            self._open()

    def run(self, operations: Sequence[Operation]) -> list[bytes]:
        replies = []
        with self._guarded():
            for operation in operations:
                if isinstance(operation, Transfer):
                    replies.append(self._transfer(operation))
                elif isinstance(operation, Pin):
                    self._set(operation)
                else:
                    time.sleep(operation.seconds)
        return [reply for reply in replies if reply]

    def _open(self) -> None:
        raise NotImplementedError

    def _transfer(self, transfer: Transfer) -> bytes:
        raise NotImplementedError

    def _set(self, pin: Pin) -> None:
        raise InputError(f"{self.kind} has no spare pins. Use the ftdi or line bus.")

    def _close_spi(self) -> None:
        raise NotImplementedError

    def close(self) -> None:
        self._close_spi()


class SpidevBus(_LibraryBus):
    """The port is the path without its chip select: /dev/spidev0."""

    kind = "spidev"

    def __init__(self, port: str, spi: Spi, clock_hz: float, selects: int, importer: Importer) -> None:
        super().__init__(port, spi, clock_hz, selects, importer)
        self._devices: dict[int, Any] = {}

    def _open(self) -> None:
        if "open_path" not in dir(self._import("spidev").SpiDev):
            raise InputError('array.bus.kind: this spidev is older than 3.8. Run pip install "spidev>=3.8".')

    def _transfer(self, transfer: Transfer) -> bytes:
        if transfer.cs not in self._devices:
            device = self._import("spidev").SpiDev()
            device.open_path(f"{self._port}.{transfer.cs}")
            self._devices[transfer.cs] = device
            device.mode, device.max_speed_hz = self._spi.mode, round(self._clock_hz)
            if self._spi.cs_active == "high":
                device.cshigh = True
        both_ways = self._devices[transfer.cs].xfer2([*transfer.send, *bytes(transfer.receive)])
        return bytes(both_ways[len(transfer.send) :])

    def _close_spi(self) -> None:
        devices, self._devices = self._devices, {}
        for device in devices.values():
            with suppress(OSError):
                device.close()


class FtdiBus(_LibraryBus):
    """A spare pin becomes an output when it is first used, and keeps its level through a reconnection.

    Held pins are never driven to any level but their own. pyftdi does let go of an interface's pins for a moment as it
    opens it, so such an interface is opened once, and again only if it has stopped answering.
    """

    kind = "ftdi"

    def __init__(
        self, port: str, spi: Spi, clock_hz: float, selects: int, importer: Importer, held_pins: Sequence[HeldPins] = ()
    ) -> None:
        super().__init__(port, spi, clock_hz, selects, importer)
        self._held_pins = {_url_of(port, pins.interface): pins for pins in held_pins}
        self._holders: dict[str, Any] = {}
        self._controller: Any = None
        self._outputs = self._levels = 0

    def _open(self) -> None:
        self._import("pyftdi.usbtools").UsbTools.flush_cache()  # or a replugged adapter is sought at its old address
        for url, pins in self._held_pins.items():
            if not self._is_held(url):
                self._hold(url, pins)
        self._controller = self._import("pyftdi.spi").SpiController(cs_count=self._selects)
        self._controller.configure(self._port, latency=1, direction=self._outputs, initial=self._levels)
        if self._outputs:  # each frame drives the spare pins as last written, whatever `initial` was
            self._drive(self._outputs, self._levels)

    def _is_held(self, url: str) -> bool:
        if url in self._holders:
            with suppress(Exception):
                self._holders[url].read_pins()
                return True
            _let_be(self._holders.pop(url))
        return False

    def _hold(self, url: str, pins: HeldPins) -> None:
        ftdi = self._import("pyftdi.ftdi").Ftdi()
        try:
            if pins.interface <= _LAST_MPSSE_INTERFACE:  # one command gives the levels and the directions
                ftdi.open_mpsse_from_url(url, direction=pins.outputs, initial=pins.levels)
            else:  # opened as outputs, they would be low until the first write
                ftdi.open_bitbang_from_url(url, direction=0)
                ftdi.write_data(bytes([pins.levels]))
                ftdi.set_bitmode(pins.outputs, ftdi.BitMode.BITBANG)
        except BaseException:
            _let_be(ftdi)
            raise
        self._holders[url] = ftdi

    def _transfer(self, transfer: Transfer) -> bytes:
        port = self._controller.get_port(transfer.cs, freq=self._clock_hz, mode=self._spi.mode)
        reply = bytes(port.exchange(transfer.send, transfer.receive))
        if len(reply) != transfer.receive:
            raise OSError("half a reply")
        return reply

    def _set(self, pin: Pin) -> None:
        bit = 1 << pin.pin
        self._drive(self._outputs | bit, self._levels | bit if pin.level else self._levels & ~bit)

    def _drive(self, outputs: int, levels: int) -> None:
        gpio = self._controller.get_gpio()
        gpio.set_direction(outputs, outputs)  # it replaces the mask, and a pin outside the mask cannot go low
        gpio.write(levels)
        self._outputs, self._levels = outputs, levels

    def _close_spi(self) -> None:
        controller, self._controller = self._controller, None
        if controller is not None:
            _let_be(controller)

    def close(self) -> None:
        self._close_spi()
        while self._holders:
            _let_be(self._holders.popitem()[1])


def _let_be(interface: Any) -> None:
    """Close it with its pins as they are, or they would float out of their safe state."""
    with suppress(Exception):
        interface.close(freeze=True)


def _url_of(port: str, interface: int) -> str:
    """Another interface of the same adapter."""
    if not (match := re.fullmatch(r"(ftdi://[^/]*)/(\d)/?", port)):
        raise InputError(f'array.bus.port: {port!r} names no interface. Write it as "ftdi://ftdi:4232:SERIAL/1".')
    if max(int(match[2]), 1) == interface:  # pyftdi takes 0 for 1
        raise InputError(
            f"array.bus.port: the profile holds pins on interface {interface}, so SPI cannot be there. Correct it."
        )
    return f"{match[1]}/{interface}"
