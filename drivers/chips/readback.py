"""Reading chips' registers: to check them, and to learn the bits that a write must keep."""

import logging
import time
from collections.abc import Iterable, Mapping, Sequence

from labcal.core.errors import LabcalError, TransientError
from labcal.drivers.buses.bus import Bus
from labcal.drivers.chips.chip import Shadow
from labcal.drivers.chips.controls import Change, Target
from labcal.drivers.chips.layout import ArrayLayout
from labcal.files.profile import ChipStep, Profile

__all__ = ["Readback"]

_log = logging.getLogger("labcal")
_POLL_S = 1e-3
_MOST_READS = 4
"""Two in a row must agree. With four, one garbled reply cannot prevent that."""


class Readback:
    """It either insists on learning the bits to be kept, or makes do with those last seen, or else those of a reset.

    It makes do until the chips have been proved to answer, and in a stop: what is written then must not wait on a read.
    """

    def __init__(self, layout: ArrayLayout, bus: Bus, chips: Sequence[Shadow], unowned: Mapping[Target, int]) -> None:
        self._layout, self._profile, self._bus, self._chips, self._unowned = layout, layout.profile, bus, chips, unowned
        self._insists = self._same_unit = self._given_up = False
        self._witness = _witness(layout.profile)
        self._warned: set[str] = set()

    def insist(self, *, same_unit: bool) -> None:
        """`same_unit` is true after a fault, when the kept bits should be as they were."""
        self._insists, self._same_unit, self._given_up = True, same_unit, False

    def make_do(self) -> None:
        self._insists = self._same_unit = self._given_up = False

    def read(self, indices: Sequence[int], address: int) -> list[int]:
        """One register of each of these chips."""
        return self._read([self._chips[i] for i in indices], address)

    def _read(self, chips: Sequence[Shadow], address: int, selects: tuple[tuple[int, int], ...] = ()) -> list[int]:
        replies = self._bus.run([operation for chip in chips for operation in chip.read(address, selects)])
        late = int(self._profile.spi.read_late)
        return [chip.decode(address, reply) for chip, reply in zip(chips, replies[late :: 1 + late], strict=True)]

    def expect(self, step: ChipStep) -> None:
        """An `expect` or a `poll`, on every chip that it applies to."""
        for chip in self._chips:
            for address in step.addresses if chip.applies(step) else ():
                self._await(chip, address, step)

    def _await(self, chip: Shadow, address: int, step: ChipStep) -> None:
        deadline = time.monotonic() + (0 if step.poll is None else step.timeout)
        wanted, mask = self._layout.value(step), -1 if step.mask is None else step.mask
        while bool(((got := self._read([chip], address)[0]) ^ wanted) & mask) != step.unlike:
            if time.monotonic() < deadline:
                time.sleep(_POLL_S)
                continue
            meaning = step.otherwise or "Check its power and wiring, and that the profile is this chip's"
            instead = "" if step.unlike else f", not {wanted:#x}"
            bits = "" if step.mask is None else f" in the bits {step.mask:#x}"
            message = f"{chip}: register {address:#x} reads {got:#x}{instead}{bits}. {meaning}."
            if not step.warn:
                raise TransientError(message)
            self._warn(message)
            return

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("labcal: %s", message)

    def learn(self, chip: Shadow, changes: Iterable[Change]) -> None:
        """Read each register of which these changes leave unknown bits. No operation may be waiting to be sent."""
        for target, kept in chip.unknown(changes).items():
            if self._given_up:
                return
            try:
                value = self._agreed(chip, target, kept)
            except LabcalError:
                if self._insists:
                    raise
                self._given_up = True  # each further read could cost a timeout
                self._bus.connect()
                chip.forget_selectors()
                return
            if value is not None:
                self._note(chip, target, value)
            elif self._insists:
                raise TransientError(
                    f"{chip}: register {target.where:#x} does not read back reliably, so its bits {kept:#x} cannot be "
                    "kept. Check MISO and the clock rate, or give that register keep = 0 in the profile."
                )

    def _note(self, chip: Shadow, target: Target, value: int) -> None:
        if (changed := chip.learn(target, value) & self._unowned.get(target, 0)) and self._same_unit:
            self._warn(
                f"{chip}: the bits {changed:#x} of register {target.where:#x}, which labcal does not set, have "
                "changed, as after a loss of power. If they affect the signal, set them again and start a new run."
            )

    def _agreed(self, chip: Shadow, target: Target, kept: int) -> int | None:
        """None if the replies differ, or may be those of a line that nothing drives."""
        address, last = int(target.where), None
        for _ in range(_MOST_READS):
            value = self._read([chip], address, target.selects)[0]
            if last is not None and not (value ^ last) & kept:
                return value if not self._is_blank(address, value) or self._answers(chip) else None
            last = value
        return None

    def _is_blank(self, address: int, value: int) -> bool:
        return value in (0, 2 ** (self._profile.special(address).data_bits or 0) - 1)

    def _answers(self, chip: Shadow) -> bool:
        if self._witness is None:
            return self._insists
        return not self._is_blank(self._witness, self._read([chip], self._witness)[0])


def _witness(profile: Profile) -> int | None:
    """A register that holds both zeros and ones once the presence test has been passed."""
    for step in profile.presence:
        always = not (step.conditions or step.unless or step.warn or step.unlike) and step.if_chip is None
        if step.expect is not None and always and isinstance(step.value, int):
            ones = step.mask or 2 ** (profile.special(step.expect).data_bits or 0) - 1
            if step.value & ones not in (0, ones):
                return step.expect
    return profile.scratchpad
