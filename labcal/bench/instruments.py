"""The instruments of one bench, and the one safe stop."""

import math
import threading
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from labcal.bench.adopt import adopt
from labcal.bench.drain import Drain
from labcal.bench.stopping import checkpoint
from labcal.core.clock import Clock, WallClock
from labcal.core.errors import BenchError, InputError, TransientError, UnreachedError, UnsafeError, explain
from labcal.core.events import Note
from labcal.core.instrument import (
    ArrayInstrument,
    Identity,
    Instrument,
    MeterInstrument,
    SensorValues,
    SourceInstrument,
    ToneFinder,
)
from labcal.core.numeric import Complexes
from labcal.core.reading import NO_VALUE
from labcal.core.retry import TRIES, retrying
from labcal.core.setting import OFF, Setting

__all__ = ["Instruments", "MeterOptions"]

T = TypeVar("T")

_STILL_ON = {
    "source": "RF MAY STILL BE ON; switch it off by hand.",
    "meter": "THE METER MAY STILL BE ON, with any source that it has; switch it off by hand.",
    "array": "THE ARRAY MAY STILL BE ON; cut its power.",
    "lo": "THE LO MAY STILL FEED THE TRANSMITTER; cut the kit's power.",
    "drain": "THE DRAIN RAIL MAY STILL BE ON; switch it off by hand.",
}
_TURN_S = 3.0
"""How long a stop waits for another thread to finish switching. It then goes ahead regardless."""


@dataclass(frozen=True)
class MeterOptions:
    """What applies to any meter, whoever wrote its driver."""

    path_loss_db: float = 0
    discard: int = 0
    zero: bool = False


@dataclass
class Instruments:
    """Nothing is switched on once the work has been told to stop, even from another thread."""

    array: ArrayInstrument
    meter: MeterInstrument
    source: SourceInstrument | None = None
    settle_s: float = 0
    options: MeterOptions = field(default_factory=MeterOptions)
    drain: Drain | None = None
    clock: Clock = field(default_factory=WallClock)
    truth: Callable[[bool], Complexes] | None = None
    """What a dry run should find, for judging it afterwards: elements x gain codes x codes, if told so."""
    note: Callable[[str], None] = lambda note: None
    """Hears of each fault that is followed by another try."""
    lo: Instrument | None = None
    """That of a mixer between the array and the meter."""
    finder: ToneFinder | None = None
    """The meter, if it has to find the tone."""

    def __post_init__(self) -> None:
        self.identities: dict[str, Identity] = {}
        self.path_gain = 10 ** (self.options.path_loss_db / 10)
        listed = {"source": self.source, "array": self.array, "lo": self.lo, "meter": self.meter}
        self._by_role: dict[str, Instrument] = {role: each for role, each in listed.items() if each is not None}
        """In the order in which they start, and are made safe."""
        self._switching = threading.RLock()
        self._stop_owed = self._drain_up = False
        self._zero_due = self.options.zero

    @classmethod
    def plain(cls, array: object, meter: object, settle_s: float = 0, discard: int = 0) -> "Instruments":
        """A caller's own objects, which are connected already."""
        return cls(
            adopt(array, "array"), adopt(meter, "meter"), settle_s=settle_s, options=MeterOptions(discard=discard)
        )

    @property
    def simulated(self) -> bool:
        """Also true for a run against `labcal mock`, whose instruments say what they are."""
        marks = (mark for identity in self.identities.values() for mark in identity.values())
        return self.truth is not None or any("SIMULATED" in mark or "labcal-mock" in mark for mark in marks)

    def _do(self, instrument: Instrument, action: Callable[[], T]) -> T:
        """A stop from another thread waits for its turn, but not behind the meter, which may be slow."""
        with nullcontext() if instrument is self.meter else self._switching:
            checkpoint()
            return action()

    def _retry(self, instrument: Instrument, action: Callable[[], T]) -> T:
        return retrying(lambda: self._do(instrument, action), self.note)

    def start(self) -> None:
        """Set up whatever is not, with RF off and every element off. All failures are reported together."""
        self._stop_owed, self.identities, failures = True, {}, []
        for role, instrument in self._by_role.items():
            try:
                self.identities[role] = self._retry(instrument, instrument.start)
            except InputError:
                raise
            except Exception as error:  # a plug-in may raise anything
                failures.append(str(error) if isinstance(error, BenchError) else f"{role}: {error!r}")
        if failures:
            raise BenchError("\n".join(failures))
        if self._zero_due:
            self._retry(self.meter, self.meter.zero)
            self._zero_due = False

    def tune(self, by_role_hz: Mapping[str, float]) -> None:
        self._stop_owed = True
        for role, instrument in self._by_role.items():
            self._retry(instrument, partial(instrument.tune, by_role_hz[role]))

    def rf_on(self) -> None:
        """The gates are pinched off. Up come the drain rail, then the gates, then RF."""
        if self.drain and not self._drain_up:
            checkpoint()
            self._drain_up = True
            try:
                self.drain(True)
            finally:  # even if another thread has stopped the bench meanwhile
                self._stop_owed = self._drain_up = True
        self._retry(self.array, self.array.energise)
        if self.source:
            self._retry(self.source, self.source.rf_on)
        if self.finder:
            self.finder.find_tone(self._lit, self.array.elements)
            self._retry(self.array, partial(self.array.apply, OFF))

    @property
    def tone_hz(self) -> float | None:
        """Where a free-running source was found when RF went on."""
        return self.finder.tone_hz if self.finder else None

    def _lit(self, setting: Setting, action: Callable[[], T]) -> T:
        def once() -> T:
            self.apply(setting)
            self.clock.wait(self.settle_s)
            self._restore_the_tone()
            result = action()
            self.confirm()
            return result

        return retrying(once, self.note)

    def _restore_the_tone(self) -> None:
        """A source or an LO that has had a fault is set up again."""
        for instrument in filter(None, (self.source, self.lo)):
            self._do(instrument, instrument.start)

    def rf_off(self) -> None:
        """And every element. The unit stays set up, for another frequency or another plan."""
        if self.source:
            self._retry(self.source, self.source.make_safe)
        self._retry(self.array, partial(self.array.apply, OFF))

    def apply(self, setting: Setting) -> None:
        self._do(self.array, partial(self.array.apply, setting, dict(setting.gains)))

    def read_watts(self) -> float:
        """With the path loss added."""
        self._restore_the_tone()
        for _ in range(self.options.discard):
            self.meter.read_watts()
        power_w = self.meter.read_watts()
        if not math.isfinite(power_w) or abs(power_w) >= NO_VALUE:
            raise TransientError(f"the meter gave {power_w}. Check its range and sensor.")
        return power_w * self.path_gain

    def sensors(self) -> list[SensorValues]:
        return self._do(self.array, self.array.sensors)

    def own_checks(self) -> list[Note]:
        """With RF on: what only these drivers can find out, as lines of `labcal check`."""
        notes = self.finder.own_checks(self._lit, self.array.elements) if self.finder else []
        self._retry(self.array, partial(self.array.apply, OFF))
        return notes

    def confirm(self) -> None:
        for instrument in self._by_role.values():
            self._do(instrument, instrument.confirm)

    def make_safe(self, cause: BaseException | None = None) -> None:
        """RF off, then the array, then the drain rail. One failure does not keep the next from being tried.

        `cause` is what ended the work. Raises UnsafeError if anything that labcal has reached may still be on.
        """
        my_turn = self._switching.acquire(timeout=_TURN_S)
        try:
            faults = self._switch_off() if self._stop_owed else {}
            self._stop_owed = bool(faults) or not my_turn  # so that the thread whose work it is tries for itself
        finally:
            if my_turn:
                self._switching.release()
        unreached = [role for role, fault in faults.items() if isinstance(fault, UnreachedError)]
        lines = [f"{_STILL_ON[role]} {explain(fault)}" for role, fault in faults.items() if role not in unreached]
        reminders = [f"The {role} was never reached, so it may still be on from earlier use." for role in unreached]
        if lines or (reminders and cause is None):
            raise UnsafeError("\n".join(lines + reminders), explain(cause) if cause else "") from cause
        for reminder in reminders:
            assert cause is not None
            cause.add_note(reminder)

    def _switch_off(self) -> dict[str, BaseException]:
        actions = {role: instrument.make_safe for role, instrument in self._by_role.items()}
        if self._drain_up and (drain := self.drain):
            self._drain_up, actions["drain"] = False, lambda: drain(False)
        interruptions: list[BaseException] = []
        faults = {role: fault for role, action in actions.items() if (fault := _insist(action, interruptions))}
        if interruptions and not faults:
            raise interruptions[0]
        return faults

    def close(self, cause: BaseException | None = None) -> None:
        """After `make_safe`. Only a plug-in can fail here, and its `close` may be where it cuts its bias."""
        lines = []
        for role, instrument in self._by_role.items():
            try:
                instrument.close()
            except Exception as error:
                lines.append(f"{_STILL_ON[role]} It could not be closed: {explain(error)}")
        if lines:
            raise UnsafeError("\n".join(lines), explain(cause) if cause else "") from cause


def _insist(action: Callable[[], None], interruptions: list[BaseException]) -> BaseException | None:
    """The last failure, if no try succeeds. A caller's own signal handler may raise here; that is kept for later."""
    fault: BaseException | None = None
    for _ in range(TRIES):
        try:
            action()
        except UnreachedError as error:
            return error
        except BaseException as error:
            fault = error
            if not isinstance(error, Exception):
                interruptions.append(error)
        else:
            return None
    return fault
