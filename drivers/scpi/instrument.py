"""What meters and sources share: identity, the error queue, and checked settings."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from labcal.core.errors import BenchError, TransientError
from labcal.drivers.scpi.link import Link

__all__ = ["Instrument"]

_ERROR = re.compile(r"([-+]?\d+)\s*(,.*)?")
_DEEPER_THAN_ANY_QUEUE = 100
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_SENTINEL = 9e37


class Instrument:
    """After any fault the instrument may have restarted, so its next use sets it up again."""

    def __init__(self, link: Link, identify: str = "*IDN?", errors: str = "SYST:ERR?") -> None:
        self.link = link
        self.identity: dict[str, str] = {}
        self._identify, self._errors = identify, errors
        self._sound = False

    def start(self) -> None:
        with self._in_step():
            pass

    def close(self) -> None:
        self._sound = False
        self.link.close()

    def _set_up(self) -> None:
        raise NotImplementedError

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        sound, self._sound = self._sound, False
        try:
            if not sound:
                self._check_identity()
                self._set_up()
            yield
        except BaseException:
            self.link.close()
            raise
        self._sound = True

    def _check_identity(self) -> None:
        if not self._identify:
            return
        reply = self.link.query(self._identify)
        fields = [field.strip() for field in reply.split(",", 3)]
        if self._identify == "*IDN?" and len(fields) < 2:
            raise TransientError(f"{self.link.name} answered *IDN? with {reply[:60]!r}. Check the address.")
        if self.identity and self.identity["idn"] != reply:
            raise TransientError(f"{self.link.name} is now {reply!r}. Reconnect {self.identity['idn']!r}.")
        self.identity = {"idn": reply, **dict(zip(("maker", "model", "serial", "firmware"), fields, strict=False))}

    def _queued_errors(self) -> list[str]:
        """Empty the error queue. Codes may be positive."""
        errors: list[str] = []
        while self._errors:
            reply = self.link.query(self._errors)
            if not (match := _ERROR.fullmatch(reply)) or len(errors) > _DEEPER_THAN_ANY_QUEUE:
                raise TransientError(f"{self.link.name} answered {self._errors} with {reply[:60]!r}. Check the link.")
            if int(match[1]) == 0:
                break
            errors.append(reply)
        return errors

    def _require_no_errors(self, doing: str) -> None:
        if errors := self._queued_errors():
            cure = "Lower the level" if "overload" in errors[0].lower() else "Look it up in its manual"
            raise TransientError(f"{self.link.name} reported {'; '.join(errors[:3])} after {doing}. {cure}.")

    def _send(self, commands: Sequence[str]) -> None:
        for command in commands:
            if not command.endswith("?"):
                self.link.write(command)
            elif (reply := self.link.query(command)) not in ("1", "+1") and command.endswith("*OPC?"):
                raise TransientError(f"{self.link.name} answered {command} with {reply[:60]!r}. Check the link.")

    def _configure(self, commands: Sequence[str]) -> None:
        """Errors that an earlier program left are dropped; a new one is pinned on its command."""
        self._queued_errors()
        for command in commands:
            self._send([command])
            self._require_no_errors(command)

    def _expect(self, query: str, wanted: str) -> None:
        if (reply := self.link.query(query)).strip('"').upper() != wanted.upper():
            raise BenchError(f"{self.link.name} answers {query} with {reply!r}, not {wanted}. Check its model.")

    def _number(self, query: str) -> float:
        """The first field of the reply, unless it is no number or a sentinel such as 9.91E37."""
        reply = self.link.query(query)
        if _DECIMAL_COMMA.fullmatch(reply):
            raise TransientError(f"{self.link.name} answered {query} with {reply}. Set it to use a decimal point.")
        try:
            value = float(reply.split(",")[0] if '"' not in reply else reply)
        except ValueError:
            raise TransientError(f"{self.link.name} answered {query} with {reply[:60]!r}. Check the link.") from None
        if not math.isfinite(value) or abs(value) >= _SENTINEL:
            raise TransientError(f"{self.link.name} answered {query} with {reply}, meaning no value. Check the level.")
        return value
