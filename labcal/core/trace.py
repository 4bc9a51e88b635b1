"""The record of every exchange with every instrument. It is a logger, so any program can listen to it."""

import logging

__all__ = ["FAILED", "RECEIVED", "SENT", "TRACE", "is_traced", "trace", "traced_failure"]

TRACE = logging.getLogger("labcal.trace")
"""It speaks at the level DEBUG."""
TRACE.propagate = False

SENT, RECEIVED, FAILED = ">", "<", "!"


def trace(who: str, way: str, what: object) -> None:
    """`what` is shown as Python writes it, so that line endings can be seen and each exchange keeps to one line."""
    TRACE.debug("%s %s %r", who, way, what)


def is_traced() -> bool:
    """So that nobody spends time on words that nobody hears."""
    return TRACE.isEnabledFor(logging.DEBUG)


class traced_failure:
    """A class, because `contextmanager` writes to the exception that passes through it, and a user's may be frozen."""

    def __init__(self, who: str) -> None:
        self._who = who

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception):
            trace(self._who, FAILED, error)
