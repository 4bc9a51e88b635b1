"""A pyserial port, with its failures explained and its socket pitfalls removed."""

import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial

from labcal.core.errors import InputError, TransientError
from labcal.core.trace import RECEIVED, SENT, trace
from labcal.drivers.config import BusConfig

__all__ = ["Port"]


def _cure(error: Exception) -> str:
    if "ermission" not in str(error):
        return "Check the cable and array.bus.port, and that no other program holds the port"
    if sys.platform == "win32":
        return "Another program holds the port; close it"
    if sys.platform == "linux":
        return "Join the port's group (dialout), or add a udev rule"
    return "Check the port's permissions"


class Port:
    def __init__(self, config: BusConfig) -> None:
        self.name, self._who = config.port, f"bridge {config.port}"
        self._config = config
        self._serial: serial.Serial | None = None

    @contextmanager
    def _open(self, timeout_s: float | None = None) -> Iterator[serial.Serial]:
        try:
            self._serial = self._serial or self._connect()
            if timeout_s and timeout_s != self._serial.timeout:  # setting it configures the whole port again
                self._serial.timeout = timeout_s
            yield self._serial
        except InputError:
            raise
        except Exception as error:  # pyserial also lets termios and URL-handler errors through
            self.close()
            raise TransientError(f"bridge {self.name}: {error}. {_cure(error)}.") from None

    def _connect(self) -> serial.Serial:
        try:
            port = serial.serial_for_url(self.name, self._config.baud, do_not_open=True, exclusive=True)
        except ValueError as error:
            raise InputError(f"array.bus.port: {error}. Write COM3, /dev/ttyACM0 or socket://HOST:PORT.") from None
        port.timeout = self._config.timeout
        if not self.name.lower().startswith("rfc2217"):  # which refuses a write timeout
            port.write_timeout = self._config.timeout
        port.open()
        if link := getattr(port, "_socket", None):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(AttributeError, ValueError, NotImplementedError, OSError):
            port.set_low_latency_mode(True)  # an FTDI chip would hold each reply for 16 ms
        return port

    def write(self, data: bytes) -> None:
        with self._open() as port:
            trace(self._who, SENT, data)
            port.write(data)

    def read(self, count: int, timeout_s: float | None = None) -> bytes:
        """Fewer bytes than asked for means that the timeout passed."""
        with self._open(timeout_s or self._config.timeout) as port:
            return self._heard(port.read(count))

    def has_input(self) -> bool:
        with self._open() as port:
            return port.in_waiting > 0

    def read_until(self, ending: bytes, timeout_s: float) -> bytes:
        with self._open(timeout_s) as port:
            return self._heard(port.read_until(ending, 65536))

    def _heard(self, data: bytes) -> bytes:
        trace(self._who, RECEIVED, data)
        return data

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port is None:
            return
        with suppress(Exception):
            if self.name.lower().startswith("socket") and (link := getattr(port, "_socket", None)):
                port.is_open = False  # or pyserial sleeps for 0.3 s
                link.close()
            port.close()
