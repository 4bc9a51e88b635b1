"""Quantities as engineers read them, and decibels."""

import math

__all__ = [
    "DB_PER_NEPER",
    "UNIT_OF_SUFFIX",
    "dbm_to_watts",
    "format_count",
    "format_hertz",
    "format_seconds",
    "watts_to_dbm",
]

DB_PER_NEPER = 20 / math.log(10)
"""A small relative change of amplitude, times this, is that change in dB."""
UNIT_OF_SUFFIX = {"db": " dB", "dbm": " dBm", "deg": "°"}
"""By the last word of a key, such as max_level_dbm; written as it follows a number."""


def format_count(count: int, noun: str) -> str:
    """As "1 element" or "4 elements"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def format_hertz(frequency_hz: float) -> str:
    """28e9 as "28 GHz"."""
    for unit, scale in (("GHz", 1e9), ("MHz", 1e6), ("kHz", 1e3)):
        if frequency_hz >= scale:
            return f"{frequency_hz / scale:.10g} {unit}"
    return f"{frequency_hz:g} Hz"


def format_seconds(duration_s: float) -> str:
    """A duration to the precision that a person plans by."""
    if duration_s < 1:
        return f"{duration_s * 1e3:.3g} ms"
    if duration_s < 120:
        return f"{duration_s:.3g} s"
    return f"{duration_s / 60:.1f} min" if duration_s < 7200 else f"{duration_s / 3600:.1f} h"


def dbm_to_watts(power_dbm: float) -> float:
    return float(10 ** (power_dbm / 10 - 3))


def watts_to_dbm(power_w: float) -> float:
    """Minus infinity for a power that is not positive."""
    return 10 * math.log10(power_w) + 30 if power_w > 0 else -math.inf
