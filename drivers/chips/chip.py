"""One chip's shadow registers, and the bus operations that change or read them."""

from collections.abc import Callable, Iterable
from functools import cache

from labcal.core.errors import InputError
from labcal.drivers.buses.bus import Operation, Pin, Transfer, Wait
from labcal.drivers.chips import frames
from labcal.drivers.chips.controls import Change, Target
from labcal.drivers.chips.layout import ArrayLayout
from labcal.files.profile import Chip, ChipStep

__all__ = ["Shadow"]


class Shadow:
    def __init__(self, layout: ArrayLayout, chip: Chip) -> None:
        self.chip = chip
        self._layout, self._profile = layout, layout.profile
        self._known: dict[Target, int] = {}
        self._built: dict[int | str, list[Operation]] = {}
        steps = layout.path.latch + layout.profile.before_read + layout.profile.after_read
        plain = layout.profile.paging is None and not any(each.select for each in layout.path.all_controls.values())
        self._stateless = plain and all(step.mask is None for step in steps)
        self._special = cache(layout.profile.special)
        self._frame = cache(self._encode)
        self._header = cache(self._read_header)

    def __str__(self) -> str:
        return f"{self._profile.name} at cs {self.chip.cs}, address {self.chip.address}"

    def forget(self) -> None:
        self._known.clear()
        self._built.clear()

    def forget_selectors(self) -> None:
        """So that the next access names its page and channel again."""
        selectors = [select.write for control in self._layout.path.all_controls.values() for select in control.select]
        for selector in selectors + ([self._profile.paging.selector] if self._profile.paging else []):
            self._known.pop(Target(selector), None)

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
        return self._known.get(target, 0 if isinstance(target.where, str) else self._special(target.where).reset)

    def _extends(self, run: list[tuple[Target, int]], target: Target) -> bool:
        last, paging = run[-1][0], self._profile.paging
        if len(run) >= self._profile.spi.burst or isinstance(last.where, str) or isinstance(target.where, str):
            return False
        a, b = self._special(last.where), self._special(target.where)
        alike = (a.frame, a.data_bits, a.cs_offset, last.selects) == (b.frame, b.data_bits, b.cs_offset, target.selects)
        return alike and target.where == last.where + 1 and not (paging and target.where % paging.size == 0)

    def _write(self, run: list[tuple[Target, int]]) -> list[Operation]:
        self._known.update(run)
        (where, selects), values = run[0][0], tuple(value for _, value in run)
        if isinstance(where, str):
            return [Pin(self._pin(where), values[0])]
        operations: list[Operation] = []
        for selector, value in selects:
            operations += self.update([Change(Target(selector), -1, value)])
        return [*operations, *self._turn_page(where), self._frame(where, values, self.chip.address, False)]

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

    def _encode(self, address: int, values: tuple[int, ...], chip: int, broadcast: bool) -> Transfer:
        register = self._special(address)
        frame = "broadcast" if broadcast else register.frame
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
        operations: list[Operation] = []
        for address in step.addresses:
            target = Target(address)
            word = value if step.mask is None else self._held(target) & ~step.mask | value & step.mask
            if step.to_chip is None and not step.broadcast:
                operations += self._write([(target, word)])
                continue
            if step.broadcast:
                self._known[target] = word
            operations += self._turn_page(address)
            operations.append(self._frame(address, (word,), step.to_chip or 0, step.broadcast))
        return operations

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

    def read(self, address: int) -> list[Operation]:
        """Operations whose last reply holds the register; see `decode`."""
        return self._repeated(address, lambda: self._read(address))

    def _read(self, address: int) -> list[Operation]:
        before = self.perform_all(self._profile.before_read) + self._turn_page(address)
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
