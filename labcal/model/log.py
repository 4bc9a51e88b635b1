"""Readings as arrays.

N, K    elements, and codes of each. A state is an element at a code, and is numbered element · K + code.
entry   one state that is on in one reading. Arrays over entries follow the order of `Log.on`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from labcal.core.errors import NoSignalError, UndeterminedError
from labcal.core.instrument import Shape
from labcal.core.numeric import OFF_CODE, Bools, Complexes, Floats, Ints, ideal_ramp
from labcal.core.reading import Reading
from labcal.core.setting import Setting, State
from labcal.model.ramp import WHOLE_TURN_DEG

__all__ = ["Log"]

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Log:
    elements: int
    codes: int
    phase_sense: int
    on: sparse.csr_array
    """Readings x states: 1 where the state was on."""
    power: Floats
    """In units of `unit_w`, in which one element gives about 1."""
    unit_w: float
    setting: Ints
    """Readings of the same setting have the same number."""
    session: Ints
    planned: bool
    """Whether a plan of ours took them. Only then is their order known to be that in time."""
    gain_codes: int = 1
    gains_on: Ints | None = None
    """Readings x elements: the gain code. None if all are at full gain."""
    span_deg: float = WHOLE_TURN_DEG
    """Of the ramp that the codes are taken to follow."""
    _kept: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, readings: Sequence[Reading], array: Shape, unit_w: float | None = None) -> "Log":
        if not readings:
            raise UndeterminedError("There are no readings to solve. Take some first.")
        elements, codes = int(array.elements), int(array.codes)
        states = [element * codes + code for r in readings for element, code in r.setting.items()]
        counts = np.array([len(reading.setting) for reading in readings], dtype=np.intp)
        on = _on(np.array(states, dtype=np.intp), counts, elements * codes)
        power_w = np.array([reading.power_w for reading in readings], dtype=float)
        at_full_gain = np.array([not reading.setting.gains for reading in readings])
        counted = at_full_gain if counts[at_full_gain].any() else slice(None)
        unit_w = unit_w or float(np.abs(power_w[counted]).sum() / max(counts[counted].sum(), 1))
        if not unit_w > 0:
            raise NoSignalError
        numbers: dict[Setting, int] = {}
        setting = np.array([numbers.setdefault(reading.setting, len(numbers)) for reading in readings], dtype=np.intp)
        session = np.array([reading.session for reading in readings], dtype=np.intp)
        planned = any(reading.step for reading in readings)
        log = cls(elements, codes, array.phase_sense, on, power_w / unit_w, unit_w, setting, session, planned)
        if at_full_gain.all():
            return log
        gains_on = np.full((len(readings), elements), array.gain_codes - 1)
        for row, reading in zip(gains_on, readings, strict=True):
            row[list(reading.setting.gains)] = list(reading.setting.gains.values())
        return replace(log, gain_codes=array.gain_codes, gains_on=gains_on)

    def only(self, rows: Bools | slice) -> "Log":
        log = replace(
            self, on=self.on[rows], power=self.power[rows], setting=self.setting[rows], session=self.session[rows]
        )
        return log if self.gains_on is None else replace(log, gains_on=self.gains_on[rows])

    @cached_property
    def at_full_gain(self) -> "Log":
        """The readings in which no element is below its last gain code. Every start is found from these."""
        return self if self.gains_on is None else replace(self.only(~self.reduced), gain_codes=1, gains_on=None)

    def to_come(self, members: Ints, codes: Ints) -> "Log":
        """Settings that have not been read: a row of flat `codes` for each, with a column for each of the `members`."""
        lit, count, (gains, codes) = codes != OFF_CODE, len(codes), np.divmod(codes, self.codes)
        on = _on((members * self.codes + codes)[lit], lit.sum(axis=1), self.states)
        session = np.full(count, self.session[-1])
        log = replace(self, on=on, power=np.zeros(count), setting=np.arange(count), session=session, planned=False)
        if self.gains_on is None:
            return log
        gains_on = np.full((count, self.elements), self.gain_codes - 1)
        gains_on[:, members] = np.where(lit, gains, self.gain_codes - 1)
        return replace(log, gains_on=gains_on)

    def __len__(self) -> int:
        return len(self.power)

    @property
    def states(self) -> int:
        return self.elements * self.codes

    @cached_property
    def ramp(self) -> Complexes:
        return ideal_ramp(self.codes, self.phase_sense, self.span_deg)

    @cached_property
    def count_on(self) -> Ints:
        """How many elements were on in each reading."""
        return np.asarray(np.diff(self.on.indptr), np.intp)

    @property
    def has_all_off(self) -> bool:
        """Whether some reading has no element on. Of our own runs, those with guards do."""
        return bool(self.count_on.min() == 0)

    @property
    def has_many_on(self) -> bool:
        """Whether some reading is neither a single nor a pair."""
        return bool(self.count_on.max() > 2)

    @cached_property
    def row(self) -> Ints:
        """Each entry's reading."""
        return np.repeat(np.arange(len(self)), self.count_on)

    @cached_property
    def element(self) -> Ints:
        """Each entry's element."""
        return np.asarray(self.on.indices // self.codes, np.intp)

    @cached_property
    def code(self) -> Ints:
        """Each entry's phase code."""
        return np.asarray(self.on.indices % self.codes, np.intp)

    @cached_property
    def gain(self) -> Ints:
        """Each entry's gain code."""
        return np.zeros(len(self.row), np.intp) if self.gains_on is None else self.gains_on[self.row, self.element]

    @cached_property
    def reduced(self) -> Bools:
        """The readings in which some element is below its last gain code."""
        return np.bincount(self.row, self.gain < self.gain_codes - 1, len(self)) > 0

    @cached_property
    def codes_on(self) -> Ints:
        """Readings x elements: the code, or OFF_CODE."""
        codes = np.full((len(self), self.elements), OFF_CODE, np.int16)
        codes[self.row, self.element] = self.code
        return codes  # type: ignore[return-value]  # a narrow integer, since this can be large

    @cached_property
    def lit(self) -> Bools:
        """Readings x elements."""
        return np.asarray(self.codes_on != OFF_CODE)

    @cached_property
    def reads(self) -> Ints:
        """In how many readings each state is on."""
        return np.bincount(self.on.indices, minlength=self.states)

    @property
    def progress(self) -> Floats:
        """Each reading's place in the run, from 0 to 1. Readings in no known order all count as at its end."""
        return np.linspace(0, 1, len(self)) if self.planned else np.ones(len(self))

    def summed(self, entries: Complexes) -> Complexes:
        """For each reading, the sum over its entries."""
        real, imaginary = (np.bincount(self.row, part, len(self)) for part in (entries.real, entries.imag))
        return np.asarray(real + 1j * imaginary)

    def state(self, index: int) -> State:
        return State(*divmod(int(index), self.codes))

    def setting_at(self, row: int) -> Setting:
        return Setting(map(self.state, self.on.indices[self.on.indptr[row] : self.on.indptr[row + 1]]))

    def with_count(self, count: int) -> tuple[Ints, Floats]:
        """The states (readings x count) and powers of the readings with `count` elements on."""
        rows = np.flatnonzero(self.count_on == count)
        states = self.on.indices[self.on.indptr[rows, None] + np.arange(count)]
        return states.astype(np.intp), self.power[rows]

    def keep(self, work: Callable[["Log"], T]) -> T:
        """`work(self)`, which is done only once."""
        if work not in self._kept:
            self._kept[work] = work(self)
        kept: T = self._kept[work]
        return kept


def _on(states: Ints, counts: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(states)), states, np.append(0, np.cumsum(counts))), shape=(len(counts), size))
