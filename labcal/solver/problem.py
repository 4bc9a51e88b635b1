"""Readings as arrays, ready to be fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from labcal.core.errors import NoSignalError, UndeterminedError
from labcal.core.numeric import Floats, Ints
from labcal.core.reading import REFERENCE_STEP, Reading
from labcal.core.setting import Setting, State

__all__ = ["Problem"]


@dataclass(frozen=True, eq=False)
class Problem:
    """States are numbered element * codes + code. Powers are scaled so that one element gives about 1."""

    elements: int
    codes: int
    phase_sense: int
    on: sparse.csr_array
    """Readings x states: 1 where the state was on."""
    power: Floats
    unit_w: float
    setting: Ints
    """Readings of the same setting have the same number."""
    session: Ints
    progress: Floats | None
    """Each reading's place in the run, from 0 to 1, if a reference was re-read to show drift."""

    @classmethod
    def of(cls, readings: Sequence[Reading], elements: int, codes: int, phase_sense: int) -> "Problem":
        if not readings:
            raise UndeterminedError("There are no readings to solve. Take some first.")
        states = [element * codes + code for r in readings for element, code in r.setting.items()]
        counts = np.array([len(reading.setting) for reading in readings], dtype=np.intp)
        on = sparse.csr_array(
            (np.ones(len(states)), np.array(states, dtype=np.intp), np.append(0, np.cumsum(counts))),
            shape=(len(readings), elements * codes),
        )
        power_w = np.array([reading.power_w for reading in readings], dtype=float)
        unit_w = float(np.abs(power_w).sum() / max(counts.sum(), 1))
        if not unit_w > 0:
            raise NoSignalError
        numbers: dict[Setting, int] = {}
        setting = np.array([numbers.setdefault(reading.setting, len(numbers)) for reading in readings], dtype=np.intp)
        session = np.array([reading.session for reading in readings], dtype=np.intp)
        progress = np.linspace(0, 1, len(readings)) if any(r.step == REFERENCE_STEP for r in readings) else None
        return cls(elements, codes, phase_sense, on, power_w / unit_w, unit_w, setting, session, progress)

    @property
    def leaks(self) -> bool:
        """Whether there are all-off readings, and so a leakage term."""
        return bool((self.count_on == 0).any())

    @property
    def states(self) -> int:
        return self.elements * self.codes

    @cached_property
    def count_on(self) -> Ints:
        """How many elements were on in each reading."""
        return np.asarray(np.diff(self.on.indptr), np.intp)

    def state(self, index: int) -> State:
        return State(*divmod(int(index), self.codes))

    def with_count(self, count: int) -> tuple[Ints, Floats]:
        """The states (readings x count) and powers of the readings with `count` elements on."""
        rows = np.flatnonzero(self.count_on == count)
        states = self.on.indices[self.on.indptr[rows, None] + np.arange(count)]
        return states.astype(np.intp), self.power[rows]
