"""Droop: the supply sags, so every field changes with the number of elements that are on.

ln(factor on each element) = -d·(M - M_use) - b·ln(M / M_use)

M, M_use    how many are on, and how many are in use: all the live ones, if the readings reach that far
d           the loss for each further element
b           a bend, for a supply that does not sag evenly
"""

import numpy as np

from labcal.core.numeric import Bools, Floats
from labcal.model.log import Log
from labcal.model.term import AddedTerm, Part, Stage

__all__ = ["Droop"]

_PLAUSIBLE_NEPERS = 0.01
"""0.1 dB, for each element and for the bend."""
_REACH = 4
"""Times the most that were on. From pairs alone, a slight drift could pass for many dB of droop in a large array."""


class Droop(AddedTerm):
    kind, stage = "droop", Stage.ELEMENTS

    def __init__(self, live: Bools, most_on: int) -> None:
        """`most_on` is that of any reading."""
        self._live, self._most_on, self._in_use = int(live.sum()), most_on, min(int(live.sum()), _REACH * most_on)
        super().__init__(Part("each element", 1, _PLAUSIBLE_NEPERS), Part("bend", 1, _PLAUSIBLE_NEPERS))

    @staticmethod
    def loss(values: Floats, on: int, against: int) -> float:
        """In nepers, with that many on."""
        return float(values @ [on - against, np.log(on / against)])

    def beyond_the_readings(self, values: Floats) -> float:
        """The doubt, in nepers, of the level with all on: half of what was carried on, and all of what was not."""
        carried = self.loss(values, self._in_use, min(self._most_on, self._in_use))
        return abs(carried) / 2 + abs(self.loss(values, self._live, self._in_use))

    def basis(self, log: Log) -> Floats:
        count = log.count_on[log.row]
        return -np.column_stack([count - self._in_use, np.log(count / self._in_use)])
