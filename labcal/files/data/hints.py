"""What a user has said about their file. Each field is the flag of `labcal solve` with that name."""

from dataclasses import dataclass
from typing import Literal

from labcal.core.choices import PowerUnit

__all__ = ["Hints"]


@dataclass(frozen=True)
class Hints:
    code_columns: tuple[str, ...] = ()
    element_column: str | None = None
    power_column: str | None = None
    phase_column: str | None = None
    unit: PowerUnit | None = None
    codes: int | None = None
    degrees: bool = False
    code_step: int | None = None
    index_base: int | None = None
    rest: int | Literal["last"] | None = None
    where: tuple[tuple[str, str], ...] = ()
    split: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    frequency: float | None = None
    sheet: str | None = None
    parameter: tuple[str, ...] = ()
