"""Where the mock chips meet the simulated field."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

__all__ = ["Drive", "Field"]


class Drive(NamedTuple):
    """What one channel of a mock chip is doing, as its working registers have it."""

    turns: float
    """The chip's phase code over its number of codes, in [0, 1)."""
    amplitude: float = 1.0
    """1 at full gain."""


class Field(Protocol):
    """The air between the array and the meter."""

    def measure(self, drives: Mapping[int, Drive]) -> float:
        """One noisy reading in watts with these elements driven and all others off."""
