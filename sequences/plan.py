"""What a plan is: a deterministic generator that yields settings and is sent the watts read."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from labcal.core.events import Note, Pick
from labcal.core.numeric import Floats
from labcal.core.setting import Setting, State

__all__ = ["Pick", "Plan", "Request", "Step", "read_each"]


@dataclass(frozen=True, slots=True)
class Request:
    """Read the meter at this setting."""

    setting: Setting
    step: str
    replay: bool = True
    """False if a resumed run must not answer it from the journal, because the plan has seen that already."""
    predicted: bool = False
    """True if a fitted table puts it under the ceiling, although its elements in phase might not be."""
    settle_s: float | None = None
    """In place of the bench's own wait."""


T = TypeVar("T")
Plan = Generator[Request | Pick | Note, float, T]


@dataclass(frozen=True)
class Step:
    """A named part of a plan: `watts = yield step.read(a, b)`."""

    name: str

    def read(self, *states: State) -> Request:
        return Request(Setting.of(*states), self.name)


def read_each(settings: Iterable[Setting], step: str, *, predicted: bool = False) -> Plan[Floats]:
    """The watts at each setting, read afresh."""
    power_w = []
    for setting in settings:
        power_w.append((yield Request(setting, step, replay=False, predicted=predicted)))
    return np.array(power_w)
