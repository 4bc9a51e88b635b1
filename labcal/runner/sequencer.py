"""The sequencer: the only part that takes readings, and so the one that enforces the envelope."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import TypeVar

from labcal.bench.instruments import Instruments
from labcal.core.envelope import Envelope
from labcal.core.events import Pick, Subscriber
from labcal.core.reading import Reading
from labcal.core.retry import retrying
from labcal.core.setting import OFF, Setting, State
from labcal.runner.headroom import Headroom
from labcal.runner.watts import NegativeWatts
from labcal.sequences.plan import Plan, Request

__all__ = ["Sequencer"]

T = TypeVar("T")


class Sequencer:
    """Walks plans. `tell` hears of each reading that is kept, before the next begins."""

    def __init__(self, instruments: Instruments, envelope: Envelope, tell: Subscriber = lambda event: None) -> None:
        self.readings: list[Reading] = []
        self.picks: dict[str, State] = {}
        self.headroom = Headroom(envelope, instruments.path_gain, can_switch_off=instruments.array.can_switch_off)
        self._instruments, self._tell = instruments, tell
        self._applied = OFF
        self._negative = NegativeWatts()
        self._saved: dict[tuple[Setting, str], deque[float]] = defaultdict(deque)
        self._session = 0
        self._began_s = instruments.clock.now_s()

    @property
    def elapsed_s(self) -> float:
        return self._instruments.clock.now_s() - self._began_s

    def restore(self, saved: Sequence[Reading]) -> None:
        """Answer a plan's requests from these readings before measuring any."""
        self.readings += saved
        for reading in saved:
            self._saved[reading.setting, reading.step].append(reading.power_w)
            self.headroom.recall(reading.setting, reading.power_w)
        if saved:
            self._session = saved[-1].session + 1
            self._began_s -= saved[-1].time_s or 0

    def walk(self, plan: Plan[T]) -> T:
        return self._walk(plan, self.keep)

    def walk_aside(self, plan: Plan[T]) -> tuple[T, list[Reading]]:
        """Its readings are returned, and are no part of the run unless the caller keeps them."""
        aside: list[Reading] = []
        return self._walk(plan, aside.append), aside

    def keep(self, reading: Reading) -> None:
        self.readings.append(reading)
        self._tell(reading)

    def _walk(self, plan: Plan[T], take: Callable[[Reading], None]) -> T:
        power_w: float | None = None
        while True:
            try:
                item = next(plan) if power_w is None else plan.send(power_w)
            except StopIteration as end:
                result: T = end.value
                return result
            if not isinstance(item, Request):
                if isinstance(item, Pick):
                    self.picks[item.name] = item.state
                self._tell(item)
            elif item.replay and (saved := self._saved.get((item.setting, item.step))):
                power_w = saved.popleft()
            else:
                take(reading := self.measure(item))
                power_w = reading.power_w

    def measure(self, request: Request) -> Reading:
        """After any fault the whole reading is done again, from the switching on."""
        for element in self.headroom.unknown_elements(request.setting):
            self.measure(Request(Setting({element: 0}), "headroom"))
        self.headroom.admit(request)
        power_w = retrying(lambda: self._try(request), self._instruments.note)
        return Reading(request.setting, power_w, self.elapsed_s, request.step, self._session)

    def _try(self, request: Request) -> float:
        instruments, setting = self._instruments, request.setting
        if (between := self.headroom.stepping_stone(self._applied, setting)) is not None:
            instruments.apply(between)
        self._applied = setting
        instruments.apply(setting)
        instruments.clock.wait(instruments.settle_s if request.settle_s is None else request.settle_s)
        power_w = instruments.read_watts()
        instruments.confirm()
        self._negative.see(power_w / instruments.path_gain, lit=bool(setting))
        self.headroom.accept(setting, power_w)
        return power_w
