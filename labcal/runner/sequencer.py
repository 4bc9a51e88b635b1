"""The sequencer: the only part that touches instruments and the clock."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from labcal.core.errors import BenchError
from labcal.core.protocols import Array, Meter
from labcal.core.reading import Reading
from labcal.core.setting import OFF, State
from labcal.sequences.plan import Pick, Plan, Request

__all__ = ["Event", "Listener", "Sequencer"]

Event = Reading | Pick
Listener = Callable[[Event], None]


class Sequencer:
    """Walks plans. Listeners hear of each reading before the next begins."""

    def __init__(self, array: Array, meter: Meter, settle_s: float = 0, listeners: Sequence[Listener] = ()) -> None:
        self.array, self.meter = array, meter
        self.readings: list[Reading] = []
        self.picks: dict[str, State] = {}
        self._settle_s, self._listeners = settle_s, listeners
        self._began = time.monotonic()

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
            else:
                power_w = self._read(item)
            try:
                item = plan.send(power_w)
            except StopIteration:
                return

    def _read(self, request: Request) -> float:
        self.array.apply(request.setting)
        if self._settle_s:
            time.sleep(self._settle_s)
        power_w = float(self.meter.read_watts())
        if not math.isfinite(power_w):
            raise BenchError(f"the meter gave {power_w} at {request.setting}. Check its range and sensor.")
        reading = Reading(request.setting, power_w, time.monotonic() - self._began, request.step)
        self._tell(reading)
        self.readings.append(reading)
        return power_w

    def _tell(self, event: Event) -> None:
        for listener in self._listeners:
            listener(event)
