"""What an IIOD server shows of its kernel: devices, channels and attributes, and the XML that lists them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Generic, NoReturn, TypeVar
from xml.sax.saxutils import quoteattr

__all__ = [
    "Attribute",
    "Channel",
    "Errno",
    "IioDevice",
    "Refusal",
    "Stored",
    "choice",
    "constant",
    "context_xml",
    "decimal",
    "whole",
]

T = TypeVar("T")

_DTD = (
    "<!ELEMENT context (context-attribute | device)*>"
    "<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>"
    "<!ELEMENT context-attribute EMPTY>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ELEMENT device (channel | attribute | debug-attribute)*>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED label CDATA #IMPLIED>"
    "<!ELEMENT channel (scan-element?, attribute*)>"
    "<!ATTLIST channel id CDATA #REQUIRED name CDATA #IMPLIED type (input|output) #REQUIRED>"
    "<!ELEMENT scan-element EMPTY>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ELEMENT attribute EMPTY>"
    "<!ATTLIST attribute name CDATA #REQUIRED>"
    "<!ELEMENT debug-attribute EMPTY>"
    "<!ATTLIST debug-attribute name CDATA #REQUIRED>"
)


class Errno(IntEnum):
    """Linux's numbers, on whatever system the mock runs."""

    ENOENT = 2
    EIO = 5
    ENXIO = 6
    EBADF = 9
    ENOMEM = 12
    EACCES = 13
    EBUSY = 16
    ENODEV = 19
    EINVAL = 22
    EOPNOTSUPP = 95
    ETIMEDOUT = 110


class Refusal(Exception):
    """The command is not carried out, and its reply is minus this number."""

    def __init__(self, errno: Errno) -> None:
        super().__init__(errno.name)
        self.errno = errno


def _forbidden(*_: str) -> NoReturn:
    raise Refusal(Errno.EACCES)


class Attribute:
    def __init__(self, read: Callable[[], object] = _forbidden, write: Callable[[str], object] = _forbidden) -> None:
        self.read, self.write = read, write

    def wake(self) -> None:
        """As after a restart."""


class Stored(Attribute, Generic[T]):
    """A value that the kernel driver keeps. `parse` refuses what the driver would, and `changed` hears each write."""

    def __init__(
        self,
        wakes_as: T,
        parse: Callable[[str], T],
        form: str = "{}",
        changed: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(lambda: form.format(self.value), self._store)
        self.value = self._wakes_as = wakes_as
        self._parse, self._changed = parse, changed

    def _store(self, text: str) -> None:
        self.value = self._parse(text)
        self._changed()

    def wake(self) -> None:
        self.value = self._wakes_as


def constant(value: object) -> Attribute:
    return Attribute(lambda: value)


def whole(least: float, most: float) -> Callable[[str], int]:
    """Decimal digits only: the kernel takes neither 2.2e9 nor 2200000000.0 for a whole number."""
    return lambda text: int(_number(text, r"[-+]?[0-9]{1,18}", least, most))


def decimal(least: float, most: float) -> Callable[[str], float]:
    """With no exponent. It may be followed by dB."""
    return lambda text: _number(text.removesuffix("dB").rstrip(), r"[-+]?[0-9]+(\.[0-9]*)?", least, most)


def _number(text: str, pattern: str, least: float, most: float) -> float:
    if not (re.fullmatch(pattern, text) and least <= float(text) <= most):
        raise Refusal(Errno.EINVAL)
    return float(text)


def choice(words: Sequence[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in words:
            raise Refusal(Errno.EINVAL)
        return text

    return parse


@dataclass(frozen=True)
class Channel:
    direction: str
    """INPUT or OUTPUT."""
    id: str
    attributes: Mapping[str, Attribute]
    name: str | None = None
    scan: tuple[int, str] | None = None
    """Its place in a sample and its format, if it streams."""


@dataclass(frozen=True)
class IioDevice:
    name: str
    channels: Sequence[Channel]
    attributes: Mapping[str, Attribute] = field(default_factory=dict)
    debug: Mapping[str, Attribute] = field(default_factory=dict)
    label: str | None = None

    def find(self, words: Sequence[str]) -> Attribute:
        """From the words that follow the device in a READ."""
        match words:
            case [name]:
                among = self.attributes
            case ["DEBUG", name]:
                among = self.debug
            case ["INPUT" | "OUTPUT" as direction, wanted, name]:
                found = [
                    each for each in self.channels if each.direction == direction and wanted in (each.id, each.name)
                ]
                if not found:
                    raise Refusal(Errno.ENXIO)
                among = found[0].attributes
            case _:
                raise Refusal(Errno.EINVAL)
        if name not in among:
            raise Refusal(Errno.ENOENT)
        return among[name]

    def wake(self) -> None:
        for among in (self.attributes, self.debug, *(channel.attributes for channel in self.channels)):
            for attribute in among.values():
                attribute.wake()


def context_xml(facts: Mapping[str, str], devices: Mapping[str, IioDevice]) -> bytes:
    """`devices` by id. libiio checks the document against its DTD."""
    inside = [_element("context-attribute", name=name, value=value) for name, value in facts.items()]
    inside += [
        _element("device", *_parts(each), id=id_, name=each.name, label=each.label) for id_, each in devices.items()
    ]
    context = _element("context", *inside, name="network", description="SIMULATED by labcal")
    return f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{_DTD}]>{context}'.encode()


def _parts(device: IioDevice) -> Iterator[str]:
    for channel in device.channels:
        inside = [_element("scan-element", index=str(channel.scan[0]), format=channel.scan[1])] if channel.scan else []
        inside += [_element("attribute", name=name) for name in channel.attributes]
        yield _element("channel", *inside, id=channel.id, name=channel.name, type=channel.direction.lower())
    yield from (_element("attribute", name=name) for name in device.attributes)
    yield from (_element("debug-attribute", name=name) for name in device.debug)


def _element(tag: str, *inside: str, **keys: str | None) -> str:
    opening = " ".join([tag, *(f"{key}={quoteattr(value)}" for key, value in keys.items() if value is not None)])
    return f"<{opening} >{''.join(inside)}</{tag}>" if inside else f"<{opening} />"
