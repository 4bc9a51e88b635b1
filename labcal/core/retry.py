"""Trying again after a fault that may pass."""

from collections.abc import Callable
from typing import TypeVar

from labcal.core.errors import BenchError, TransientError

__all__ = ["TRIES", "retrying"]

T = TypeVar("T")

TRIES = 3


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
