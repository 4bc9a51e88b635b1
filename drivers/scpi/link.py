"""A VISA session that is thrown away after any fault, since a late reply would shift every later one."""

import select
import socket
import string
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from labcal.core.errors import InputError, TransientError
from labcal.core.trace import FAILED, RECEIVED, SENT, trace
from labcal.drivers.scpi.config import VisaConfig

__all__ = ["USUAL_TIMEOUT_S", "Link", "VisaLink", "timed_out"]

USUAL_TIMEOUT_S = 2.0
_MOST_OPEN_S = 5.0
_PADDING = string.whitespace + "\0"
"""Some instruments pad a reply with NULs, even after its terminator, so that they arrive with the next one."""


class Link(Protocol):
    name: str
    timeout_s: float

    def write(self, command: str) -> None: ...

    def query(self, command: str, *, optional: bool = False) -> str:
        """Silence after an `optional` query gives "". The caller must then prove that the link is still in step."""

    def close(self) -> None:
        """The next use opens the link afresh."""


def timed_out(error: Exception) -> bool:
    """As pyvisa, a socket and pyusb say it."""
    return "VI_ERROR_TMO" in str(error) or type(error).__name__ in ("TimeoutError", "USBTimeoutError")


class VisaLink:
    def __init__(self, role: str, config: VisaConfig, ends: tuple[str, str] = ("\n", "\n")) -> None:
        self.name = f"{role} {config.resource}"
        self.timeout_s = config.timeout or USUAL_TIMEOUT_S
        self._role, self._config, self._ends = role, config, ends
        self._resource, self._baud = config.resource, config.baud
        self._session: Any = None
        self._socket: Any = None
        self._session_timeout_s = 0.0
        self._known_identity: str | None = None
        """The reply to *IDN?, by which a reopened link is brought back into step."""

    def write(self, command: str) -> None:
        with self._using(command):
            self._write(command)

    def query(self, command: str, *, optional: bool = False) -> str:
        with self._using(command):
            self._write(command)
            try:
                reply = self._read()
            except Exception as error:
                if not (optional and timed_out(error)):
                    raise
                trace(self.name, FAILED, error)
                reply = ""
        if command == "*IDN?" and reply.count(",") >= 3:
            self._known_identity = self._known_identity or reply
        return reply

    def _write(self, command: str) -> None:
        self._send(command)

    def _send(self, line: str) -> None:
        trace(self.name, SENT, line)
        self._session.write(line)

    def _receive(self) -> str:
        trace(self.name, RECEIVED, reply := str(self._session.read()))
        return reply

    def _read(self) -> str:
        if self._socket:  # pyvisa-py takes a closed socket for a silent one, and would spin until the timeout
            if not select.select([self._socket], [], [], self._session_timeout_s)[0]:
                raise TimeoutError
            if not self._socket.recv(1, socket.MSG_PEEK):
                raise ConnectionError("it closed the connection")
        return self._receive().strip(_PADDING)

    @contextmanager
    def _using(self, command: str) -> Iterator[None]:
        try:
            if self._session is None:
                self._open()
            self._set_timeout(self.timeout_s)
            yield
        except InputError:
            raise
        except BaseException as error:  # pyvisa-py raises OSError, ValueError and even bare Exception
            trace(self.name, FAILED, error)
            self.close()
            if not isinstance(error, Exception):
                raise
            raise TransientError(self._explain(command, error)) from None

    def _is(self, kind: str) -> bool:
        resource = self._resource.upper()
        return resource.startswith(kind) or resource.endswith(f"::{kind}")

    def _explain(self, command: str, error: Exception) -> str:
        if timed_out(error):
            cure = f"Check its cable, or raise {self._role}.timeout"
            if self._config.resource.upper().startswith("PRLGX"):
                cure = f"Check that {self._role}.gpib_address gives the instrument's address, and check its cable"
            return f"{self.name} gave no reply to {command} in {self.timeout_s:.3g} s. {cure}."
        cure = f"Check that it is on and connected, and {self._role}.resource"
        if self._is("USB"):
            cure += "; USB needs the `usb` extra or a vendor VISA, and on Linux a udev rule"
        return f"{self.name} failed at {command}: {' '.join(str(error).split())}. {cure}."

    def _open(self) -> None:
        import pyvisa

        library = self._config.visa_library
        try:
            manager = pyvisa.ResourceManager(library)  # shared by all, so never closed
        except (OSError, ValueError) as error:
            raise InputError(f'{self._role}.visa_library: {error}. Install it, or use "@py".') from None
        if library == "@py":
            try:
                pyvisa.rname.parse_resource_name(self._resource)
            except pyvisa.rname.InvalidResourceName as error:
                raise InputError(f"{self._role}.resource: {error}. Correct it.") from None
        open_ms = round(1e3 * min(self.timeout_s, _MOST_OPEN_S))
        self._session = manager.open_resource(self._resource, open_timeout=open_ms)
        self._session.write_termination, self._session.read_termination = self._ends
        self._session.encoding = "latin-1"
        self._session_timeout_s = 0.0
        self._set_timeout(self.timeout_s)
        if self._baud:
            self._session.baud_rate = self._baud
        if self._is("SOCKET"):
            # With Nagle's algorithm a write and then a query take 44 ms, and pyvisa-py cannot set the attribute.
            with suppress(AttributeError, KeyError, OSError):
                self._socket = self._backend()
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clear_device()
        if self._is("ASRL") or (self._known_identity and not self._is("SOCKET")):
            self._drain()

    def _backend(self) -> Any:
        """What pyvisa-py talks through. With a vendor's VISA this raises AttributeError."""
        return self._session.visalib.sessions[self._session.session].interface

    def _set_timeout(self, timeout_s: float) -> None:
        if timeout_s == self._session_timeout_s:
            return
        self._session.timeout, self._session_timeout_s = 1e3 * timeout_s, timeout_s
        if self._is("USB"):  # pyvisa-py passes no timeout to a write, so pyusb's own 1 s would apply
            with suppress(AttributeError, KeyError):
                self._backend().usb_dev.default_timeout = round(1e3 * timeout_s)

    def _clear_device(self) -> None:
        """Abort a measurement that another program left pending. On a socket, pyvisa-py's clear() can spin for ever."""
        if not any(map(self._is, ("SOCKET", "ASRL", "INTFC"))):
            with suppress(Exception):  # not every back end has it
                trace(self.name, SENT, "(device clear)")
                self._session.clear()

    def _drain(self) -> None:
        """Unlike a socket, a serial line keeps old replies when it is reopened."""
        deadline = time.monotonic() + 2 * self.timeout_s
        if self._known_identity:
            self._write("*IDN?")
            while not self._read().endswith(self._known_identity):
                if time.monotonic() > deadline:
                    raise OSError("old replies keep arriving")
        if self._is("ASRL"):
            self._set_timeout(0.1 if self._known_identity else min(self.timeout_s, 0.5))
            with suppress(Exception):
                while time.monotonic() < deadline:
                    self._receive()

    def close(self) -> None:
        session, self._session, self._socket = self._session, None, None
        if session is not None:
            with suppress(Exception):
                session.close()
