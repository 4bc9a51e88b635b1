"""What the instruments on an IIOD server share: their settings are read first, and written only if they differ."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from labcal.core.errors import LabcalError, TransientError, UnreachedError
from labcal.core.instrument import Identity
from labcal.drivers.iio.context import Attribute
from labcal.drivers.iio.link import IiodLink

__all__ = ["IioInstrument", "Wanted"]

Wanted = dict[Attribute, str | float]

_ROUNDING = 1e-6
"""Of a value. A synthesiser reads back the nearest frequency that it can make, which is a few hertz off."""


class IioInstrument:
    """After any fault, the next use connects and sets up again."""

    def __init__(self, link: IiodLink) -> None:
        self.link = link
        self._sound = self._reached = False

    def _set_up(self) -> None:
        raise NotImplementedError

    def _identity(self) -> Identity:
        return dict(self.link.context.facts)

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        sound, self._sound = self._sound, False
        if not sound:
            self._connect()
            self._set_up()
        yield
        self._sound = True

    def _connect(self) -> None:
        self.link.connect()
        self._reached = True

    @contextmanager
    def _to_switch_off(self) -> Iterator[None]:
        """Needs nothing else to work, so it skips the set-up."""
        sound, self._sound = self._sound, False
        try:
            if not sound:
                self._connect()
            yield
        except LabcalError as error:
            if self._reached:
                raise
            raise UnreachedError(str(error)) from None

    def start(self) -> Identity:
        with self._in_step():
            return self._identity()

    def _holds(self, attribute: Attribute, value: str | float) -> bool:
        if isinstance(value, str):
            return self.link.read(attribute) == value
        return math.isclose(self.link.read_number(attribute), value, rel_tol=_ROUNDING)

    def _unmet(self, wanted: Wanted) -> Iterable[Attribute]:
        return (attribute for attribute, value in wanted.items() if not self._holds(attribute, value))

    def _ensure(self, wanted: Wanted) -> None:
        """In order. A write that is not needed could still retune the part."""
        for attribute in self._unmet(wanted):
            self.link.write(attribute, wanted[attribute])
            self._require({attribute: wanted[attribute]}, "Check that the part has that range")

    def _require(self, wanted: Wanted, cure: str) -> None:
        for attribute in self._unmet(wanted):
            got = self.link.read(attribute)
            raise TransientError(
                f"{self.link.name}: {attribute.title} is {got!r:.40}, not {wanted[attribute]}. {cure}."
            )

    def close(self) -> None:
        self._sound = False
        self.link.close()
