"""What each channel's registers and pins must hold when it is off, and when it is on at each code and gain code."""

from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple, TypeVar

from labcal.core.errors import InputError
from labcal.core.size import MAX_GAIN_CODES
from labcal.drivers.chips.layout import ArrayLayout
from labcal.files.sides import BIT_FRAMES, ChipStep

__all__ = ["Change", "Controls", "Target", "written_bits"]

T = TypeVar("T")


class Target(NamedTuple):
    """A register, as reached after some selector writes; or a named pin."""

    where: int | str
    selects: tuple[tuple[int, int], ...] = ()


class Change(NamedTuple):
    target: Target
    mask: int
    bits: int

    @property
    def field(self) -> tuple[Target, int]:
        return self.target, self.mask


def written_bits(step: ChipStep, value: int) -> int:
    """The mask of those that a write step may alter."""
    if step.frame in BIT_FRAMES:
        return value
    return -1 if step.mask is None else step.mask


def _for_channel(value: T | tuple[T, ...], channel: int) -> T:
    return value[channel] if isinstance(value, tuple) else value


class Controls:
    """Building one checks that every code fits its fields, and that no two codes write the same.

    A field may be both a gain control and the switch, as an attenuator is whose last code stands for off. To write a
    gain there is to switch the channel on, so such a field is part of `switch`, and not of `gain`. Likewise a
    field of the phase may have a value for off.
    """

    def __init__(self, layout: ArrayLayout) -> None:
        self._layout, self._named = layout, layout.path.all_controls
        self._of_gain = [name for name in self._named if name.startswith("gain.")]
        self._of_phase = [name for name, each in self._named.items() if each.source and name not in self._of_gain]
        self._of_switch = [name for name, each in self._named.items() if not each.source]
        self._with_off = [name for name in self._of_phase if self._named[name].off is not None]
        self._scaled = [f"controls.{name}" for name in layout.path.gain.scales] if layout.path.gain else []
        self._special = cache(layout.profile.special)
        self.phase, self.gain, self.switch = cache(self._phase), cache(self._gain), cache(self._switch)
        self.parked, self._all_gain = cache(self._parked), cache(self._gain_fields)
        self.turning_on = cache(self._turning_on)
        self.full_gain = layout.gain_codes - 1
        for channel in range(layout.profile.channels):
            self._require_apart(channel)
        self._require_own_gain_fields()
        self._require_distinct("codes", {code: self.phase(0, code) for code in range(layout.codes)})
        usable = range(layout.gain_codes) if layout.gain_codes <= MAX_GAIN_CODES else ()
        self._require_distinct(
            "gain codes", {gain: self._all_gain(0, gain) + self.phase(0, 0, gain) for gain in usable}
        )
        if dark := [gain for gain in usable[1:] if self._is_off(self.switch(0, on=True, gain=gain))]:
            raise self._error(f"gain code {dark[0]} writes what off does, which only the weakest may; check off")
        offs = set(self.switch(0, on=False)[len(self._of_switch) :])
        if dark := [
            code for code in range(layout.codes) if offs and not self._of_switch and offs <= {*self.phase(0, code)}
        ]:
            raise self._error(f"code {dark[0]} writes what off does; check off")

    def _error(self, problem: str) -> InputError:
        return InputError(f"profile {self._layout.profile.name}: {problem}.")

    def _phase(self, channel: int, code: int, gain: int | None = None) -> tuple[Change, ...]:
        """`gain` matters only where it scales the I/Q vector. None is full gain."""
        row = scaled = self._layout.full_table[code * self._layout.step]
        if gain is not None and self._scaled and (scaling := self._layout.path.gain):
            scaled = {
                column: scaling.scaled(value, self._layout.gain_rows[gain]["code"]) for column, value in row.items()
            }
        return tuple(
            self._following(name, self._of_phase, channel, scaled if name in self._scaled else row)
            for name in self._of_phase
        )

    def _gain_fields(self, channel: int, gain: int) -> tuple[Change, ...]:
        row = self._layout.gain_rows[gain]
        return tuple(self._following(name, self._of_gain, channel, row) for name in self._of_gain)

    def _gain(self, channel: int, gain: int) -> tuple[Change, ...]:
        switches = {change.field for change in self.switch(channel, on=False)}
        return tuple(change for change in self._all_gain(channel, gain) if change.field not in switches)

    def _switch(self, channel: int, *, on: bool, gain: int | None = None) -> tuple[Change, ...]:
        names = self._of_switch if on else self._of_switch + self._with_off
        values = {name: self._named[name].on if on else self._named[name].off for name in names}
        changes = [self._change(name, self._sharing_off(name), channel, value or 0) for name, value in values.items()]
        gains = {change.field: change for change in self._all_gain(channel, gain)} if on and gain is not None else {}
        return tuple(gains.get(change.field, change) for change in changes)

    def named_switches(self, names: tuple[str, ...], channel: int, *, on: bool) -> list[Change]:
        """Some of `switch`, by their names among the side's controls."""
        by_key = dict(zip(self._of_switch, self.switch(channel, on=on), strict=False))
        return [by_key[f"controls.{name}"] for name in names]

    def _sharing_off(self, name: str) -> list[str]:
        """A value for off is split over controls as their source is."""
        source = self._named[name].source
        return [each for each in self._of_phase if self._named[each].source == source] or [name]

    def _turning_on(self, channel: int, code: int, gain: int) -> tuple[tuple[Change, ...], tuple[Change, ...]]:
        """What can be written while the channel stays off, and then what brings it on. `gain` gives the rest."""
        phase, switches = self.phase(channel, code, gain), self.switch(channel, on=True, gain=gain)
        gain_fields = {change.field for change in self._all_gain(channel, gain)}
        if enables := tuple(change for change in switches if change.field not in gain_fields):
            return phase + tuple(change for change in switches if change not in enables), enables
        return self._without_off(phase), tuple(c for c in phase if c not in self._without_off(phase)) + switches

    def _without_off(self, phase: tuple[Change, ...]) -> tuple[Change, ...]:
        return tuple(change for name, change in zip(self._of_phase, phase, strict=True) if name not in self._with_off)

    def _parked(self, channel: int) -> tuple[Change, ...]:
        """Off, at code 0. An element that is off still leaks, and only a leak that never changes can be removed.

        For the same reason it is left at full gain, which `gain` gives.
        """
        return self.switch(channel, on=False) + self._without_off(self.phase(channel, 0))

    def parked_phase(self, channel: int) -> tuple[Change, ...]:
        return self.parked(channel)[len(self._of_switch) :]

    @cached_property
    def unowned(self) -> dict[Target, int]:
        """For each register of a control, the bits that are kept: no control sets them, nor any step of the start."""
        layout, profile = self._layout, self._layout.profile
        bits: dict[Target, int] = {}
        for n in range(profile.channels):
            for target, mask, _ in self.parked(n) + self.gain(n, self.full_gain):
                if isinstance(target.where, int):
                    bits[target] = bits.get(target, profile.kept_bits(target.where)) & ~mask
        for step in filter(layout.applies, profile.init + layout.path.init + layout.path.start):
            for target in bits.keys() & map(Target, step.addresses if step.write is not None else ()):
                bits[target] &= ~written_bits(step, layout.value(step))
        return {target: mask for target, mask in bits.items() if mask}

    def _is_off(self, switches: tuple[Change, ...]) -> bool:
        return bool(switches) and switches == self.switch(0, on=False)[: len(switches)]

    def _require_distinct(self, what: str, changes_by_code: dict[int, tuple[Change, ...]]) -> None:
        seen: dict[tuple[Change, ...], int] = {}
        for code, changes in changes_by_code.items():
            if (twin := seen.setdefault(changes, code)) != code:
                raise self._error(f"{what} {twin} and {code} write the same bits; check the table, bits and shift")

    def _require_apart(self, channel: int) -> None:
        self.parked(channel)
        switches = dict(zip(self._of_switch, self.switch(channel, on=True), strict=True))
        changes = dict(zip(self._of_phase, self.phase(channel, 0), strict=True)) | switches
        changes |= zip(self._of_gain, self._all_gain(channel, self.full_gain), strict=True)
        for earlier, name in combinations(self._named, 2):
            other, change = changes[earlier], changes[name]
            if earlier in switches and name in self._of_gain and other.field == change.field:
                if other.bits != change.bits:
                    raise self._error(
                        f"{earlier} is the same field as {name}, so its on must be what the strongest gain code "
                        "writes there; check on, and gain.sense"
                    )
            elif other.target == change.target and other.mask & change.mask:
                raise self._error(f"{name} overlaps another control, {earlier}; check bit and bits")

    def _require_own_gain_fields(self) -> None:
        for at, name in enumerate(self._of_gain):
            fields = [self._all_gain(n, self.full_gain)[at] for n in range(self._layout.profile.channels)]
            if any(a.target == b.target and a.mask & b.mask for a, b in combinations(fields, 2)):
                raise self._error(f"channels share the field of {name}; give it a stride, or a bit for each channel")

    def _following(self, name: str, group: list[str], channel: int, row: dict[str, int]) -> Change:
        """For a control that takes its value from a row of its group's table."""
        source = self._named[name].source or ""
        if source.lower() not in row:
            raise self._error(f"{name}.source must be one of {', '.join(row)}")
        siblings = [each for each in group if self._named[each].source == source]
        return self._change(name, siblings, channel, row[source.lower()])

    def _change(self, name: str, siblings: list[str], channel: int, value: int) -> Change:
        """`siblings` are the controls that hold the value between them."""
        control = self._named[name]
        if value >> max(self._named[each].shift + self._named[each].bits for each in siblings):
            raise self._error(f"{value:#x} does not fit {name}; widen its bits")
        ones = (1 << control.bits) - 1
        value = value >> control.shift & ones
        if control.allowed and not control.allowed[0] <= value <= control.allowed[1]:
            raise self._error(f"{name} would be {value:#x}, outside its allowed range; correct the table")
        value ^= ones if control.invert else 0
        if control.pin is not None:
            return Change(Target(_for_channel(control.pin, channel)), 1, value)
        address = _for_channel(control.address or 0, channel) + channel * control.stride
        if address < 0:
            raise self._error(f"{name} of channel {channel} would lie below address 0; check its stride")
        register, bit = self._special(address), _for_channel(control.bit, channel)
        if register.protected or register.limit or bit + control.bits > (register.data_bits or 0):
            raise self._error(f"{name} lies outside register {address:#x}, or that is guarded; correct it")
        selects = tuple((select.write, _for_channel(select.value, channel)) for select in control.select)
        return Change(Target(address, selects), ones << bit, value << bit)
