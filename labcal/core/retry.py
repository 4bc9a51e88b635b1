"""Trying again after a fault that may pass."""

from collections.abc import Callable
from typing import TypeVar

from labcal.core.errors import BenchError, TransientError

__all__ = ["TRIES", "retrying", "unless_stale"]

T = TypeVar("T")

TRIES = 3
_MOST_REPEATS = 3
"""A result that comes back this many more times is a steady one, as from a coarse meter."""


def retrying(action: Callable[[], T], note: Callable[[str], None]) -> T:
    """`note` hears of each fault that is followed by another try."""
    for _ in range(TRIES - 1):
        try:
            return action()
        except TransientError as error:
            note(str(error))
    try:
        return action()
    except TransientError as error:
        raise BenchError(f"{error} ({TRIES} tries)") from None


def unless_stale(take: Callable[[], T], last: T | None, on_repeat: Callable[[], None]) -> T:
    """A result that equals the `last` may be stale. It stands only if repeats agree."""
    result = take()
    for _ in range(_MOST_REPEATS):
        if result != last:
            break
        on_repeat()
        result = take()
    return result
