"""What a simulated array's gain codes do to its table of full gain, by the error model or a measured table."""

import logging
import math
from functools import cached_property

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Ints
from labcal.core.size import MAX_GAIN_CODES
from labcal.files.gain_codes import spaced_gain_codes
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.gain_curves import GainParts, draw_gain_parts, range_db_of
from labcal.mock_instruments.physics.truth import Truth, with_stuck_codes

__all__ = ["GainControl"]

_log = logging.getLogger("labcal")


class GainControl:
    """Nothing is drawn until a gain code is used, so an array that stays at full gain costs nothing more."""

    def __init__(self, simulation: Simulation, truth: Truth, chip_gain_codes: int | None = None) -> None:
        self._simulation, self._measured = simulation, truth.measured
        self._elements, self._codes = truth.at_full_gain.shape
        in_table = 1 if truth.measured is None else min(truth.measured.shape[1], MAX_GAIN_CODES)
        self.gain_codes: int = simulation.gain_codes or in_table
        of_chip = max(chip_gain_codes or 0, self.gain_codes)
        self._span = of_chip / spaced_gain_codes(of_chip, self.gain_codes).step
        """The chip's whole range, in steps of the gain code in use."""
        self._faults = [fault for fault in simulation.faults if fault.of_gain_control]
        for fault in self._faults:
            if max(fault.code, 2**fault.bit) >= self.gain_codes:
                raise InputError(
                    f"simulation.faults: {fault} lies outside the array's {self.gain_codes} gain codes. "
                    "Correct it, or give more gain_codes."
                )

    def require_enough_measured(self) -> None:
        if self._measured is not None and (in_table := self._measured.shape[1]) < self.gain_codes:
            raise InputError(
                f"{self._simulation.table} has {in_table} gain codes, which cannot stand for the array's "
                f"{self.gain_codes}. Use fewer, as with array.gain_bits = {in_table.bit_length() - 1}."
            )

    @cached_property
    def _parts(self) -> GainParts:
        own = np.ones((self._elements, self.gain_codes), complex)
        if self.gain_codes == 1:
            return GainParts(own, np.ones((1, 1, self._codes), complex))
        if self._measured is None:
            return draw_gain_parts(self._simulation, self._elements, self.gain_codes, self._codes)
        self.require_enough_measured()
        table = self._measured[:, spaced_gain_codes(self._measured.shape[1], self.gain_codes)]
        return GainParts(own, np.divide(table, table[:, -1:], out=np.ones_like(table), where=table[:, -1:] != 0))

    @cached_property
    def _reached(self) -> tuple[Ints, Ints]:
        """A row for each element: the gain code that each gain code really selects, and the same for the codes."""
        gains, codes = (np.tile(np.arange(count), (self._elements, 1)) for count in (self.gain_codes, self._codes))
        return with_stuck_codes(self._simulation, gains, of_gain_control=True), with_stuck_codes(
            self._simulation, codes
        )

    def _against_healthy(self, element: int) -> Complexes:
        """Gain codes x codes, against the full gain that the element would have with a sound gain control."""
        (own, joint), (gains, codes) = self._parts, self._reached
        return np.asarray(
            own[element, gains[element], None] * joint[element % len(joint)][gains[element]][:, codes[element]]
        )

    def at_last_code(self) -> Complexes:
        """Elements x 1, or x codes: 1, but for an element whose stuck gain control cannot reach full gain."""
        factor = np.ones((self._elements, self._codes if self._faults else 1), complex)
        for fault in self._faults:
            factor[fault.element] = self._against_healthy(fault.element)[-1]
        return factor

    def factors(self) -> Complexes:
        """Elements x gain codes x codes, against each state at the last gain code."""
        table = np.array([self._against_healthy(element) for element in range(self._elements)])
        table[:, :-1] /= table[:, -1:]
        table[:, -1] = 1
        return table

    def factor(self, element: int, gain_code: int, code: int) -> complex:
        """One entry of `factors`."""
        if gain_code == self.gain_codes - 1:
            return 1
        (own, joint), (gains, codes) = self._parts, self._reached
        channel, code = element % len(joint), codes.item(element, code)
        here, last = gains.item(element, gain_code), gains.item(element, -1)
        at_last = own.item(element, last) * joint.item(channel, last, code)
        return complex(own.item(element, here) * joint.item(channel, here, code) / at_last)

    @cached_property
    def _has_curve(self) -> bool:
        try:
            self.require_enough_measured()
        except InputError as error:  # a mock meter's thread has nobody to raise it to
            _log.warning("labcal: %s Until then, the mock's gain steps evenly in dB.", error)
            return False
        return self.gain_codes > 1

    def share_of(self, gain_code: int) -> float:
        """How far a gain code in use lies below full gain, as a share of the chip's own gain codes."""
        return (self.gain_codes - 1 - gain_code) / self._span

    def turned_down(self, element: int, share: float, code: int) -> complex:
        """For a chip that is this share of its own gain codes below full gain, which may be between two in use.

        Gain in dB and phase are interpolated there. Below the first gain code in use they stay at its values.
        """
        if not self._has_curve:
            return complex(10 ** (-share * range_db_of(self._simulation) / 20))
        position = max(self.gain_codes - 1 - share * self._span, 0)
        below, above = (self.factor(element, rounded(position), code) for rounded in (math.floor, math.ceil))
        return complex(below * (above / below) ** (position % 1)) if below else 0j
