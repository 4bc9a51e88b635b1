"""The meter's memory: a reading holds a share of those before it.

    y(m) = (1 - Σ_i μ_i)·P(m) + Σ_i μ_i·Y(m - i)

    P   what the meter would read once settled
    Y   what it did read, i readings earlier. Those are known, so each prediction still rests on one setting alone.

μ_1 alone describes a filter that has not emptied. The later ones let other filters fit.
"""

import numpy as np

from labcal.core.numeric import Floats
from labcal.model.log import Log
from labcal.model.term import Applied, Part, Stage, Term

__all__ = ["Memory"]

_PLAUSIBLE = 0.03
"""A wait of 3.5 time constants leaves this much."""
_LAGS = np.arange(1, 4)
"""At that size, a fourth would hold a millionth."""


class Memory(Term):
    kind, stage = "memory", Stage.METER

    def __init__(self) -> None:
        super().__init__(Part("last reading", 1, _PLAUSIBLE), Part("earlier", len(_LAGS) - 1, _PLAUSIBLE ** _LAGS[1:]))

    def apply(self, signal: np.ndarray, log: Log, values: Floats) -> Applied:
        """Before a session's first reading, the array was off."""
        first = np.flatnonzero(np.append(True, np.diff(log.session) != 0))
        first = np.repeat(first, np.diff(np.append(first, len(log))))
        earlier = np.arange(len(log))[:, None] - _LAGS
        change = log.power[earlier.clip(0)] * (earlier >= first[:, None]) - signal[:, None]
        return Applied(signal + change @ values, 1 - float(values.sum()), lambda: change)
