"""The gain table's variances, and whether it needs a rare part.

A rare part is tried at a range of variances, as `evidence.py` describes. An own part is tried for each element. It
enters the fit for all of them if their gains add up to enough, and otherwise for any one whose own gain is enough.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from labcal.core.numeric import Bools, Floats
from labcal.model.gain_shapes import GainPart
from labcal.model.gains import GainTable
from labcal.solver.learning.evidence import by_chance, gains_at
from labcal.solver.learning.variances import HIGHEST, LOWEST, curvature_of, newton_step
from labcal.solver.point import Fit

__all__ = ["learn_gains", "price_of_variances", "unseen_variance"]

_WIDTH = 3.0
"""In nepers, of the prior on each log variance. Chips differ widely: 20 times the plausible size is two sigma."""
_RARE_VARIANCES = np.logspace(-6, 0, 19)
"""From 0.01 dB to 9 dB rms."""
_FALSE_ALARMS = 0.01
"""For each test. A rare part that is not needed costs time, and hardly any accuracy."""
_FAR_AHEAD = 3
"""Times the usual element's evidence. Where all elements have the part, theirs differ by less."""
_MOST_RARE_VALUES = 2048
"""Complex ones, in one part. They share a dense matrix, so a larger part counts only in the error bars."""
_CHANCE_OF_A_RARE_PART = 0.3
"""Before anything is read."""
_OVERLAP = 2
"""A step counts for this much less, since parts that overlap trade variance without moving the table."""
_HARDLY_SEEN = 0.5
"""Of one value. The step of a variance of which the readings have seen less changes no error bar that matters."""


def _seen(found: Fit) -> Floats:
    return np.clip(1 - found.system.value_variances[: found.point.gain_values], 0, 1)


def learn_gains(found: Fit, *, try_rare: bool = False) -> tuple[GainTable | None, float]:
    """Also returns the change, in nepers."""
    if (gains := found.point.gains) is None:
        return None, 0.0
    seen, values = _seen(found), found.system.values[: found.point.gain_values]
    away = gains.log_variance - gains.expected_log_variance
    step = newton_step(gains.by_band(values**2 - seen), gains.by_band(curvature_of(seen)), away, _WIDTH)
    learnt = replace(gains, log_variance=(gains.log_variance + step).clip(LOWEST, HIGHEST))
    if try_rare and (wider := _with_rare_parts(found, learnt)) is not learnt:
        return wider, np.inf
    return learnt, float(np.abs(step[gains.by_band(seen) > _HARDLY_SEEN]).max(initial=0)) / _OVERLAP


def price_of_variances(gains: GainTable) -> float:
    """Minus twice the log of their prior."""
    return float(np.sum((gains.log_variance - gains.expected_log_variance) ** 2)) / _WIDTH**2


def _rare_evidence(found: Fit) -> Iterator[tuple[GainPart, Floats]]:
    """For each rare part: the rows of its `places` x `_RARE_VARIANCES`. It is zero for a row that is in the fit."""
    point, log, gains = found.linearised_at, found.point.log, found.linearised_at.gains
    assert gains is not None
    pull = point.prediction.by_gain_factors(point.weight)
    for part in (part for part in gains.parts if part.rare):
        is_out, slopes = ~gains.fitted[gains.places[part.name][:, 0]], gains.entry_slopes(part, log, pull)
        evidence = np.zeros((len(is_out), len(_RARE_VARIANCES)))
        for row in np.flatnonzero(is_out).tolist():
            entries = np.flatnonzero((log.element == row) | (not part.own))
            read = np.compress(slopes[entries].any(axis=0), slopes[entries], axis=1).conj().view(float)
            summing = sparse.csr_array(
                (np.ones(len(entries)), (log.row[entries], np.arange(len(entries)))), (len(log), len(entries))
            )
            if read.size:
                gram = found.system.unexplained(np.column_stack([summing @ read, found.system.target]))
                evidence[row] = gains_at(gram, found.surplus, _RARE_VARIANCES)
        yield part, evidence


def _rows_wanted(evidence: Floats) -> Bools:
    """One faulty element bends the shared curve, and so makes the sound ones look odd too. It goes in first, alone."""
    best = evidence.max(axis=1)
    wanted = best > by_chance(_FALSE_ALARMS / len(evidence))
    if wanted.any() and best.max() > _FAR_AHEAD * np.median(np.delete(best, best.argmax()) if len(best) > 1 else 0):
        return np.asarray(best == best.max())
    return np.asarray(wanted | (evidence[~wanted].sum(axis=0).max() > by_chance(_FALSE_ALARMS)))


def _with_rare_parts(found: Fit, gains: GainTable) -> GainTable:
    """The same table, if none is called for."""
    for part, evidence in _rare_evidence(found):
        places = gains.places[part.name]
        wanted = _rows_wanted(evidence)
        fitted, log_variance = gains.fitted.copy(), gains.log_variance.copy()
        fitted[places[wanted]] = True
        if fitted[places].sum() <= _MOST_RARE_VALUES and not np.array_equal(fitted, gains.fitted):
            if not gains.fitted[places].any():
                log_variance[gains.band[places[0, 0]]] = np.log(_RARE_VARIANCES[evidence[wanted].sum(axis=0).argmax()])
            return replace(gains, fitted=fitted, log_variance=log_variance)
    return gains


def unseen_variance(found: Fit) -> Floats:
    """Elements x gain codes: the variance, of gain and of phase alike, expected of the parts outside the fit."""
    gains = found.point.gains
    assert gains is not None
    variance = np.zeros(gains.acts_as.shape)
    for part, evidence in _rare_evidence(found):
        prior = np.log(_CHANCE_OF_A_RARE_PART / len(_RARE_VARIANCES))
        chances = special.softmax(np.append(evidence.sum(axis=0) / 2 + prior, np.log1p(-_CHANCE_OF_A_RARE_PART)))
        out = ~gains.fitted[gains.places[part.name][:, :1]]
        reach = np.sum((part.by_gain - part.by_gain[-1]) ** 2, axis=1) * np.mean(np.sum(part.by_code**2, axis=1))
        variance += out * reach * (chances[:-1] @ _RARE_VARIANCES)
    return variance
