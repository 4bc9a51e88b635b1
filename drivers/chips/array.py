"""An array of register-mapped chips, driven by their profile."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from labcal.core.errors import BenchError, InputError, TransientError
from labcal.core.profile import Step
from labcal.drivers.buses.bus import Bus, Operation, Wait
from labcal.drivers.chips.chip import Shadow
from labcal.drivers.chips.controls import Change, Controls
from labcal.drivers.chips.layout import ArrayLayout

__all__ = ["RegisterArray"]


class RegisterArray:
    """After any fault the shadow registers count as lost, and the next use sets the chips up again."""

    def __init__(self, layout: ArrayLayout, bus: Bus) -> None:
        self.layout, self._bus, self._profile = layout, bus, layout.profile
        self.elements, self.codes, self.phase_sense = layout.elements, layout.codes, layout.phase_sense
        self.can_switch_off = layout.can_switch_off
        self._controls = Controls(layout)
        self._chips = [Shadow(layout, chip) for chip in layout.chips]
        self._setting: dict[int, int] = {}
        self._sound = self._touched = False
        self._reset_due = layout.config.reset
        self._wakes_off = self.can_switch_off and all(
            isinstance(target.where, int) and self._profile.special(target.where).reset & mask == bits
            for channel in range(self._profile.channels)
            for target, mask, bits in self._controls.changes(channel, None)
        )

    @property
    def identity(self) -> dict[str, str]:
        return {"profile": self._profile.name, "direction": self.layout.direction, **self._bus.identity}

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        sound, self._sound = self._sound, False
        if not sound:
            self._bus.connect()
            self._touched = True
            self._test_presence()
            self._set_up(first=True)
        yield
        self._sound = True

    def start(self) -> None:
        """Connect, prove that every chip answers, and set all up with every element off."""
        with self._in_step():
            pass

    def _test_presence(self) -> None:
        for chip in self._chips:
            chip.forget()
        if self._reset_due and self._profile.reset:  # once: by a later recovery the drain rail may be up
            self._reset_due = False
            self._sequence(self._profile.reset.steps)
            for chip in self._chips:
                chip.forget()
        self._sequence(self._profile.presence)
        if (scratchpad := self._profile.scratchpad) is None:
            return
        for flip in (0xFF, 0x00):  # the second pattern stays, as proof that the chip has kept its registers
            marks = {index: _mark(index) ^ flip for index in range(len(self._chips))}
            steps = ((self._chips[i], Step(write=scratchpad, value=mark)) for i, mark in marks.items())
            self._bus.run([operation for chip, step in steps for operation in chip.perform(step)])
            for index, got in zip(marks, self._read(list(marks), scratchpad), strict=True):
                if got != marks[index]:
                    raise TransientError(self._absence(self._chips[index], marks[index], got))

    def _absence(self, chip: Shadow, wrote: int, got: int) -> str:
        logic = f", and the level shifter ({self._profile.spi.logic} logic)" if self._profile.spi.logic else ""
        cure = "Check the clock rate, the SPI mode, and that no two chips share an address"
        if got in (0, 2**self._profile.data_bits - 1):
            cure = f"Nothing drives MISO: check its power, wiring, address straps{logic}"
        return f"{chip} does not answer: its scratchpad read {got:#04x} after {wrote:#04x} was written. {cure}."

    def _set_up(self, *, first: bool) -> None:
        path, channels = self.layout.path, range(self._profile.channels)
        self._sequence(self._profile.init + path.init, waits=first)
        rest = [change for n in channels for code in (0, None) for change in self._controls.changes(n, code)]
        self._bus.run([operation for chip in self._chips for operation in chip.update(rest, force=True)])
        self._sequence(path.latch + path.start, waits=first)
        self._setting = {}
        for index, chip in enumerate(self._chips if first and "read" in self._profile.frames else []):
            for address, value in chip.written():
                mask = self._profile.special(address).verify_mask
                if mask and (self._read([index], address)[0] ^ value) & mask:
                    raise TransientError(f"{chip}: register {address:#x} did not keep {value:#x}. Check the wiring.")

    def _sequence(self, steps: Sequence[Step], *, waits: bool = True) -> None:
        """Each step on all chips before the next; a frame that several chips would share goes once."""
        queued: list[Operation] = []
        for step in steps:
            if step.expect is None and step.poll is None:
                each = dict.fromkeys(tuple(chip.perform(step)) for chip in self._chips)
                queued += [op for ops in each for op in ops if waits or not isinstance(op, Wait)]
                continue
            self._bus.run(queued)
            queued = []
            for index, chip in enumerate(self._chips):
                if chip.applies(step):
                    self._await(index, step)
        self._bus.run(queued)

    def _await(self, index: int, step: Step) -> None:
        address = step.poll if step.poll is not None else step.expect or 0
        deadline = time.monotonic() + (0 if step.poll is None else step.timeout)
        wanted, mask = self.layout.value(step), -1 if step.mask is None else step.mask
        while ((got := self._read([index], address)[0]) ^ wanted) & mask:
            if time.monotonic() >= deadline:
                raise TransientError(
                    f"{self._chips[index]}: register {address:#x} reads {got:#x}, not {wanted:#x}. "
                    "Check its power and wiring, and that the profile is this chip's."
                )
            time.sleep(1e-3)

    def _read(self, indices: Sequence[int], address: int) -> list[int]:
        replies = self._bus.run([operation for i in indices for operation in self._chips[i].read(address)])
        late = int(self._profile.spi.read_late)
        return [self._chips[i].decode(address, r) for i, r in zip(indices, replies[late :: 1 + late], strict=True)]

    def apply(self, setting: Mapping[int, int]) -> None:
        """Switch on the named elements at their codes, and all others off."""
        for element, code in setting.items():
            if not (0 <= element < self.elements and 0 <= code < self.codes):
                raise InputError(f"Ant{element}Ph{code} is outside this {self.elements} x {self.codes} array")
        with self._in_step():
            if self._profile.scratchpad is None:  # a loss of power could not be seen, so assume one
                for chip in self._chips:
                    chip.forget()
                self._set_up(first=False)
            changes: dict[int, list[Change]] = {}
            for element, wanted in (dict.fromkeys(self._setting) | dict(setting)).items():
                place = self.layout.places[element]
                changes.setdefault(place.chip, []).extend(self._controls.changes(place.channel, wanted))
            operations: list[Operation] = []
            for index, listed in changes.items():
                operations += self._chips[index].update(listed)
                operations += self._chips[index].latch()
            self._bus.run(operations)
            self._setting = dict(setting)

    def confirm(self) -> None:
        """After a reading: raise TransientError unless the chips that shaped it have kept their registers."""
        if (scratchpad := self._profile.scratchpad) is None:
            return
        involved = {self.layout.places[element].chip for element in self._setting}
        indices = sorted(involved if self._wakes_off else range(len(self._chips)))
        with self._in_step():
            for index, got in zip(indices, self._read(indices, scratchpad), strict=True):
                if got != _mark(index):
                    raise TransientError(f"{self._chips[index]} has lost its registers. Check its supply.")

    def sensors(self) -> dict[str, list[float]]:
        """Each of the profile's sensors, on each chip."""
        values = {}
        with self._in_step():
            for name, sensor in self._profile.sensors.items():
                self._sequence(sensor.before)
                counts = self._read(range(len(self._chips)), sensor.address)
                values[name] = [count * sensor.scale + sensor.offset for count in counts]
                self._sequence(sensor.after)
        return values

    def stop(self) -> None:
        """Run the safe stop on every chip, over a restored link if need be. The next use starts afresh."""
        if self._touched:
            self._stop()
        self._touched, self._reset_due = False, self.layout.config.reset

    def close(self) -> None:
        try:
            self.stop()
        finally:
            self._sound = False
            self._bus.close()

    def _stop(self) -> None:
        off = [change for n in range(self._profile.channels) for change in self._controls.changes(n, None)]
        for tries_left in (2, 1, 0):
            try:
                if not self._sound:
                    self._bus.connect()
                    for chip in self._chips:
                        chip.forget()
                self._sound = False
                self._bus.run([operation for chip in self._chips for operation in chip.update(off)])
                self._sequence(self.layout.path.latch + self.layout.path.stop)
                return
            except TransientError as error:
                if not tries_left:
                    raise BenchError(f"THE ARRAY MAY STILL BE ON; cut its power. {error}") from None


def _mark(index: int) -> int:
    """A pattern for each chip that is never all zeros or all ones."""
    return 1 + (0x59 + 37 * index) % 253
