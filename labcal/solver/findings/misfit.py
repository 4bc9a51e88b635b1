"""The general test of fit, for whatever no term describes. It asks whether the residuals r are plain noise.

    repeats     Readings of one setting differ by noise alone. F is the variance of the rest of the residuals over
                theirs. It is found for all settings, and for those with many on, which singles and pairs must predict.
    left out    Glitches are few, and fall on all readings alike. So those left out must not gather where many are on.
    patterns    For slopes Z that follow time, level, element or the setting before, the evidence that r has a part
                along Z. It is found as for a term, but nothing is corrected by it.

For the repeats, F = ((Σ r² - w) / (ν - k)) / (w / k). Here w is the sum of squares of r about each setting's mean, k
the number of repeats, and ν the freedom that the fit leaves.

Noise averages down over a state's readings. An unknown effect need not, so when one is found, the whole unexplained
variance of a reading is added to each state's gain and to its phase.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from labcal.core.calibration import Finding
from labcal.core.numeric import TINY, Bools, Ints
from labcal.model.log import Log
from labcal.model.term import GAIN_AND_PHASE, for_each_element
from labcal.model.terms import MOST_ELEMENTS_ON_THEIR_OWN
from labcal.solver.learning.evidence import best_evidence, rounding, second_order
from labcal.solver.point import Fit, Point

__all__ = ["Misfit", "is_refuted_by_repeats", "misfit_of"]

_FALSE_ALARMS_PER_TEST = 3e-4
"""There are eight tests, so about 0.25 % of healthy runs get a misfit."""
_WORTH_MORE_READINGS, _SUSPICIOUS = 1e-5, 0.03
"""The second is enough where strong readings seem noisier than the rest, which an unknown effect can mimic."""
_LEAST_RATIO = 2.0
"""Of the variances. A long run can prove a smaller excess, but the noise that it finds has covered that already."""
_LEAST_USED = 0.9
"""If more readings than that go, they are no glitches."""
_NO_NOISE = 0.01
"""Of the noise's variance. Residuals this far below the least that the fit allows are its rounding."""
_BINS = 24
"""Of time, and of level."""
_ELEMENT_BINS = 128
"""Shared among the elements, each of which gets at least two."""
_MOST_ELEMENTS_FOR_PAIRS = 10
"""Two columns for each pair soon cost more than the fit. Larger arrays are tested by the number of others on."""


@dataclass(frozen=True)
class Misfit:
    """The test that came out worst."""

    chance: float
    """Of so bad a result on a healthy bench."""
    words: str
    variance: float
    """What to add to each state's."""
    wants_readings: bool

    @property
    def is_beyond_doubt(self) -> bool:
        return self.chance < _FALSE_ALARMS_PER_TEST

    @property
    def finding(self) -> Finding:
        return Finding("misfit", None, f"The readings do not fit the model: {self.words} The error bars were widened.")


def _repeats(found: Fit, rows: Bools) -> tuple[float, float] | None:
    """F among these rows, and its chance."""
    rows = rows & found.point.used
    if not rows.any():
        return None
    group, residual = np.unique(found.point.log.setting[rows], return_inverse=True)[1], found.point.residual[rows]
    within = float(np.sum((residual - (np.bincount(group, residual) / np.bincount(group))[group]) ** 2))
    repeats, freedom = len(group) - group.max() - 1, float(found.room[rows].sum())
    if not repeats or freedom < repeats + 1:
        return None
    ratio = (residual @ residual - within) / (freedom - repeats) / ((within + rounding(found)) / repeats)
    return (ratio, float(special.fdtrc(freedom - repeats, repeats, ratio))) if ratio > _LEAST_RATIO else None


def is_refuted_by_repeats(found: Fit) -> bool:
    """At far shorter odds than a finding needs."""
    repeats = _repeats(found, found.point.log.count_on > 0)
    return repeats is not None and repeats[1] < _SUSPICIOUS


def _left_out(found: Fit) -> float:
    """The chance that glitches would give as many, or as many among the many-on readings. Retakes count once."""
    log, used = found.point.log, found.point.used
    if used.mean() < _LEAST_USED:
        return 0.0
    many_on = log.count_on > 2
    among, total = (len(np.unique(log.setting[~used & rows])) for rows in (many_on, log.count_on > 0))
    return float(special.bdtrc(among - 1, total, many_on.mean())) if among else 1.0


def _in_bins(rank: Ints, bins: int) -> np.ndarray:
    """A column of ones and zeros for each of that many equal shares."""
    return np.asarray(np.eye(bins, dtype=bool)[rank * bins // (rank.max() + 1)])


def _since_the_last_reading(log: Log) -> tuple[Bools, Ints]:
    """For each entry: whether its element was on then, and the sign of its change of code."""
    keys = log.row * log.elements + log.element
    then = np.searchsorted(keys, keys - log.elements)
    return keys[then] == keys - log.elements, np.sign(log.on.indices - log.on.indices[then])


def _patterns(point: Point) -> Iterator[tuple[str, Any]]:
    """What each would mean, and the readings' slopes."""
    log, prediction, weight = point.log, point.prediction, point.weight
    by_gain, order = (weight * prediction.power)[:, None], np.arange(len(log))
    level = np.searchsorted(np.sort(prediction.power), prediction.power)
    yield "the level, as at a change of the meter's range", sparse.csr_array(by_gain * _in_bins(level, _BINS))
    if log.planned:
        yield "time, as when the source or the probe is unsteady", sparse.csr_array(by_gain * _in_bins(order, _BINS))
        was_on, step = _since_the_last_reading(log)
        switching = np.kron(np.column_stack([step * was_on, abs(step) * was_on, ~was_on]), GAIN_AND_PHASE)
        before = np.append(0, prediction.field[:-1])[:, None] * GAIN_AND_PHASE
        lingering = ((weight * prediction.by_field).conj()[:, None] * before).real
        yield (
            "the setting before, as when the array has not settled",
            np.hstack([prediction.by_factors(weight, switching), lingering]),
        )
    if log.elements > MOST_ELEMENTS_ON_THEIR_OWN or not log.has_many_on:
        return
    if log.planned:
        phases = 1j * _in_bins(order, max(2, _ELEMENT_BINS // log.elements))[log.row]
        yield (
            "time for single elements, as when a cable moves",
            prediction.by_factors(weight, for_each_element(log, phases)),
        )
    others = log.lit[log.row] if log.elements <= _MOST_ELEMENTS_FOR_PAIRS else log.count_on[log.row, None]
    yield (
        "which other elements are on, as from coupling beyond neighbours or a wrong geometry",
        prediction.by_factors(weight, for_each_element(log, np.kron(others, GAIN_AND_PHASE))),
    )


def _tests(found: Fit) -> Iterator[tuple[float, str]]:
    """Each one's chance, and its words."""
    point, log = found.point, found.point.log
    if (chance := _left_out(found)) < _SUSPICIOUS:
        count = f"{(~point.used).sum()} of {len(log)}"
        yield (
            chance,
            f"{count} were left out. Check connectors, the meter's range, and whether elements disturb each other.",
        )
    for which, rows in (("they", log.count_on > 0), ("those with many elements on", log.count_on > 2)):
        if repeats := _repeats(found, rows):
            yield (
                repeats[1],
                f"{which} scatter {math.sqrt(repeats[0]):.3g} times more than repeats of one setting do. "
                "Suspect elements that disturb each other, or too short a settling time.",
            )
    if found.is_thin:
        return
    slack, floor = second_order(found), rounding(found)
    for cause, slopes in _patterns(found.linearised_at):
        gram = found.system.for_evidence(slopes)
        gram[-1, -1] += floor
        if (gain := best_evidence(gram, found.surplus).gain - slack) > 0:
            yield float(special.chdtrc(1, gain)) / 2, f"what is left of them follows {cause}."


def misfit_of(found: Fit) -> Misfit | None:
    """None if no test has anything to say."""
    if found.scatter < _NO_NOISE or not (tests := list(_tests(found))):
        return None
    point, (chance, words) = found.point, min(tests)
    rows = point.log.count_on > (2 if point.log.has_many_on else 0)
    rows &= point.used | (_left_out(found) < _FALSE_ALARMS_PER_TEST)
    amplitude = point.residual * point.spread / (np.abs(point.prediction.by_field) + point.spread)
    unexplained = float(np.sum(amplitude[rows] ** 2) / (np.where(point.used, found.room, 1)[rows].sum() + TINY))
    worth_more = _SUSPICIOUS if point.noise.relative else _WORTH_MORE_READINGS
    return Misfit(chance, words, 2 * unexplained, chance < worth_more)
