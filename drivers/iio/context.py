"""What an IIOD server says that it has: the XML that answers PRINT."""

import re
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree

__all__ = ["Attribute", "Channel", "Context", "Device", "parse_context"]

_FACTS = ("hw_model", "hw_carrier", "hw_mezzanine", "hw_serial", "fw_version")
"""The context's attributes that tell one board from another."""
_WORD = re.compile(r"[\w:.,+-]+", re.ASCII)
"""Ids go back to the server inside commands, so one with a space or a line ending is of no use."""


class Attribute(NamedTuple):
    path: str
    """As a command names it, such as `iio:device1 INPUT voltage0 hardwaregain`."""
    title: str
    """As a message names it, with the device's name for its number."""


@dataclass(frozen=True)
class Channel:
    id: str
    is_output: bool
    names: tuple[str, ...]
    """Its name and its label, as far as the XML has them."""
    attributes: tuple[str, ...]
    scan_format: str | None
    """How its samples are packed, if it has any."""


@dataclass(frozen=True)
class Device:
    id: str
    name: str
    label: str
    channels: tuple[Channel, ...]

    def input(self, channel: str, attribute: str) -> Attribute:
        return self._at(f"INPUT {channel} {attribute}")

    def output(self, channel: str, attribute: str) -> Attribute:
        return self._at(f"OUTPUT {channel} {attribute}")

    def debug(self, attribute: str) -> Attribute:
        return self._at(f"DEBUG {attribute}")

    def has(self, channel: str, attribute: str) -> bool:
        """For what only some versions of a kernel driver have."""
        return any(each.id == channel and attribute in each.attributes for each in self.channels)

    def _at(self, rest: str) -> Attribute:
        return Attribute(f"{self.id} {rest}", f"{self.label or self.name} {rest}")


@dataclass(frozen=True)
class Context:
    devices: tuple[Device, ...]
    facts: dict[str, str]

    def find(self, *names: str) -> Device | None:
        """By label or name, never by number: the numbers change from one boot to the next."""
        matches = (
            each for name in names for each in self.devices if name.lower() in (each.label.lower(), each.name.lower())
        )
        return next(matches, None)


def parse_context(xml: bytes) -> Context:
    """Raises ValueError unless it is a context."""
    try:
        root = ElementTree.fromstring(xml.rstrip(b"\0"))
    except ElementTree.ParseError as error:
        raise ValueError(f"its list of devices is not XML ({error})") from None
    stated = {each.get("name"): each.get("value", "") for each in root.iter("context-attribute")}
    devices = tuple(
        Device(_id(each), each.get("name", ""), each.get("label", ""), tuple(map(_channel, each.iter("channel"))))
        for each in root.iter("device")
    )
    return Context(devices, {key: " ".join(stated[key].split()) for key in _FACTS if key in stated})


def _channel(node: ElementTree.Element) -> Channel:
    scan = node.find("scan-element")
    return Channel(
        _id(node),
        node.get("type") == "output",
        tuple(filter(None, (node.get("name"), node.get("label")))),
        tuple(each.get("name", "") for each in node.iter("attribute")),
        None if scan is None else scan.get("format", ""),
    )


def _id(node: ElementTree.Element) -> str:
    if not _WORD.fullmatch(text := node.get("id", "")):
        raise ValueError(f"it lists a {node.tag} with the id {text!r:.40}")
    return text
