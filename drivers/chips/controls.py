"""What each channel's registers and pins must hold when it is off, and when it is on at each code."""

from functools import cache
from typing import NamedTuple, TypeVar

from labcal.core.errors import InputError
from labcal.drivers.chips.layout import ArrayLayout
from labcal.files.profile import Control

__all__ = ["Change", "Controls", "Target"]

T = TypeVar("T")


class Target(NamedTuple):
    """A register, as reached after some selector writes; or a named pin."""

    where: int | str
    selects: tuple[tuple[int, int], ...] = ()


class Change(NamedTuple):
    target: Target
    mask: int
    bits: int


def _for_channel(value: T | tuple[T, ...], channel: int) -> T:
    return value[channel] if isinstance(value, tuple) else value


class Controls:
    """Building one checks that every code fits its fields, and that no two codes write the same."""

    def __init__(self, layout: ArrayLayout) -> None:
        self._layout = layout
        self.phase, self.switch, self.parked = cache(self._phase), cache(self._switch), cache(self._parked)
        for channel in range(layout.profile.channels):
            self._require_apart(channel)
        seen: dict[tuple[Change, ...], int] = {}
        for code in range(layout.codes):
            if (twin := seen.setdefault(self.phase(0, code), code)) != code:
                raise self._error(f"codes {twin} and {code} write the same bits; check the table, bits and shift")

    def _error(self, problem: str) -> InputError:
        return InputError(f"profile {self._layout.profile.name}: {problem}.")

    def _phase(self, channel: int, code: int) -> tuple[Change, ...]:
        controls = self._layout.path.controls.items()
        return tuple(self._change(name, control, channel, code) for name, control in controls if control.source)

    def _switch(self, channel: int, *, on: bool) -> tuple[Change, ...]:
        controls, code = self._layout.path.controls.items(), 0 if on else None
        return tuple(self._change(name, control, channel, code) for name, control in controls if not control.source)

    def _parked(self, channel: int) -> tuple[Change, ...]:
        """Off, at code 0. An element that is off still leaks, and only a leak that never changes can be removed."""
        return self.switch(channel, on=False) + self.phase(channel, 0)

    def _require_apart(self, channel: int) -> None:
        self.parked(channel)
        changes: list[Change] = []
        for name, control in self._layout.path.controls.items():
            change = self._change(name, control, channel, 0)
            if any(other.target == change.target and other.mask & change.mask for other in changes):
                raise self._error(f"controls.{name} overlaps another control; check bit and bits")
            changes.append(change)

    def _change(self, name: str, control: Control, channel: int, code: int | None) -> Change:
        """A code of None means off."""
        row = self._layout.full_table[(code or 0) * self._layout.step]
        source = (control.source or "").lower()
        if source and source not in row:
            raise self._error(f"controls.{name}.source must be one of {', '.join(row)}")
        value = row[source] if source else (control.off if code is None else control.on) or 0
        siblings = [c for c in self._layout.path.controls.values() if source and c.source == control.source]
        if value >> max(c.shift + c.bits for c in [control, *siblings]):
            raise self._error(f"{value:#x} does not fit controls.{name}; widen its bits")
        ones = (1 << control.bits) - 1
        value = value >> control.shift & ones
        if control.allowed and not control.allowed[0] <= value <= control.allowed[1]:
            raise self._error(f"controls.{name} would be {value:#x}, outside its allowed range; correct the table")
        value ^= ones if control.invert else 0
        if control.pin is not None:
            return Change(Target(_for_channel(control.pin, channel)), 1, value)
        address = _for_channel(control.address or 0, channel) + channel * control.stride
        register, bit = self._layout.profile.special(address), _for_channel(control.bit, channel)
        if register.protected or register.limit or bit + control.bits > (register.data_bits or 0):
            raise self._error(f"controls.{name} lies outside register {address:#x}, or that is guarded; correct it")
        selects = tuple((select.write, _for_channel(select.value, channel)) for select in control.select)
        return Change(Target(address, selects), ones << bit, value << bit)
