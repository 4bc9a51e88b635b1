"""Heating: an element's response follows how much it has been on lately.

ln(factor on element n) = h_n·(D_n - 1) + j·s_n·(S_n - 1)
D_n(m) = λ·D_n(m - 1) + (1 - λ)·on_n(m),        λ = exp(-1 / τ)

D       the element's recent duty at reading m: 0 when cold, as at the start, and 1 when warm
h       the complex change from cold to warm, which is what all elements share plus each one's own
τ       the time constant, in readings
s, S    a further change of phase, and the duty that it follows, as the board warms more slowly than the chip
"""

import numpy as np
from scipy import linalg, sparse

from labcal.core.numeric import Complexes, Floats
from labcal.model.log import Log
from labcal.model.term import Applied, Part, Stage, Term

__all__ = ["Heating"]

_PLAUSIBLE_RAD, _PLAUSIBLE_NEPERS = np.radians(4), 0.02
"""From cold to warm, for an amplifier whose junction heats by some tens of kelvin."""
_OWN_SHARE, _SLOW_OWN_SHARE = 0.3, 0.12
"""Elements of one design warm up much alike, and more so on one board."""
_USUAL_READINGS, _PLAUSIBLE_LOG = 15, 1.0
"""ln τ is fitted, and is expected within this much of that many readings."""
_SLOW_READINGS = 80
"""A test at the usual time constant alone would miss heating that is this slow."""


def _smoothed(values: np.ndarray, kept: float) -> Floats:
    """y(m) = kept·y(m - 1) + values(m), down each column."""
    bands = np.outer([1, -kept], np.ones(len(values)))
    return np.asarray(linalg.solve_banded((1, 0), bands, values, check_finite=False))


def _slow_duty(log: Log) -> Floats:
    kept = float(np.exp(-1 / _SLOW_READINGS))
    return np.asarray(_smoothed((1 - kept) * log.lit, kept)[log.row, log.element])


class Heating(Term):
    kind, stage = "heating", Stage.ELEMENTS

    def __init__(self, elements: int) -> None:
        super().__init__(
            Part("shared gain", 1, _PLAUSIBLE_NEPERS),
            Part("own gain", elements, _OWN_SHARE * _PLAUSIBLE_NEPERS),
            Part("shared phase", 1, _PLAUSIBLE_RAD),
            Part("own phase", elements, _OWN_SHARE * _PLAUSIBLE_RAD),
            # With a width of their own, these own values would pass for wander.
            Part("slow phase", 1 + elements, _PLAUSIBLE_RAD * np.append(1, np.full(elements, _SLOW_OWN_SHARE))),
            Part("time constant", 1, _PLAUSIBLE_LOG, learnt=False),
        )

    @staticmethod
    def _changes(values: Floats) -> tuple[Complexes, Complexes]:
        """Each element's h and j·s."""
        rows = values[:-1].reshape(3, -1)
        gain, phase, slow = rows[:, :1] + rows[:, 1:]
        return gain + 1j * phase, 1j * slow

    @classmethod
    def cold_to_warm(cls, values: Floats) -> Complexes:
        return np.asarray(np.add(*cls._changes(values)))

    @classmethod
    def time_constant(cls, values: Floats) -> float:
        """Of the larger change."""
        quick, slow = np.abs(cls._changes(values)).mean(axis=1)
        return _SLOW_READINGS if slow > quick else float(_USUAL_READINGS * np.exp(values[-1]))

    def apply(self, signal: np.ndarray, log: Log, values: Floats) -> Applied:
        readings, (change, slow_change) = _USUAL_READINGS * np.exp(values[-1]), self._changes(values)
        kept = float(np.exp(-1 / readings))
        duty = _smoothed((1 - kept) * log.lit, kept)
        cold, slow_cold = duty[log.row, log.element] - 1, log.keep(_slow_duty) - 1

        def by_values() -> sparse.csr_array:
            before = np.vstack([np.zeros(log.elements), duty[:-1]])
            by_log_time = _smoothed(before - log.lit, kept)[log.row, log.element] * kept / readings
            slopes = np.column_stack(
                [np.repeat([cold, 1j * cold, 1j * slow_cold], 2, axis=0).T, change[log.element] * by_log_time]
            )
            shared = np.arange(0, self.count, log.elements + 1) + np.zeros((len(cold), 1), np.intp)
            columns = np.sort(np.hstack([shared, shared[:, :-1] + 1 + log.element[:, None]]), axis=1)
            starts = np.arange(0, slopes.size + 1, slopes.shape[1])
            return sparse.csr_array((slopes.ravel(), columns.ravel(), starts), shape=(len(cold), self.count))

        return Applied(signal + change[log.element] * cold + slow_change[log.element] * slow_cold, 1.0, by_values)
