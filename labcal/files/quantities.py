"""Quantities as engineers type them."""

import math
import re

__all__ = ["parse_hertz", "parse_metres", "parse_seconds"]

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*([^\s\d]*)\s*", re.IGNORECASE)
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_SECONDS = {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0}
_METRES = {"": 1.0, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "in": 0.0254, "mil": 25.4e-6}


def _parse(value: object, scales: dict[str, float], example: str) -> float:
    number = math.nan
    if isinstance(value, int | float) and not isinstance(value, bool):
        number = float(value)
    elif isinstance(value, str) and (match := _QUANTITY.fullmatch(value)) and match[2].lower() in scales:
        if _THOUSANDS_OR_DECIMAL.fullmatch(match[1]):
            raise ValueError(f"the comma in {value!r} could mark thousands or decimals; use a decimal point")
        number = float(match[1].replace(",", ".")) * scales[match[2].lower()]
    if not math.isfinite(number):
        raise ValueError(f'{value!r} is not understood; write a number and a unit, such as "{example}"')
    return number


def parse_hertz(value: object) -> float:
    """Read "28 GHz", or a number in Hz."""
    return _parse(value, _HERTZ, "28 GHz")


def parse_seconds(value: object) -> float:
    """Read "1 ms", or a number in seconds."""
    return _parse(value, _SECONDS, "20 ms")


def parse_metres(value: object) -> float:
    """Read "14 mm", or a number in metres."""
    return _parse(value, _METRES, "14 mm")
