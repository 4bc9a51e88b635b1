"""An array of register-mapped chips, driven by their profile."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from labcal.core.errors import BenchError, InputError, LabcalError, TransientError, UnreachedError
from labcal.core.instrument import Identity, SensorValues
from labcal.drivers.buses.bus import Bus, Operation, Wait
from labcal.drivers.chips.chip import Shadow
from labcal.drivers.chips.controls import Change, Controls
from labcal.drivers.chips.layout import ArrayLayout
from labcal.drivers.chips.readback import Readback
from labcal.files.gain_codes import check_gains
from labcal.files.profile import ChipStep, Sensor

__all__ = ["RegisterArray"]

ByElement = list[tuple[int, tuple[Change, ...]]]

_PLAIN_MARK, _DRAIN_MARK = 0x5A, 0x18
"""What the first chip's scratchpad is left holding. The second says that a drain rail may have been raised."""


class RegisterArray:
    """After any fault the shadow registers count as lost, and the next use sets the chips up again.

    A unit lasts from `start` to `make_safe`. It is reset at most once, before its drain rail can be up.
    """

    def __init__(self, layout: ArrayLayout, bus: Bus) -> None:
        self._layout, self._bus, self._profile = layout, bus, layout.profile
        self.elements, self.codes, self.phase_sense = layout.elements, layout.codes, layout.phase_sense
        self.can_switch_off, self.gain_codes = layout.can_switch_off, layout.gain_codes
        self._controls = Controls(layout)
        self._chips = [Shadow(layout, chip) for chip in layout.chips]
        self._readback = Readback(layout, bus, self._chips, self._controls.unowned)
        self._read = self._readback.read
        self._setting: dict[int, int] = {}
        self._sound = self._reached = self._unit_begun = False
        self._reset_due, self._awaits_drain = layout.config.reset, layout.needs_drain
        self._first_mark = _DRAIN_MARK if layout.needs_drain else _PLAIN_MARK
        self._wakes_off = self.can_switch_off and all(
            isinstance(target.where, int) and self._profile.special(target.where).reset & mask == bits
            for channel in range(self._profile.channels)
            for target, mask, bits in self._controls.switch(channel, on=False)
        )

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        sound, self._sound = self._sound, False
        if not sound:
            self._connect()
            if self._unit_begun:  # the fault may have been a loss of power, which leaves any gates at 0 V
                self._sequence(self._profile.stop)
            self._reset_once()
            self._test_presence()
            self._readback.insist(same_unit=self._unit_begun)
            if self._unit_begun:
                self._require_running()
            self._set_up(first=True)
            self._unit_begun = True
        yield
        self._sound = True

    def _connect(self) -> None:
        self._bus.connect()
        self._reached = True
        self._readback.make_do()
        self._forget()

    def _forget(self) -> None:
        for chip in self._chips:
            chip.forget()

    def start(self) -> Identity:
        """Connect, prove that every chip answers, and set all up with every element off."""
        with self._in_step():
            facts = {"profile": self._profile.name, "direction": self._layout.direction, **self._bus.identity}
            return facts | {"wiring": self._layout.fingerprint}

    def _reset_once(self) -> None:
        if not (self._reset_due and self._profile.reset):
            return
        # Chips that hold the marks of a run under a drain rail have been reset since they were powered. That run may
        # have left the rail up, if it was killed or if the operator forgot.
        chips = range(len(self._chips))
        seen_before = self._layout.drain_is_off and len(self._unmarked(chips, _DRAIN_MARK)) < len(chips)
        self._reset_due = False
        self._first_mark = _DRAIN_MARK if seen_before or self._layout.needs_drain else _PLAIN_MARK
        if not seen_before:
            self._sequence(self._profile.reset.steps)
            self._forget()

    def _unmarked(self, indices: Sequence[int], first_mark: int) -> list[int]:
        """Those of these chips whose scratchpad does not hold the mark that the presence test left."""
        if (scratchpad := self._profile.scratchpad) is None:
            return list(indices)
        return [
            i for i, got in zip(indices, self._read(indices, scratchpad), strict=True) if got != _mark(first_mark, i)
        ]

    def _test_presence(self) -> None:
        self._sequence(self._profile.presence)
        if (scratchpad := self._profile.scratchpad) is None:
            return
        for flip in (0xFF, 0x00):  # the second pattern stays, as proof that the chip has kept its registers
            marks = {index: _mark(self._first_mark, index) ^ flip for index in range(len(self._chips))}
            steps = ((self._chips[i], ChipStep(write=scratchpad, value=mark)) for i, mark in marks.items())
            self._bus.run([operation for chip, step in steps for operation in chip.perform(step)])
            for index, got in zip(marks, self._read(list(marks), scratchpad), strict=True):
                if got != marks[index]:
                    raise TransientError(self._absence(self._chips[index], marks[index], got))

    def _require_running(self) -> None:
        if not self._awaits_drain:
            self._sequence(self._layout.path.running)

    def _absence(self, chip: Shadow, wrote: int, got: int) -> str:
        logic = f", and the level shifter ({self._profile.spi.logic} logic)" if self._profile.spi.logic else ""
        cure = "Check the clock rate, the SPI mode, and that no two chips share an address"
        if got in (0, 2**self._profile.data_bits - 1):
            cure = f"Nothing drives MISO: check its power, wiring, address straps{logic}"
        return f"{chip} does not answer: its scratchpad read {got:#04x} after {wrote:#04x} was written. {cure}."

    def _set_up(self, *, first: bool) -> None:
        path = self._layout.path
        self._sequence(self._profile.init + path.init, waits=first)
        self._park_all()
        self._sequence(self._profile.check_safe if self._awaits_drain else path.start, waits=first)
        for index, chip in enumerate(self._chips if first and "read" in self._profile.frames else []):
            for address, value in chip.written():
                mask = self._profile.special(address).verify_mask
                if mask and (self._read([index], address)[0] ^ value) & mask:
                    raise TransientError(f"{chip}: register {address:#x} did not keep {value:#x}. Check the wiring.")

    def _park_all(self) -> None:
        controls, channels = self._controls, range(self._profile.channels)
        full_gain = [change for n in channels for change in controls.gain(n, controls.full_gain)]
        self._force([change for n in channels for change in controls.parked(n)], unless_held=full_gain)
        self._setting = {}

    def _force(self, changes: Sequence[Change], unless_held: Sequence[Change] = ()) -> None:
        """On every chip, whatever it is thought to hold. `unless_held` are left out where `init` has written them."""
        by_chip = {chip: [*changes, *(each for each in unless_held if not chip.holds(each))] for chip in self._chips}
        for chip, listed in by_chip.items():
            self._readback.learn(chip, listed)
        self._bus.run([operation for chip, listed in by_chip.items() for operation in chip.update(listed, force=True)])
        self._sequence(self._layout.path.latch)

    def energise(self) -> None:
        with self._in_step():
            if self._awaits_drain:
                self._awaits_drain = False
                self._sequence(self._layout.path.start)

    def tune(self, frequency_hz: float) -> None:
        """Only a chip with a phase table for each band has anything to do."""
        layout = self._layout.retuned(frequency_hz)
        if layout.full_table != self._layout.full_table:
            self._layout, self._controls = layout, Controls(layout)
            if self._sound:
                with self._in_step():
                    self._park_all()

    def _sequence(self, steps: Sequence[ChipStep], *, waits: bool = True) -> None:
        """Each step on all chips before the next; a frame that several chips would share goes once."""
        queued: list[Operation] = []
        for step in steps:
            if step.reads or any(chip.unknown(chip.masked(step)) for chip in self._chips):
                self._bus.run(queued)
                queued = []
                for chip in self._chips:
                    self._readback.learn(chip, chip.masked(step))
            if step.reads:
                self._readback.expect(step)
            else:
                each = dict.fromkeys(tuple(chip.perform(step)) for chip in self._chips)
                queued += [op for ops in each for op in ops if waits or not isinstance(op, Wait)]
        self._bus.run(queued)

    def apply(self, setting: Mapping[int, int], gains: Mapping[int, int] | None = None) -> None:
        """First, on all chips, elements that leave are parked and the rest get their codes. Then the rest go on.

        So no more are ever on than before or after, and none comes on at a code or a gain that was not asked for.
        """
        for element, code in setting.items():
            if not (0 <= element < self.elements and 0 <= code < self.codes):
                raise InputError(f"Ant{element}Ph{code} is outside this {self.elements} x {self.codes} array")
        if gains:
            check_gains(gains, self.elements, self.gain_codes)
            self._layout.require_gain_codes()
        wanted = {n: (gains or {}).get(n, self._controls.full_gain) for n in setting}
        with self._in_step():
            if self._profile.scratchpad is None and not self._layout.path.running:
                # A loss of power could not be seen, so assume one.
                self._forget()
                self._set_up(first=False)
            controls, places = self._controls, self._layout.places
            leaving = [(n, controls.parked(places[n].channel)) for n in self._setting if n not in setting]
            stages = {n: controls.turning_on(places[n].channel, code, wanted[n]) for n, code in setting.items()}
            turning = [(n, while_off) for n, (while_off, _) in stages.items()]
            # Gains come last, so that a register which channels share cannot turn up one that has yet to go off.
            levelling = self._at_gains(dict.fromkeys(self._setting, controls.full_gain) | wanted)
            arriving = [(n, coming_on) for n, (_, coming_on) in stages.items()]
            self._bus.run(self._writes(leaving + turning + levelling) + self._writes(arriving))
            if self._profile.spi.shifts_unselected and self._layout.selects > 1 + self._layout.chips[0].cs:
                # Frames for a part on another chip select have run through these chips too.
                parked = [(n, controls.parked_phase(p.channel)) for n, p in enumerate(places) if n not in setting]
                phases = [(n, controls.phase(places[n].channel, code, wanted[n])) for n, code in setting.items()]
                levelling = self._at_gains(dict.fromkeys(range(self.elements), controls.full_gain) | wanted)
                self._bus.run(self._writes(parked + phases + self._on_own_select(levelling), force=True))
            self._setting = dict(setting)

    def _at_gains(self, gains: Mapping[int, int]) -> ByElement:
        return [(n, self._controls.gain(self._layout.places[n].channel, gain)) for n, gain in gains.items()]

    def _on_own_select(self, by_element: ByElement) -> ByElement:
        """Less the changes to a part on another chip select, whose frames would run through these chips once more."""

        def is_own(change: Change) -> bool:
            return isinstance(where := change.target.where, int) and not self._profile.special(where).cs_offset

        return [(n, tuple(filter(is_own, changes))) for n, changes in by_element]

    def _writes(self, by_element: ByElement, *, force: bool = False) -> list[Operation]:
        """Chip by chip, each that changes followed by its latch."""
        by_chip: dict[Shadow, list[Change]] = {}
        for element, changes in by_element:
            by_chip.setdefault(self._chips[self._layout.places[element].chip], []).extend(changes)
        operations: list[Operation] = []
        for chip, listed in by_chip.items():
            if written := chip.update(listed, force=force):
                operations += written + chip.latch()
        return operations

    def confirm(self) -> None:
        """The chips that shaped the reading must have kept their registers."""
        if self._layout.path.running:
            with self._in_step():
                self._require_running()
        if self._profile.scratchpad is None:
            return
        involved = {self._layout.places[element].chip for element in self._setting}
        indices = sorted(involved if self._wakes_off else range(len(self._chips)))
        with self._in_step():
            if lost := self._unmarked(indices, self._first_mark):
                what = f"{self._chips[lost[0]]} has lost its registers"
                # Under the drain this ends the run, so the marks are read again to rule out a garbled reply.
                if self._layout.needs_drain and not self._awaits_drain and self._unmarked(lost, self._first_mark):
                    raise BenchError(
                        f"{what}, and so its gate bias, under the drain rail. Check it and its amplifiers."
                    )
                raise TransientError(f"{what}. Check its supply.")

    def sensors(self) -> list[SensorValues]:
        return [self._sense(name, sensor) for name, sensor in self._profile.sensors.items()]

    def _sense(self, name: str, sensor: Sensor) -> SensorValues:
        try:
            with self._in_step():
                try:
                    self._sequence(sensor.before)
                    counts = self._read(range(len(self._chips)), sensor.address)
                except TransientError:
                    self._connect()
                    self._sequence(sensor.after)
                    raise
                self._sequence(sensor.after)
        except BenchError as error:
            return SensorValues(name, fault=str(error))
        return SensorValues(name, tuple(map(sensor.value, counts)), sensor.relative)

    def make_safe(self) -> None:
        """Every element off and the profile's stop, even if the chips were never set up; then the proof of it."""
        sound, self._sound, self._unit_begun = self._sound, False, False
        self._reset_due, self._awaits_drain = self._layout.config.reset, self._layout.needs_drain
        try:
            if not sound:
                self._connect()
        except LabcalError as error:
            if self._reached:
                raise
            raise UnreachedError(str(error)) from None
        self._readback.make_do()
        self._force([each for n in range(self._profile.channels) for each in self._controls.switch(n, on=False)])
        self._sequence(self._profile.stop + self._layout.path.stop + self._profile.check_safe)

    def close(self) -> None:
        self._sound = False
        self._bus.close()


def _mark(first: int, index: int) -> int:
    """A pattern for each chip that is never all zeros or all ones."""
    return 1 + (first - 1 + 37 * index) % 253
