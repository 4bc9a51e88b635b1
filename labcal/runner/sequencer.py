"""The sequencer: the only part that takes readings, and so the one that enforces the envelope."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence

from labcal.bench.instruments import Instruments
from labcal.core.envelope import Envelope
from labcal.core.reading import Reading
from labcal.core.retry import retrying
from labcal.core.setting import OFF, Setting, State
from labcal.runner.headroom import Headroom
from labcal.sequences.plan import Pick, Plan, Request

__all__ = ["Event", "Listener", "Sequencer"]

Event = Reading | Pick
Listener = Callable[[Event], None]


class Sequencer:
    """Walks plans. Listeners hear of each reading before the next begins."""

    def __init__(self, instruments: Instruments, envelope: Envelope, listeners: Sequence[Listener] = ()) -> None:
        self.settle_s = instruments.settle_s
        self.readings: list[Reading] = []
        self.picks: dict[str, State] = {}
        self._instruments, self._listeners = instruments, listeners
        self.headroom = Headroom(envelope, instruments.path_gain, can_switch_off=instruments.array.can_switch_off)
        self._applied = OFF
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
        for element in self.headroom.unknown_elements(request.setting):
            self.measure(Request(Setting({element: 0}), "headroom"))
        self.headroom.admit(request)
        power_w = retrying(lambda: self._try(request.setting), self._instruments.note)
        return Reading(request.setting, power_w, self.elapsed_s, request.step, self._session)

    def keep(self, reading: Reading) -> None:
        self.readings.append(reading)
        self._tell(reading)

    def _try(self, setting: Setting) -> float:
        instruments = self._instruments
        if (between := self.headroom.stepping_stone(self._applied, setting)) is not None:
            instruments.apply(between)
        self._applied = setting
        instruments.apply(setting)
        instruments.clock.wait(self.settle_s)
        power_w = instruments.read_watts()
        instruments.confirm()
        self.headroom.accept(setting, power_w)
        return power_w

    def _tell(self, event: Event) -> None:
        for listener in self._listeners:
            listener(event)
