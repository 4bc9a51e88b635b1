"""One chip's shadow registers, and the bus operations that change or read them."""

from collections.abc import Callable, Iterable
from functools import cache

from labcal.core.errors import InputError
from labcal.drivers.buses.bus import Operation, Pin, Transfer, Wait
from labcal.drivers.chips import frames
from labcal.drivers.chips.controls import Change, Target
from labcal.drivers.chips.layout import ArrayLayout
from labcal.files.profile import Chip, ChipStep
from labcal.files.sides import BIT_FRAMES

__all__ = ["Shadow"]


class Shadow:
    """It does no I/O. Whoever can read asks what is `unknown` before a write, and tells it by `learn`."""

    def __init__(self, layout: ArrayLayout, chip: Chip) -> None:
        self.chip = chip
        self._layout, self._profile = layout, layout.profile
        self._known: dict[Target, int] = {}
        """What has been written since the last `forget`."""
        self._learnt: set[Target] = set()
        self._last_seen: dict[Target, int] = {}
        """What was last read or written. It outlasts `forget`, for a stop that cannot read."""
        self._built: dict[int | str, list[Operation]] = {}
        steps = layout.path.latch + layout.profile.before_read + layout.profile.after_read
        plain = layout.profile.paging is None and not any(each.select for each in layout.path.all_controls.values())
        self._stateless = plain and all(step.mask is None and step.frame is None for step in steps)
        self._kept_bits = cache(layout.profile.kept_bits)
        self._special = cache(layout.profile.special)
        self._frame = cache(self._encode)
        self._header = cache(self._read_header)

    def __str__(self) -> str:
        return f"{self._profile.name} at cs {self.chip.cs}, address {self.chip.address}"

    def forget(self) -> None:
        self._last_seen.update(self._known)
        self._known.clear()
        self._learnt.clear()
        self._built.clear()

    def forget_selectors(self) -> None:
        """So that the next access names its page and channel again."""
        selectors = [select.write for control in self._layout.path.all_controls.values() for select in control.select]
        for selector in selectors + ([self._profile.paging.selector] if self._profile.paging else []):
            self._known.pop(Target(selector), None)

    def unknown(self, changes: Iterable[Change]) -> dict[Target, int]:
        """By register, the bits that these changes must keep, and which have been neither read nor written."""
        bits: dict[Target, int] = {}
        for target, mask, _ in changes:
            if self._is_unknown(target):
                bits[target] = bits.get(target, self._kept(target)) & ~mask
        return {target: mask for target, mask in bits.items() if mask}

    def masked(self, step: ChipStep) -> list[Change]:
        """The changes of a step that writes a part of this chip's registers."""
        if step.write is None or step.mask is None or step.to_chip is not None or not self.applies(step):
            return []
        return [Change(Target(each), step.mask, self._layout.value(step) & step.mask) for each in step.addresses]

    def learn(self, target: Target, value: int) -> int:
        """Returns the bits that differ from when it was last seen."""
        changed, self._last_seen[target] = self._last_seen.get(target, value) ^ value, value
        self._learnt.add(target)
        return changed

    def _kept(self, target: Target) -> int:
        return self._kept_bits(target.where) if isinstance(target.where, int) else 0

    def _is_unknown(self, target: Target) -> bool:
        return bool(self._kept(target)) and target not in self._known and target not in self._learnt

    def update(self, changes: Iterable[Change], *, force: bool = False) -> list[Operation]:
        """Write just the registers that these changes alter."""
        wanted: dict[Target, int] = {}
        for target, mask, bits in changes:
            wanted[target] = wanted.get(target, self._held(target)) & ~mask | bits
        operations: list[Operation] = []
        run: list[tuple[Target, int]] = []
        for target, value in wanted.items():
            volatile = isinstance(target.where, int) and self._special(target.where).volatile
            if force or volatile or self._known.get(target) != value:
                if run and not self._extends(run, target):
                    operations += self._write(run)
                    run = []
                run.append((target, value))
        return operations + self._write(run) if run else operations

    def holds(self, change: Change) -> bool:
        """Whether these bits have been written, and are still as the change wants them."""
        return change.target in self._known and self._known[change.target] & change.mask == change.bits

    def _held(self, target: Target) -> int:
        if target in self._known:
            return self._known[target]
        reset, kept = 0 if isinstance(target.where, str) else self._special(target.where).reset, self._kept(target)
        return self._last_seen.get(target, reset) & kept | reset & ~kept

    def _extends(self, run: list[tuple[Target, int]], target: Target) -> bool:
        """A run of neighbours may be listed with the burst's direction, or against it."""
        last, paging = run[-1][0], self._profile.paging
        if len(run) >= self._profile.spi.burst or isinstance(last.where, str) or isinstance(target.where, str):
            return False
        a, b = self._special(last.where), self._special(target.where)
        alike = (a.frame, a.data_bits, a.cs_offset, last.selects) == (b.frame, b.data_bits, b.cs_offset, target.selects)
        same_page = paging is None or target.where // paging.size == last.where // paging.size
        # No register comes twice, so a run cannot turn back.
        return alike and same_page and abs(target.where - last.where) == abs(self._profile.spi.burst_step)

    def _write(self, run: list[tuple[Target, int]]) -> list[Operation]:
        if self._profile.spi.whole_bursts and 1 < len(run) < self._profile.spi.burst:
            return [operation for word in run for operation in self._write([word])]
        self._known.update(run)
        run = sorted(run, reverse=self._profile.spi.burst_step < 0)
        (where, selects), values = run[0][0], tuple(value for _, value in run)
        if isinstance(where, str):
            return [Pin(self._pin(where), values[0])]
        return [*self._select(selects), *self._turn_page(where), self._frame(where, values, self.chip.address, None)]

    def _select(self, selects: tuple[tuple[int, int], ...]) -> list[Operation]:
        return [each for selector, value in selects for each in self.update([Change(Target(selector), -1, value)])]

    def _pin(self, name: str) -> int:
        if name not in self.chip.pins:
            raise InputError(f"array.chips: {self} has a pin {name!r}. Add pins = {{ {name} = NUMBER }} to it.")
        return self.chip.pins[name]

    def _turn_page(self, address: int) -> list[Operation]:
        paging = self._profile.paging
        if paging is None or address == paging.selector:
            return []
        return self.update([Change(Target(paging.selector), -1, address // paging.size)])

    def _in_page(self, address: int) -> int:
        return address % self._profile.paging.size if self._profile.paging else address

    def _encode(self, address: int, values: tuple[int, ...], chip: int, frame: str | None) -> Transfer:
        register = self._special(address)
        frame = frame or register.frame
        data = frames.encode(self._profile, frame, chip, self._in_page(address), values, register.data_bits or 0)
        return Transfer(self.chip.cs + register.cs_offset, data)

    def applies(self, step: ChipStep) -> bool:
        return step.if_chip in (None, self.chip.address) and self._layout.applies(step)

    def perform(self, step: ChipStep) -> list[Operation]:
        """A write, pin or delay step. These are always sent, so a strobe is never skipped."""
        if not self.applies(step):
            return []
        if step.delay is not None:
            return [Wait(step.delay)]
        value = self._layout.value(step)
        if step.pin is not None:
            return self._write([(Target(step.pin), value)])
        return [operation for address in step.addresses for operation in self._write_step(step, address, value)]

    def _write_step(self, step: ChipStep, address: int, value: int) -> list[Operation]:
        target, held = Target(address), self._held(Target(address))
        word = value if step.mask is None else held & ~step.mask | value & step.mask
        # Each chip has its own bits to keep, so one frame cannot serve them all.
        broadcast = step.broadcast and not (step.mask is not None and self._kept(target) & ~step.mask)
        if step.to_chip is None and not step.broadcast and step.frame is None:
            return self._write([(target, word)])
        if step.to_chip is None or broadcast:
            if step.frame not in BIT_FRAMES:
                self._known[target] = word
            else:
                after = {"set": held | value, "clear": held & ~value, "toggle": held ^ value}[step.frame]
                (self._last_seen if self._is_unknown(target) else self._known)[target] = after
        chip = self.chip.address if step.to_chip is None and not broadcast else step.to_chip or 0
        return [
            *self._turn_page(address),
            self._frame(address, (word,), chip, "broadcast" if broadcast else step.frame),
        ]

    def perform_all(self, steps: Iterable[ChipStep]) -> list[Operation]:
        return [operation for step in steps for operation in self.perform(step)]

    def _repeated(self, key: int | str, make: Callable[[], list[Operation]]) -> list[Operation]:
        """Every reading latches and reads back, so these are built once unless they depend on the shadow."""
        if not self._stateless:
            return make()
        if key not in self._built:
            self._built[key] = make()
        return self._built[key]

    def latch(self) -> list[Operation]:
        return self._repeated("latch", lambda: self.perform_all(self._layout.path.latch))

    def read(self, address: int, selects: tuple[tuple[int, int], ...] = ()) -> list[Operation]:
        """Operations whose last reply holds the register; see `decode`."""
        return self._repeated(address, lambda: self._read(address, selects))

    def _read(self, address: int, selects: tuple[tuple[int, int], ...]) -> list[Operation]:
        before = self.perform_all(self._profile.before_read) + self._select(selects) + self._turn_page(address)
        transfers: list[Operation] = [self._header(address)] * (1 + self._profile.spi.read_late)
        return before + transfers + self.perform_all(self._profile.after_read)

    def _read_header(self, address: int) -> Transfer:
        width = self._special(address).data_bits or 0
        return Transfer(
            self.chip.cs, *frames.read_header(self._profile, self.chip.address, self._in_page(address), width)
        )

    def decode(self, address: int, reply: bytes) -> int:
        return frames.decode_data(self._profile, reply, self._special(address).data_bits or 0)

    def written(self) -> list[tuple[int, int]]:
        """Each plain register that has been written, with its value."""
        return [(t.where, value) for t, value in self._known.items() if isinstance(t.where, int) and not t.selects]
