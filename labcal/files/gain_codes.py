"""Which of a chip's gain codes are in use. Drivers and mocks must agree on it, as they do on a profile."""

from collections.abc import Mapping

from labcal.core.errors import InputError

__all__ = ["check_gains", "spaced_gain_codes"]


def spaced_gain_codes(available: int, wanted: int) -> range:
    """As widely and evenly spaced as they can be, and ending at the last: 16 of 33 are 2, 4, ... 32."""
    step = available // wanted
    return range(available - 1 - step * (wanted - 1), available, step)


def check_gains(gains: Mapping[int, int], elements: int, gain_codes: int) -> None:
    for element, gain_code in gains.items():
        if not (0 <= element < elements and 0 <= gain_code < gain_codes):
            has = f"gain codes 0 to {gain_codes - 1}" if gain_codes > 1 else "no gain control"
            raise InputError(
                f"gain code {gain_code} of element {element} is outside this array, "
                f"which has {elements} elements and {has}"
            )
