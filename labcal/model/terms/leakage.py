"""Leakage: a field L that reaches the meter with everything off.

    F = L + Σ x

Power cannot tell what an element gives from what it stops leaking, so the table holds each state's change from off.
"""

import numpy as np

from labcal.core.numeric import Complexes
from labcal.model.log import Log
from labcal.model.term import GAIN_AND_PHASE, AddedTerm, Part, Stage

__all__ = ["Leakage"]

_PLAUSIBLE = 0.1
"""Of one element's field: 20 dB below it."""


class Leakage(AddedTerm):
    kind, stage, roughens = "leakage", Stage.FIELD, False

    def __init__(self) -> None:
        super().__init__(Part("field", 2, _PLAUSIBLE))

    def basis(self, log: Log) -> Complexes:
        return np.tile(GAIN_AND_PHASE, (len(log), 1))
