"""The one stream of what happens in a run. The journal, the progress bar and a user's `Watch` subscribe to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from labcal.core.reading import Reading
from labcal.core.setting import State

__all__ = [
    "FRAME",
    "RETRIED",
    "Event",
    "Finished",
    "Listener",
    "Note",
    "Pick",
    "Started",
    "Subscriber",
    "Watch",
    "to_all",
]

RETRIED = "retried"
"""The topic of a fault that is followed by another try."""
FRAME = "frame"
"""The topic of an operation on the bus."""


@dataclass(frozen=True)
class Started:
    """A table is about to be measured, or taken up again."""

    expected_readings: int
    saved_readings: int
    frequency_hz: float | None = None


@dataclass(frozen=True)
class Pick:
    """A reference that the plan has chosen, to be shown and recorded."""

    name: str
    state: State


@dataclass(frozen=True)
class Note:
    """A retry, a frame, or a line of `labcal check`."""

    topic: str
    text: str
    blame: Literal["bench", "unit"] | None = None
    """Whose fault it is, if it tells of a failed check."""


@dataclass(frozen=True)
class Finished:
    """The unit's result.json has been written in this folder."""

    folder: Path


Event = Started | Reading | Pick | Note | Finished
Subscriber = Callable[[Event], None]
Listener = Callable[[Reading | Pick], None]


def to_all(*subscribers: Subscriber) -> Subscriber:
    """Each hears an event, in this order, before the run goes on."""

    def tell(event: Event) -> None:
        for subscriber in subscribers:
            subscriber(event)

    return tell


@dataclass(frozen=True)
class Watch:
    """Who follows a run as it goes."""

    expect: Callable[[int, int], None] = lambda total, done: None
    listeners: Sequence[Listener] = ()
    """They hear readings and picks only."""
    frames: Callable[[str], None] | None = None
    subscribers: Sequence[Subscriber] = ()
    """They hear every event. Frames are told only if `frames` is given."""

    def __call__(self, event: Event) -> None:
        match event:
            case Started():
                self.expect(event.expected_readings, event.saved_readings)
            case Reading() | Pick():
                for listener in self.listeners:
                    listener(event)
            case Note() if event.topic == FRAME and self.frames:
                self.frames(event.text)
        for subscriber in self.subscribers:
            subscriber(event)
