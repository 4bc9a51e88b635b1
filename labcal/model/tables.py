"""The two tables that have no prior. In both, each state is a known coefficient times one complex unknown.

    free    x_nk = z_nk                 every state stands for itself
    ramp    x_nk = z_n·ramp_k           every element follows the ramp

`structured.py` has the table that lies between them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labcal.core.numeric import Bools, Complexes, Ints
from labcal.model.log import Log

__all__ = ["PlainTable"]


@dataclass(frozen=True, eq=False)
class PlainTable:
    unknowns: Complexes
    unknown_of: Ints
    """For each state."""
    coefficient: Complexes

    @classmethod
    def free(cls, states: Complexes) -> "PlainTable":
        return cls(states, np.arange(len(states)), np.ones(len(states), complex))

    @classmethod
    def ramp(cls, log: Log, offsets: Complexes, still: Ints | None = None) -> "PlainTable":
        """The states of the `still` elements are free, and all start at their element's offset."""
        unknown_of = np.repeat(np.arange(log.elements)[:, None], log.codes, axis=1)
        coefficient = np.tile(log.ramp, (log.elements, 1))
        if still is not None:
            unknown_of[still] = log.elements + np.arange(len(still) * log.codes).reshape(-1, log.codes)
            coefficient[still] = 1
            offsets = np.append(offsets, np.repeat(offsets[still], log.codes))
        return cls(offsets, unknown_of.ravel(), coefficient.ravel())

    @property
    def is_free(self) -> bool:
        return len(self.unknowns) == len(self.unknown_of)

    @property
    def unheld(self) -> Bools:
        """The states that could move on their own."""
        return np.full(len(self.unknown_of), self.is_free)

    @cached_property
    def states(self) -> Complexes:
        return self.unknowns[self.unknown_of] * self.coefficient

    @property
    def prior_cost(self) -> float:
        return 0.0

    def centred(self) -> "PlainTable":
        """It has no frame to bring up to date."""
        return self

    def towards(self, other: "PlainTable", share: float) -> "PlainTable":
        return replace(self, unknowns=self.unknowns + share * (other.unknowns - self.unknowns))
