"""The sequencer: the only part that touches instruments and the clock."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TypeVar

from labcal.core.errors import BenchError, TransientError
from labcal.core.protocols import Array, Meter
from labcal.core.reading import Reading
from labcal.core.setting import OFF, Setting, State
from labcal.sequences.plan import Pick, Plan, Request

__all__ = ["TRIES", "Event", "Listener", "Sequencer", "retrying"]

Event = Reading | Pick
Listener = Callable[[Event], None]
T = TypeVar("T")

TRIES = 3


def retrying(action: Callable[[], T], note: Callable[[str], None]) -> T:
    for _ in range(TRIES - 1):
        try:
            return action()
        except TransientError as error:
            note(str(error))
    try:
        return action()
    except TransientError as error:
        raise BenchError(f"{error} ({TRIES} tries)") from None


class Sequencer:
    """Walks plans. Listeners hear of each reading before the next begins."""

    def __init__(self, array: Array, meter: Meter, settle_s: float = 0, listeners: Sequence[Listener] = ()) -> None:
        self.array, self.meter, self.settle_s = array, meter, settle_s
        self.readings: list[Reading] = []
        self.picks: dict[str, State] = {}
        self.note: Callable[[str], None] = lambda note: None
        self.confirmations: list[Callable[[], None]] = [array.confirm] if hasattr(array, "confirm") else []
        self._listeners = listeners
        self._saved: dict[tuple[Setting, str], deque[float]] = defaultdict(deque)
        self._session = 0
        self._began = time.monotonic()

    def restore(self, saved: Sequence[Reading]) -> None:
        """Answer a plan's requests from these readings before measuring any."""
        self.readings += saved
        for reading in saved:
            self._saved[reading.setting, reading.step].append(reading.power_w)
        if saved:
            self._session = saved[-1].session + 1
            self._began -= saved[-1].time_s or 0

    @contextmanager
    def switched_off_afterwards(self) -> Iterator[None]:
        """Switch every element off, without hiding the error that ended the block."""
        try:
            yield
        except BaseException:
            with suppress(Exception):
                self.array.apply(OFF)
            raise
        self.array.apply(OFF)

    def walk(self, plan: Plan[None]) -> None:
        power_w = 0.0
        item = next(plan, None)
        while item is not None:
            if isinstance(item, Pick):
                self.picks[item.name] = item.state
                self._tell(item)
            elif item.replay and (saved := self._saved.get((item.setting, item.step))):
                power_w = saved.popleft()
            else:
                reading = self.measure(item)
                self.keep(reading)
                power_w = reading.power_w
            try:
                item = plan.send(power_w)
            except StopIteration:
                return

    def measure(self, request: Request) -> Reading:
        """After any fault the whole reading is done again, from the switching on."""
        power_w = retrying(lambda: self._try(request.setting), self.note)
        return Reading(request.setting, power_w, time.monotonic() - self._began, request.step, self._session)

    def keep(self, reading: Reading) -> None:
        self.readings.append(reading)
        self._tell(reading)

    def _try(self, setting: Setting) -> float:
        self.array.apply(setting)
        if self.settle_s:
            time.sleep(self.settle_s)
        power_w = float(self.meter.read_watts())
        if not math.isfinite(power_w) or abs(power_w) >= 9e37:
            raise TransientError(f"the meter gave {power_w} at {setting}. Check its range and sensor.")
        for confirm in self.confirmations:
            confirm()
        return power_w

    def _tell(self, event: Event) -> None:
        for listener in self._listeners:
            listener(event)
