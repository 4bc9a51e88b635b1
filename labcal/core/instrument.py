"""The life of an instrument. labcal's drivers have it all; `adopt` gives it to a user's plain array or meter."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, TypeVar

from labcal.core.events import Note
from labcal.core.setting import Setting

__all__ = [
    "ArrayInstrument",
    "Identity",
    "Instrument",
    "Lit",
    "MeterInstrument",
    "SensorValues",
    "Shape",
    "Size",
    "SourceInstrument",
    "ToneFinder",
]

T = TypeVar("T")

Identity = dict[str, str]
"""What a resumed run must find unchanged."""


class Instrument(Protocol):
    """Making one opens nothing. Any method may raise TransientError, and is then called again."""

    def start(self) -> Identity:
        """Connect and set up, as far as that is still to do. Nothing radiates yet."""

    def tune(self, frequency_hz: float) -> None:
        """Go to a new frequency, with no reconnection and no reset."""

    def confirm(self) -> None:
        """After a reading: raise TransientError if the instrument may not have held its state."""

    def make_safe(self) -> None:
        """Switch off from any state, over a restored link if need be."""

    def close(self) -> None:
        """Put back what was suspended, and let go of the link."""


class Shape(Protocol):
    """What a plan needs to know of an array."""

    @property
    def elements(self) -> int: ...

    @property
    def codes(self) -> int: ...

    @property
    def phase_sense(self) -> int: ...

    @property
    def can_switch_off(self) -> bool: ...

    @property
    def gain_codes(self) -> int:
        """1 for an array with no gain control. The last code is the strongest."""


class Size(NamedTuple):
    """The shape of an array that is known only from its readings."""

    elements: int
    codes: int
    phase_sense: int = 1
    can_switch_off: bool = True
    gain_codes: int = 1

    def holds(self, setting: Setting) -> bool:
        """Whether such an array has that setting."""
        if setting.gains and (self.gain_codes == 1 or max(setting.gains.values()) >= self.gain_codes):
            return False
        return all(element < self.elements and code < self.codes for element, code in setting.items())


class SensorValues(NamedTuple):
    """One of an array's own sensors, on each chip."""

    name: str
    values: tuple[float, ...] = ()
    relative: bool = False
    """True if the offset is unknown, so that only changes mean anything."""
    fault: str | None = None


class ArrayInstrument(Instrument, Shape, Protocol):
    def energise(self) -> None:
        """Bias the amplifiers that `start` left pinched off, now that their drain rail is up."""

    def apply(self, setting: Mapping[int, int], gains: Mapping[int, int] | None = None, /) -> None:
        """Switch on the named elements at their codes, and all others off. Those not in `gains` are at full gain."""

    def sensors(self) -> list[SensorValues]: ...


class MeterInstrument(Instrument, Protocol):
    def zero(self) -> None:
        """The caller has RF off."""

    def read_watts(self) -> float:
        """At the meter's own input."""


class SourceInstrument(Instrument, Protocol):
    def rf_on(self) -> None:
        """Until `make_safe`."""


class Lit(Protocol):
    def __call__(self, setting: Setting, action: Callable[[], T], /) -> T:
        """Do this with the array at that setting, and do it again if any instrument has had a fault."""


class ToneFinder(Protocol):
    """A receiver that must see the tone through the array before it can read."""

    @property
    def tone_hz(self) -> float | None:
        """At the antennas, if the source runs free and has been found."""

    def find_tone(self, lit: Lit, elements: int) -> None:
        """With RF on. It does nothing if it still has the tone."""

    def own_checks(self, lit: Lit, elements: int) -> list[Note]:
        """What only this receiver can find out, as lines of `labcal check`."""
