"""The instrument side of SCPI: headers in short or long form, compound messages, an error queue."""

import re
from collections.abc import Callable, Mapping
from functools import cache

from labcal.mock_instruments.physics.clock import MockClock, ServedClock
from labcal.mock_instruments.servers import Send

__all__ = ["ScpiDevice", "ScpiError"]

_OPTIONAL_ROOTS = ("SENS", "SOUR")
_OPTIONAL_LEAVES = ("IMM", "CW", "AMPL", "NEXT")
_SCALES = {"": 1, "HZ": 1, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9, "DBM": 1, "DB": 1, "S": 1, "MS": 1e-3}


class ScpiError(Exception):
    """Queued, and the command gives no reply."""


@cache
def _short(header: str) -> str:
    """SENSe1:AVERage:COUNt? as AVER:COUN?: four letters, or three where the fourth is a vowel."""
    words = []
    for word in header.upper().strip(":?").split(":"):
        name, suffix = word.rstrip("0123456789"), word[len(word.rstrip("0123456789")) :]
        if len(name) > 4 and not name.startswith("*"):
            name = name[:3] if name[3] in "AEIOU" else name[:4]
        words.append(name + ("" if suffix == "1" else suffix))
    if len(words) > 1 and words[0] in _OPTIONAL_ROOTS:
        del words[0]
    if len(words) > 1 and words[-1] in _OPTIONAL_LEAVES:
        del words[-1]
    return ":".join(words) + ("?" if header.endswith("?") else "")


class ScpiDevice:
    """Subclasses give the settings with their defaults, and actions for everything else."""

    idn = ""
    no_error = '+0,"No error"'
    complete = "+1"
    ends = ("\n", "\n")
    """Of commands, and of replies."""
    defaults: Mapping[str, str] = {}
    """Values are normalised: ON is 1 and OFF is 0."""
    choices: Mapping[str, tuple[str, ...]] = {}
    """The words that a setting takes, in short form."""
    ranges: Mapping[str, tuple[float, float]] = {}
    aliases: Mapping[str, str] = {}
    """Headers that mean the same as another, without their question marks."""
    kept: tuple[str, ...] = ()
    """Settings that a reset leaves alone."""
    reset_s = 0.05
    """The figure is the mock's own."""

    def __init__(self, clock: MockClock | None = None) -> None:
        self.clock = clock or ServedClock()
        self.resets = 0
        self.hung = False
        """As when another program has left it waiting for a trigger: it hears nothing until a device clear."""
        self.settings = dict(self.defaults)
        self.errors: list[str] = []
        self.events = 0
        self.actions: dict[str, Callable[[str], str | None]] = {
            "*IDN?": lambda _: self.idn,
            "*RST": lambda _: self.reset(),
            "*CLS": lambda _: self.clear(),
            "*ESR?": self._read_events,
            "*OPC": self._mark_complete,
            "*OPC?": lambda _: self.complete,
            "*WAI": lambda _: None,
            "SYST:ERR?": lambda _: self.errors.pop(0) if self.errors else self.no_error,
        }

    def reset(self) -> None:
        """The error queue survives."""
        self.settings = {**self.defaults, **{name: self.settings[name] for name in self.kept}}
        self.resets += 1
        self.clock.wait(self.reset_s)

    def device_clear(self) -> None:
        self.hung = False

    def clear(self) -> None:
        self.errors.clear()
        self.events = 0

    def queue(self, error: str) -> None:
        """Thirty deep, oldest first. Command and execution errors also set their event bits."""
        self.events |= {"-1": 32, "-2": 16}.get(error[:2], 8)
        self.errors = [*self.errors[:29], error if len(self.errors) < 30 else '-350,"Queue overflow"']

    def _read_events(self, _: str) -> str:
        events, self.events = self.events, 0
        return f"{events:+d}"

    def _mark_complete(self, _: str) -> None:
        self.events |= 1

    def changed(self, header: str) -> None:
        """A setting was written."""

    def number(self, header: str) -> float:
        return float(self.settings[header])

    def connect(self, send: Send) -> Callable[[bytes], None]:
        pending = bytearray()

        def take(data: bytes) -> None:
            pending.extend(data)
            while (end := pending.find(self.ends[0][-1].encode())) >= 0:
                message = pending[:end].decode("latin-1")
                del pending[: end + 1]
                self.respond(message, send)

        return take

    def respond(self, message: str, send: Send) -> None:
        if not self.hung and (reply := self.handle(message)) is not None:
            send((reply + self.ends[1]).encode("latin-1"))

    def handle(self, message: str) -> str | None:
        replies, root = [], ""
        for command in filter(None, map(str.strip, message.split(";"))):
            header, _, value = command.replace("\t", " ").partition(" ")
            if header[0] not in ":*":
                header = root + header
            root = root if header[0] == "*" else header[: header.rfind(":") + 1]
            try:
                if (reply := self._execute(_short(header), value.strip())) is not None:
                    replies.append(reply)
            except ScpiError as error:
                self.queue(str(error))
                if str(error).startswith("-1"):  # the parser gives up on the rest of the message
                    break
        return ";".join(replies) if replies else None

    def _execute(self, header: str, value: str) -> str | None:
        name = header.rstrip("?")
        name, mark = self.aliases.get(name, name), header[len(name) :]
        if name + mark in self.actions:
            return self.actions[name + mark](value)
        if name not in self.settings:
            raise ScpiError('-113,"Undefined header"')
        if mark:
            return self.settings[name]
        value = {"ON": "1", "OFF": "0"}.get(value.upper(), value.upper())
        if name in self.choices:
            if (value := _short(value)) not in self.choices[name]:
                raise ScpiError('-224,"Illegal parameter value"')
        elif re.fullmatch(r"[-+\d.E]+", self.defaults[name]):
            match = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)\s*([A-Z]*)", value)
            if not match or match[2] not in _SCALES:
                raise ScpiError('-224,"Illegal parameter value"')
            value = f"{float(match[1]) * _SCALES[match[2]]:.12g}"
            least, most = self.ranges.get(name, (-9e37, 9e37))
            if not least <= float(value) <= most:
                raise ScpiError('-222,"Data out of range"')
        self.settings[name] = value
        self.changed(name)
        return None
