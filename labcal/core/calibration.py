"""The result: every element's response at every code."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from labcal.core.arrays import Complexes, Floats, decibels
from labcal.core.reading import Reading
from labcal.core.setting import State

__all__ = ["Calibration", "Finding"]


@dataclass(frozen=True)
class Finding:
    """Something that the user should know about the unit or the bench."""

    kind: str
    element: int | None
    message: str


@dataclass(frozen=True, eq=False)
class Calibration:
    """A table of elements x codes, with the readings that it came from."""

    response: Complexes
    """In sqrt(W) at the meter; the phase of element 0 at code 0 is zero."""
    readings: tuple[Reading, ...] = field(repr=False)
    phase_sense: int = 1
    picks: Mapping[str, State] = field(default_factory=dict)
    """The references that the plan chose, by the paper's names."""
    findings: tuple[Finding, ...] = ()

    @property
    def gain_db(self) -> Floats:
        """Relative to the array's mean."""
        gain_db = decibels(self.response)
        return gain_db - float(gain_db.mean())

    @property
    def phase_deg(self) -> Floats:
        return np.asarray(np.angle(self.response, deg=True))
