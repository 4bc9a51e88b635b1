"""What meters and sources share: identity, recovery, the error queue, and checked settings."""

import math
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from labcal.core.errors import BenchError, TransientError
from labcal.core.instrument import Identity
from labcal.core.reading import NO_VALUE
from labcal.drivers.scpi.link import Link

__all__ = ["BUSY_S", "Offer", "ScpiInstrument"]

BUSY_S = 45.0
"""How long a reset, a self-alignment or a self-calibration may take, over all the tries at one recovery."""
_FIRST_ANSWER_S = 10.0
"""For each of three tries. Silence from an instrument that has never answered is most likely a wrong address."""
_REFUSAL_S = 1.0
"""An idle instrument that is silent for this long has refused the query."""

_ERROR = re.compile(r"([-+]?\d+)\s*(,.*)?")
_DEEPER_THAN_ANY_QUEUE = 100
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?\s*[A-Za-z]*")
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([^\W\d_]+)")


class Offer(NamedTuple):
    """A command that some models of a family lack. If there is an `answer`, its query must give that or nothing."""

    command: str
    answer: str | None = None


class ScpiInstrument:
    """After any fault the instrument may have restarted, so its next use sets it up again."""

    def __init__(self, link: Link, identify: str = "*IDN?", errors: str = "SYST:ERR?") -> None:
        self.link = link
        self.identity: Identity = {}
        self._identify, self._errors = identify, errors
        self._sound = False
        self._usual_timeout_s = link.timeout_s
        self._waited_s = 0.0
        self._refused: set[str] = set()

    def start(self) -> Identity:
        with self._in_step():
            return self.identity

    def close(self) -> None:
        self._sound = False
        self.link.close()

    def _set_up(self) -> None:
        raise NotImplementedError

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        sound, self._sound = self._sound, False
        began = time.monotonic()
        try:
            if not sound:
                patience_s = BUSY_S - self._waited_s
                with self._waiting(patience_s if self.identity else _FIRST_ANSWER_S):
                    self._check_identity()
                with self._waiting(patience_s):
                    self._set_up()
                if not self._identify:  # nothing has shown yet that it is awake
                    self.link.timeout_s = max(patience_s, self._usual_timeout_s)
            yield
        except BaseException:
            self._waited_s += time.monotonic() - began
            self.link.close()
            raise
        finally:
            self.link.timeout_s = self._usual_timeout_s
        self._sound, self._waited_s = True, 0.0

    @contextmanager
    def _waiting(self, at_least_s: float) -> Iterator[None]:
        self.link.timeout_s = max(at_least_s, self._usual_timeout_s)
        try:
            yield
        finally:
            self.link.timeout_s = self._usual_timeout_s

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

    def _configure(self, commands: Sequence[str | Offer]) -> None:
        """Errors that an earlier program left are dropped; a new one is pinned on its command."""
        self._queued_errors()
        for command in commands:
            if isinstance(command, Offer):
                self._offer(command)
            else:
                self._send([command])
                self._require_no_errors(command)

    def _offer(self, offer: Offer) -> bool:
        """Whether this model took it. One that refuses it may be stuck in the wrong state, so it is asked anyway."""
        self.link.write(offer.command)
        taken, query = not self._queued_errors(), offer.command.split()[0] + "?"
        if offer.answer and (reply := self._ask_if_known(query)):
            self._require_answer(query, reply, offer.answer)
        return taken

    def _ask_if_known(self, query: str) -> str | None:
        """None if this model lacks the query. It then sends no reply, and is not asked again."""
        if query in self._refused:
            return None
        before_s, self.link.timeout_s = self.link.timeout_s, min(_REFUSAL_S, self._usual_timeout_s)
        try:
            reply = self.link.query(query, optional=True)
        finally:
            self.link.timeout_s = before_s
        if not reply and self.link.query(self._identify) != self.identity["idn"]:
            raise TransientError(f"{self.link.name} answered {query} late. Check the link.")
        self._queued_errors()
        if not reply:
            self._refused.add(query)
            return None
        return reply

    def _require_answer(self, query: str, reply: str, wanted: str) -> None:
        if reply.strip('"').upper() != wanted:
            raise BenchError(f"{self.link.name} answers {query} with {reply!r}, not {wanted}. Check its model.")

    def _number(self, query: str, unit: str = "") -> float:
        return self._parse(query, self.link.query(query), unit)

    def _parse(self, query: str, reply: str, unit: str = "") -> float:
        """The reply's first field, perhaps followed by `unit`, unless it is no number or a sentinel like 9.91E37."""
        answered = f"{self.link.name} answered {query} with"
        if _DECIMAL_COMMA.fullmatch(reply):
            raise TransientError(f"{answered} {reply}. Set it to use a decimal point.")
        field = reply.split(",")[0] if '"' not in reply else reply
        number, given = match.groups() if (match := _WITH_UNIT.fullmatch(field.strip())) else (field, unit)
        try:
            value = float(number)
        except ValueError:
            raise TransientError(f"{answered} {reply[:60]!r}. Check the link.") from None
        if given.lower() != unit.lower():
            raise TransientError(f"{answered} {reply[:60]!r}, not in {unit or 'plain figures'}. Check its unit.")
        if not math.isfinite(value) or abs(value) >= NO_VALUE:
            raise TransientError(f"{answered} {reply}, meaning no value. Check the level.")
        return value
