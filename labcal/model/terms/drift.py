"""The level that all elements share: a smooth drift, and a step wherever the run was resumed.

    P' = P · exp(c_0·(s - 1) + Σ_j c_j·sin(π·j·s) + step of the reading's session)

    s   the reading's place in the run, from 0 to 1, stretched near the start, where a warm-up is steepest

Both are zero at the end of the run.
"""

import numpy as np

from labcal.core.numeric import Floats, Ints
from labcal.model.log import Log
from labcal.model.term import Applied, Part, Stage, Term, log_gain

__all__ = ["Drift", "Steps"]

_PLAUSIBLE = 0.1
"""Nepers of power, which is 0.4 dB."""
_STRETCH = 6
"""The start of the run passes this much, plus one, times as fast as its end."""
_SINES, _SINES_WHEN_LONG, _LONG = 5, 11, 600
"""A run of that many readings lasts long enough for the room to change, and can show more detail."""


class Drift(Term):
    kind, stage, roughens = "drift", Stage.LEVEL, False

    def __init__(self, readings: int) -> None:
        self._orders = np.arange(1, 1 + (_SINES if readings < _LONG else _SINES_WHEN_LONG))
        smooth = np.append(1, 1 / (2 * self._orders**2))
        super().__init__(Part("level", len(smooth), _PLAUSIBLE * smooth))

    def basis(self, log: Log) -> Floats:
        place = np.log1p(_STRETCH * log.progress[:, None]) / np.log1p(_STRETCH)
        return np.hstack([place - 1, np.sin(np.pi * self._orders * place)])

    def apply(self, signal: np.ndarray, log: Log, values: Floats) -> Applied:
        return log_gain(signal, log.keep(self.basis), values)


class Steps(Term):
    """A resume may come days later, so a step is always allowed for, and is no finding.

    The first reading after it has a gain of its own, since what the meter still held then is unknown.
    """

    kind, stage, roughens = "steps", Stage.LEVEL, False

    def __init__(self, sessions: Ints) -> None:
        self._sessions = np.unique(sessions)
        super().__init__(Part("level", 2 * (len(self._sessions) - 1), 1.0, learnt=False))

    def apply(self, signal: np.ndarray, log: Log, values: Floats) -> Applied:
        within = log.session[:, None] == self._sessions
        first = within & (np.diff(log.session, prepend=log.session[0]) != 0)[:, None]
        return log_gain(signal, np.hstack([within[:, :-1], first[:, 1:]]).astype(float), values)
