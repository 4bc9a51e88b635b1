"""Naming an argument of the wrong type, before it can fail somewhere far from its cause."""

import math
from numbers import Integral, Real
from os import PathLike
from pathlib import Path

from labcal.core.errors import InputError

__all__ = ["as_path", "is_finite", "is_whole", "require"]


def is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require(holds: object, name: str, value: object, wanted: str) -> None:
    """`name` is as the caller knows it, such as `calibrate(): settle_s`."""
    if not holds:
        raise InputError(f"{name} is {value!r:.60}, of type {type(value).__name__}. Give {wanted}.")


def as_path(name: str, value: object, wanted: str = "a path") -> Path:
    require(isinstance(value, str | PathLike), name, value, wanted)
    return Path(value)  # type: ignore[arg-type]
