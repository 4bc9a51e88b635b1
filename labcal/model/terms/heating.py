"""Heating: an element's response follows how much it has been on lately.

ln(factor on element n) = (h + h_n) · (D_n - 1)
D_n(m) = λ·D_n(m - 1) + (1 - λ)·on_n(m),        λ = exp(-1 / τ)

D       the element's recent duty at reading m: 0 when cold, as at the start, and 1 when warm
h, h_n  the complex change from cold to warm: what all elements share, and each one's own
τ       the time constant, in readings
"""

import numpy as np
from scipy import linalg, sparse

from labcal.core.numeric import Complexes, Floats
from labcal.model.log import Log
from labcal.model.term import GAIN_AND_PHASE, Applied, Part, Stage, Term, for_each_element

__all__ = ["Heating"]

_PLAUSIBLE_RAD, _PLAUSIBLE_NEPERS = np.radians(4), 0.02
_OWN_SHARE = 0.3
"""Elements of one design warm up much alike."""
_USUAL_READINGS, _PLAUSIBLE_LOG = 15, 1.0
"""ln τ is fitted, and is expected within this much of that many readings."""


def _smoothed(values: np.ndarray, kept: float) -> Floats:
    """y(m) = kept·y(m - 1) + values(m), down each column."""
    bands = np.outer([1, -kept], np.ones(len(values)))
    return np.asarray(linalg.solve_banded((1, 0), bands, values, check_finite=False))


class Heating(Term):
    kind, stage = "heating", Stage.ELEMENTS

    def __init__(self, elements: int) -> None:
        super().__init__(
            Part("shared gain", 1, _PLAUSIBLE_NEPERS),
            Part("shared phase", 1, _PLAUSIBLE_RAD),
            Part("own gain", elements, _OWN_SHARE * _PLAUSIBLE_NEPERS),
            Part("own phase", elements, _OWN_SHARE * _PLAUSIBLE_RAD),
            Part("time constant", 1, _PLAUSIBLE_LOG, learnt=False),
        )

    @staticmethod
    def cold_to_warm(values: Floats) -> Complexes:
        """h + h_n."""
        return np.asarray(GAIN_AND_PHASE @ values[:2] + GAIN_AND_PHASE @ values[2:-1].reshape(2, -1))

    @staticmethod
    def time_constant(values: Floats) -> float:
        return float(_USUAL_READINGS * np.exp(values[-1]))

    def apply(self, signal: np.ndarray, log: Log, values: Floats) -> Applied:
        readings, change = self.time_constant(values), self.cold_to_warm(values)[log.element]
        kept = float(np.exp(-1 / readings))
        duty = _smoothed((1 - kept) * log.lit, kept)
        cold = duty[log.row, log.element, None] - 1 + 0j

        def by_values() -> sparse.csr_array:
            before = np.vstack([np.zeros(log.elements), duty[:-1]])
            by_log_time = _smoothed(before - log.lit, kept)[log.row, log.element] * kept / readings
            shared, time = sparse.csr_array(cold * GAIN_AND_PHASE), sparse.csr_array((change * by_log_time)[:, None])
            own = for_each_element(log, cold), for_each_element(log, 1j * cold)
            return sparse.hstack([shared, *own, time], format="csr")

        return Applied(signal + change * cold[:, 0], 1.0, by_values)
