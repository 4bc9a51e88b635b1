"""What a plan is: a deterministic generator that yields settings and is sent the watts read."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

from labcal.core.setting import Setting, State

__all__ = ["Pick", "Plan", "Request", "Step"]


@dataclass(frozen=True, slots=True)
class Request:
    """Read the meter at this setting."""

    setting: Setting
    step: str
    replay: bool = True
    """False if a resumed run must not answer it from the journal, because the plan has seen that already."""
    predicted: bool = False
    """True if a fitted table puts it under the ceiling, although its elements in phase might not be."""


@dataclass(frozen=True)
class Pick:
    """A reference that the plan has chosen, to be shown and recorded."""

    name: str
    state: State


T = TypeVar("T")
Plan = Generator[Request | Pick, float, T]


@dataclass(frozen=True)
class Step:
    """A named part of a plan: `watts = yield step.read(a, b)`."""

    name: str

    def read(self, *states: State) -> Request:
        return Request(Setting.of(*states), self.name)
