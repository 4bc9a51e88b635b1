"""SPI through a library: Linux spidev, or an FTDI chip through pyftdi."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from labcal.core.errors import InputError, LabcalError, TransientError
from labcal.core.profile import Spi
from labcal.drivers.buses.bus import Operation, Pin, Transfer

__all__ = ["FtdiBus", "SpidevBus"]


class _LibraryBus:
    kind = module = ""

    def __init__(self, port: str, spi: Spi, clock_hz: float, selects: int, library: Any = None) -> None:
        """`library` stands in for the real module in a dry run."""
        self.identity = {"bridge": self.kind}
        self._port, self._spi, self._clock_hz, self._selects, self._library = port, spi, clock_hz, selects, library

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except LabcalError:
            raise
        except Exception as error:  # OSError, FtdiError, and pyusb's own
            raise TransientError(f"bridge {self._port}: {error}. Check array.bus.port and its permissions.") from None

    def connect(self) -> None:
        try:
            self._library = self._library or import_module(self.module)
        except ImportError:
            raise InputError(
                f'array.bus.kind: {self.kind} is not installed. Run pip install ".[{self.kind}]".'
            ) from None
        self.close()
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

    def close(self) -> None:
        raise NotImplementedError


class SpidevBus(_LibraryBus):
    """The port is the path without its chip select: /dev/spidev0."""

    kind = module = "spidev"
    _devices: dict[int, Any]

    def _open(self) -> None:
        self._devices = {}

    def _transfer(self, transfer: Transfer) -> bytes:
        if transfer.cs not in self._devices:
            device = self._library.SpiDev()
            device.open_path(f"{self._port}.{transfer.cs}")
            self._devices[transfer.cs] = device
            device.mode, device.max_speed_hz = self._spi.mode, round(self._clock_hz)
            if self._spi.cs_active == "high":
                device.cshigh = True
        both_ways = self._devices[transfer.cs].xfer2([*transfer.send, *bytes(transfer.receive)])
        return bytes(both_ways[len(transfer.send) :])

    def close(self) -> None:
        for device in getattr(self, "_devices", {}).values():
            with suppress(OSError):
                device.close()
        self._devices = {}


class FtdiBus(_LibraryBus):
    kind, module = "ftdi", "pyftdi.spi"
    _controller: Any = None
    _levels = 0

    def _open(self) -> None:
        self._controller = self._library.SpiController(cs_count=self._selects)
        self._controller.configure(self._port, latency=1)
        self._outputs = 0

    def _transfer(self, transfer: Transfer) -> bytes:
        port = self._controller.get_port(transfer.cs, freq=self._clock_hz, mode=self._spi.mode)
        reply = bytes(port.exchange(transfer.send, transfer.receive))
        if len(reply) != transfer.receive:
            raise OSError("half a reply")
        return reply

    def _set(self, pin: Pin) -> None:
        gpio, bit = self._controller.get_gpio(), 1 << pin.pin
        if not self._outputs & bit:
            self._outputs |= bit
            gpio.set_direction(bit, bit)
        self._levels = self._levels & ~bit | bit * pin.level
        gpio.write(self._levels & self._outputs)

    def close(self) -> None:
        controller, self._controller = self._controller, None
        if controller is not None:
            with suppress(Exception):
                controller.close(freeze=True)  # or the pins would float out of their safe state
