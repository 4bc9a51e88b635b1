"""The record of every exchange with every instrument. It is a logger, so any program can listen to it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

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


@contextmanager
def traced_failure(who: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        trace(who, FAILED, error)
        raise
