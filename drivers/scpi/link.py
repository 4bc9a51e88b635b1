"""A VISA session that is thrown away after any fault, since a late reply would shift every later one."""

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from labcal.core.errors import InputError, TransientError
from labcal.drivers.scpi.config import VisaConfig

__all__ = ["Link", "VisaLink"]


class Link(Protocol):
    name: str
    timeout_s: float

    def write(self, command: str) -> None: ...

    def query(self, command: str) -> str: ...

    def close(self) -> None:
        """The next use opens the link afresh."""


class VisaLink:
    def __init__(self, role: str, config: VisaConfig, ends: tuple[str, str] = ("\n", "\n")) -> None:
        self.name = f"{role} {config.resource}"
        self.timeout_s = config.timeout or 2.0
        self._role, self._config, self._ends = role, config, ends
        self._session: Any = None
        self._session_timeout_s = 0.0
        self._known: tuple[str, str] | None = None
        """The first query and its reply, by which a reopened link is brought back into step."""

    def write(self, command: str) -> None:
        with self._using(command) as session:
            session.write(command)

    def query(self, command: str) -> str:
        with self._using(command) as session:
            reply = str(session.query(command)).strip()
        if command == "*IDN?" and reply.count(",") >= 3:
            self._known = self._known or (command, reply)
        return reply

    @contextmanager
    def _using(self, command: str) -> Iterator[Any]:
        try:
            if self._session is None:
                self._open()
            if self._session_timeout_s != self.timeout_s:
                self._session.timeout, self._session_timeout_s = 1e3 * self.timeout_s, self.timeout_s
            yield self._session
        except InputError:
            raise
        except BaseException as error:  # pyvisa-py raises OSError, ValueError and even bare Exception
            self.close()
            if not isinstance(error, Exception):
                raise
            raise TransientError(self._explain(command, error)) from None

    def _explain(self, command: str, error: Exception) -> str:
        if "VI_ERROR_TMO" in str(error):
            return (
                f"{self.name} gave no reply to {command} in {self.timeout_s:g} s. "
                f"Check its cable, or raise {self._role}.timeout."
            )
        cure = f"Check that it is on and connected, and {self._role}.resource"
        if self._config.resource.upper().startswith("USB"):
            cure += "; USB needs the `usb` extra or a vendor VISA, and on Linux a udev rule"
        return f"{self.name} failed at {command}: {' '.join(str(error).split())}. {cure}."

    def _open(self) -> None:
        import pyvisa

        config = self._config
        try:
            manager = pyvisa.ResourceManager(config.visa_library)  # shared by all, so never closed
        except (OSError, ValueError) as error:
            raise InputError(f'{self._role}.visa_library: {error}. Install it, or use "@py".') from None
        if config.visa_library == "@py":
            try:
                pyvisa.rname.parse_resource_name(config.resource)
            except pyvisa.rname.InvalidResourceName as error:
                raise InputError(f"{self._role}.resource: {error}. Correct it.") from None
        session: Any = manager.open_resource(config.resource, open_timeout=round(1e3 * min(self.timeout_s, 5)))
        self._session = session
        session.write_termination, session.read_termination = self._ends
        session.encoding = "latin-1"
        session.timeout, self._session_timeout_s = 1e3 * self.timeout_s, self.timeout_s
        if config.baud:
            session.baud_rate = config.baud
        if config.resource.upper().endswith("::SOCKET"):
            # With Nagle's algorithm a write and then a query take 44 ms, and pyvisa-py cannot set the attribute.
            with suppress(AttributeError, KeyError, OSError):
                link = session.visalib.sessions[session.session].interface
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        elif config.resource.upper().startswith("ASRL") or self._known:
            self._drain(session)

    def _drain(self, session: Any) -> None:
        """Unlike a socket, a serial line keeps old replies when it is reopened."""
        deadline = time.monotonic() + 2 * self.timeout_s
        if self._known:
            session.write(self._known[0])
            while not session.read().strip().endswith(self._known[1]):
                if time.monotonic() > deadline:
                    raise OSError("old replies keep arriving")
        if self._config.resource.upper().startswith("ASRL"):
            session.timeout = 100 if self._known else 1e3 * min(self.timeout_s, 0.5)
            with suppress(Exception):
                while time.monotonic() < deadline:
                    session.read()
            session.timeout = 1e3 * self.timeout_s

    def close(self) -> None:
        session, self._session = self._session, None
        if session is not None:
            with suppress(Exception):
                session.close()
