"""ADAR1000s that their kernel driver holds. Each SPI frame becomes an access to its `direct_reg_access`."""

import time
from collections.abc import Sequence

from labcal.core.errors import InputError, TransientError
from labcal.drivers.buses.bus import Operation, Transfer, Wait
from labcal.drivers.chips.layout import ArrayLayout
from labcal.drivers.chips.profiles import load_profile
from labcal.drivers.config import BusConfig
from labcal.drivers.iio.context import Attribute
from labcal.drivers.iio.link import IiodLink

__all__ = ["IioBus", "array_link"]

_INTERFACE = 0x000
"""The register that switches SDO. The kernel does that around each read, so the profile's writes to it are dropped."""
_BROADCAST, _RAM = 0x0800, 0x1000


def array_link(role: str, config: BusConfig) -> IiodLink:
    return IiodLink(role, "array.bus.port", config.port, config.timeout)


class IioBus:
    """A frame's header is a read bit, two bits of chip address, and 13 of register."""

    def __init__(self, layout: ArrayLayout, config: BusConfig) -> None:
        if layout.profile.frames != load_profile("adar1000").frames:
            raise InputError(f"array.bus: an iio bus reaches ADAR1000s only, not a {layout.profile.name}. Use another.")
        if layout.config.reset:
            raise InputError("array.reset: on an iio bus the kernel driver owns the reset. Remove the key.")
        if (given := config.devices) and not len(given) == len({*map(str.lower, given)}) == len(layout.chips):
            raise InputError(f"array.bus.devices must name each of the {len(layout.chips)} chips once. Correct it.")
        self._link, self._chips = array_link("array", config), [(chip.cs, chip.address) for chip in layout.chips]
        usual = [(f"BEAM{n}", f"adar1000_{n}") for n in range(len(layout.chips))]
        self._names = [(name,) for name in config.devices] if config.devices else usual
        self._access: dict[tuple[int, int], Attribute] = {}

    @property
    def identity(self) -> dict[str, str]:
        return {"bridge": "iiod", **self._link.context.facts}

    def connect(self) -> None:
        self._link.connect()
        devices = (self._link.device(*names) for names in self._names)
        self._access = {at: each.debug("direct_reg_access") for at, each in zip(self._chips, devices, strict=True)}

    def run(self, operations: Sequence[Operation]) -> list[bytes]:
        replies = []
        for operation in operations:
            if isinstance(operation, Wait):
                time.sleep(operation.seconds)
            elif isinstance(operation, Transfer):
                chip, register = divmod(int.from_bytes(operation.send[:2], "big") & 0x7FFF, 2**13)
                if operation.receive:
                    replies.append(self._read(self._access[operation.cs, chip], register))
                elif register != _INTERFACE:
                    self._write(operation.cs, chip, register, operation.send[2])
        return replies

    def _read(self, access: Attribute, register: int) -> bytes:
        self._link.write(access, hex(register))
        if (value := self._link.read_number(access)) not in range(256):
            raise TransientError(f"{self._link.name}: {access.title} gave {value:g}, which is no byte. Check the chip.")
        return bytes([int(value)])

    def _write(self, cs: int, chip: int, register: int, value: int) -> None:
        to_all = register & (_BROADCAST | _RAM) == _BROADCAST
        for at, access in self._access.items():
            if at == (cs, chip) or (to_all and at[0] == cs):
                self._link.write(access, f"{register ^ _BROADCAST if to_all else register:#x} {value:#x}")

    def close(self) -> None:
        self._link.close()
