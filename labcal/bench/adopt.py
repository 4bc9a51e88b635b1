"""A whole instrument's life for a user's plain array or meter. Nothing else asks an object what it has."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from typing import Any, Literal, overload

from labcal.core.arguments import is_whole, require
from labcal.core.errors import InputError, UnreachedError, explain
from labcal.core.instrument import ArrayInstrument, Identity, MeterInstrument, SensorValues
from labcal.core.setting import OFF
from labcal.core.trace import RECEIVED, SENT, trace, traced_failure

__all__ = ["adopt"]

Remake = Callable[[float], object]
_NEEDS = {"array": ("elements", "codes", "apply"), "meter": ("read_watts",)}


@overload
def adopt(thing: object, role: Literal["array"], remake: Remake | None = None) -> ArrayInstrument: ...
@overload
def adopt(thing: object, role: Literal["meter"], remake: Remake | None = None) -> MeterInstrument: ...
def adopt(thing: object, role: str, remake: Remake | None = None) -> ArrayInstrument | MeterInstrument:
    """Use what `thing` has of `start`, `tune`, `confirm`, `make_safe` and `close`, and fill in the rest.

    A plug-in comes with `remake`, which makes another for a new frequency. Without it the object is its caller's,
    who has connected it and will close it, so its own `start` and `close` are left alone.
    """
    if missing := [need for need in _NEEDS[role] if not hasattr(thing, need)]:
        swapped = all(hasattr(thing, need) for need in _NEEDS["meter" if role == "array" else "array"])
        cure = "Give the array first, and then the meter" if swapped else "Add it"
        raise InputError(f"the {role}, a {type(thing).__name__}, has no {missing[0]}. {cure}.")
    method = getattr(thing, action := _NEEDS[role][-1])
    require(callable(method), f"the {role}'s {action}", method, "a method")
    if isinstance(thing, type) and inspect.isfunction(method) and "self" in inspect.signature(method).parameters:
        raise InputError(f"the {role} is the class {thing.__name__}. Give an object of it, as in {thing.__name__}().")
    return (_AdoptedArray if role == "array" else _AdoptedMeter)(thing, remake)


class _Adopted:
    def __init__(self, thing: Any, remake: Remake | None) -> None:
        self._thing, self._remake, self._ours = thing, remake, remake is not None
        self._connected, self._start_due = not self._ours, self._ours
        self._identity: Identity = {}
        self._who = f"plug-in {type(thing).__name__}"

    def _has(self, name: str) -> bool:
        return callable(getattr(self._thing, name, None))

    def _call(self, name: str, *arguments: object) -> Any:
        """If it has that method. labcal cannot see a plug-in's own exchanges, so its calls are traced instead."""
        if not self._has(name):
            return None
        trace(self._who, SENT, (name, *arguments))
        with traced_failure(self._who):
            answer = getattr(self._thing, name)(*arguments)
        if answer is not None:
            trace(self._who, RECEIVED, answer)
        return answer

    def start(self) -> Identity:
        if self._start_due:
            answer = self._call("start")
            facts = getattr(self._thing, "identity", answer if isinstance(answer, Mapping) else {})
            self._identity = {key: str(value) for key, value in facts.items()}
            self._connected, self._start_due = True, False
        return self._identity

    def tune(self, frequency_hz: float) -> None:
        """A plug-in that cannot tune knows only the frequency that it was made for, so it has to be made again."""
        if self._has("tune"):
            self.start()
            self._call("tune", frequency_hz)
        elif self._remake:
            if not self._start_due:
                self.make_safe()
            self.close()
            self._thing = self._remake(frequency_hz)

    def confirm(self) -> None:
        self._call("confirm")

    def make_safe(self) -> None:
        """Its own may power it down, so it is started again before its next use."""
        if self._connected and self._has("make_safe"):
            self._start_due = self._ours
            self._call("make_safe")

    def close(self) -> None:
        if self._ours:
            connected, self._connected, self._start_due = self._connected, False, True
            with nullcontext() if connected else suppress(Exception):  # its failure to start has been told
                self._call("close")


def _takes_gains(apply: Callable[..., object]) -> bool:
    try:
        inspect.signature(apply).bind(OFF, {})
    except TypeError:
        return False
    except ValueError:  # a compiled function may have no signature to read
        return True
    return True


class _AdoptedArray(_Adopted):
    def __init__(self, thing: Any, remake: Remake | None) -> None:
        super().__init__(thing, remake)
        for name in ("elements", "codes"):
            require(
                is_whole(getattr(thing, name)), f"the array's {name}", getattr(thing, name), "a whole number, as an int"
            )
        self.elements: int = thing.elements
        self.codes: int = thing.codes
        self.phase_sense: int = getattr(thing, "phase_sense", 1)
        self.can_switch_off: bool = getattr(thing, "can_switch_off", True)
        stated = getattr(thing, "gain_codes", 1)
        self.gain_codes = int(stated) if is_whole(stated) and stated > 1 and _takes_gains(thing.apply) else 1
        """1 too if the array means something else by that name, so that it can still be calibrated at full gain."""

    def energise(self) -> None:
        """Its amplifiers are its own business."""

    def apply(self, setting: Mapping[int, int], gains: Mapping[int, int] | None = None) -> None:
        """An array with no gain control takes the setting alone."""
        if gains:
            self._call("apply", setting, gains)
        else:
            self._call("apply", setting)

    def sensors(self) -> list[SensorValues]:
        return [SensorValues(name, tuple(values)) for name, values in (self._call("sensors") or {}).items()]

    def make_safe(self) -> None:
        """Its own `make_safe` comes last, since that may leave it unable to take a setting."""
        try:
            self._call("apply", OFF)
        except Exception as error:
            if not self._connected:
                raise UnreachedError(explain(error)) from None
            raise
        finally:
            super().make_safe()


class _AdoptedMeter(_Adopted):
    def __init__(self, thing: Any, remake: Remake | None) -> None:
        super().__init__(thing, remake)
        self._zeroed = False

    def tune(self, frequency_hz: float) -> None:
        super().tune(frequency_hz)
        if self._zeroed and not self._has("tune"):  # the zero went with the old one
            self.start()
            self.zero()

    def zero(self) -> None:
        if not self._has("zero"):
            raise InputError("meter.zero: this plug-in has no zero(). Remove the key.")
        self._call("zero")
        self._zeroed = True

    def read_watts(self) -> float:
        answer = self._call("read_watts")
        with suppress(TypeError, ValueError):
            if not isinstance(answer, bool | complex):
                return float(answer)
        cure = "Return one number, in watts; from dBm, that is 10 ** (dbm / 10) / 1000."
        raise InputError(f"the meter's read_watts() returned {answer!r:.60}, of type {type(answer).__name__}. {cure}")
