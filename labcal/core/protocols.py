"""What labcal needs from an instrument. Any object of the right shape will do."""

from collections.abc import Mapping
from typing import Protocol

__all__ = ["Array", "Meter"]


class Array(Protocol):
    """A phased array. It may also have `phase_sense`: +1 (the default) if phase rises with the code.

    One with a gain control also has `gain_codes`, their number, and its method is `apply(setting, gains=None)`. `gains`
    maps element to gain code. The last code is the strongest, and is what an element that is not named gets.
    """

    @property
    def elements(self) -> int: ...

    @property
    def codes(self) -> int: ...

    def apply(self, setting: Mapping[int, int], /) -> None:
        """Switch on the named elements at their codes, and all others off.

        An element that is off still leaks, at the code that it holds. So leave it at code 0, where its leakage is the
        same in every reading and can be removed.
        """


class Meter(Protocol):
    """A power meter."""

    def read_watts(self) -> float:
        """Measure afresh: nothing from before the call may enter the result."""
