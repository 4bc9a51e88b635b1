"""A GPIB instrument behind a Prologix adapter, on LAN or USB.

pyvisa-py has sessions for these, but they give a reply only 50 ms to begin, which is less than a reading can take, and
they spin for ever once a LAN adapter has closed its socket. So the adapter is opened as a plain socket or serial port.
"""

import re
import time

from labcal.core.errors import InputError
from labcal.drivers.scpi.config import VisaConfig
from labcal.drivers.scpi.link import Link, VisaLink, timed_out

__all__ = ["PrologixLink", "make_link"]

_LAN_PORT, _USB_BAUD = 1234, 115200
_LISTEN_S = 3.0
"""The longest that the adapter can be told to wait for a reply."""
_MARGIN_S = 0.2
_SET_UP = ("++mode 1", "++auto 0", "++eoi 1", "++eos 3", "++eot_enable 0", f"++read_tmo_ms {1e3 * _LISTEN_S:.0f}")
"""Be the controller; read only when told; end a command with EOI alone; add nothing to a reply."""


def make_link(role: str, config: VisaConfig, ends: tuple[str, str] = ("\n", "\n")) -> Link:
    """`ends` are those of commands and of replies. Nothing is opened yet."""
    return (VisaLink if config.gpib_address is None else PrologixLink)(role, config, ends)


class PrologixLink(VisaLink):
    def __init__(self, role: str, config: VisaConfig, ends: tuple[str, str]) -> None:
        super().__init__(role, config, ends)
        self.name += f", GPIB address {config.gpib_address}"
        if lan := re.fullmatch(r"PRLGX-TCPIP\d*::([^:]+)(?:::(\d+))?::INTFC", config.resource, re.IGNORECASE):
            self._resource = f"TCPIP::{lan[1]}::{lan[2] or _LAN_PORT}::SOCKET"
        elif usb := re.fullmatch(r"PRLGX-ASRL\d*::(.+)::INTFC", config.resource, re.IGNORECASE):
            self._resource, self._baud = f"ASRL{usb[1]}::INSTR", config.baud or _USB_BAUD
        if not (self._is("SOCKET") or self._is("ASRL")):
            raise InputError(
                f"{role}.gpib_address is for a Prologix adapter. Remove it, or give the adapter as the resource: "
                "PRLGX-TCPIP::HOST::INTFC or PRLGX-ASRL::PORT::INTFC."
            )

    def _clear_device(self) -> None:
        for command in (*_SET_UP, f"++addr {self._config.gpib_address}", "++clr"):
            self._send(command)

    def _write(self, command: str) -> None:
        self._send(command.replace("+", "\x1b+"))  # or the adapter would keep it

    def _read(self) -> str:
        """Ask again each time that the adapter has given up, until our own timeout."""
        deadline = time.monotonic() + self.timeout_s
        self._set_timeout(min(self.timeout_s, _LISTEN_S + _MARGIN_S))
        while True:
            self._send("++read eoi")
            try:
                return super()._read()
            except Exception as error:
                if not timed_out(error) or time.monotonic() > deadline - _MARGIN_S:
                    raise
