"""The table over gain codes, with its error bars.

An entry's complex log error is e + δu: that of its state at full gain, and that of the gain table. Against a reference
ē, which is the array's mean or the origin, its gain and its phase each have the variance

    var(e - ē) + [var(δu) + 2·cov(e - ē, δu)]

The first part is the state's own error bar. The bracket hardly depends on the phase code, and is taken as its mean over
a few of them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labcal.core.calibration import ByGain, Calibration
from labcal.core.numeric import OFF_CODE, TINY, Bools, Floats, Ints, flat_codes
from labcal.core.units import DB_PER_NEPER
from labcal.model.gain_shapes import is_working
from labcal.model.term import GAIN_AND_PHASE
from labcal.solver.estimate import Estimate
from labcal.solver.findings.gains import curves_of, gain_findings, usual_curve
from labcal.solver.learning.gains import unseen_variance
from labcal.solver.point import Fit, Point
from labcal.solver.stuck_gains import doubt_of_stuck_gains
from labcal.solver.uncertainty import UNKNOWN_GAIN_DB, UNKNOWN_PHASE_DEG

__all__ = ["added_variances", "curve_doubt", "log_slopes", "with_gain_table"]

_SAMPLE_CODES = 8
_LEAST_SHARE = 0.25
"""Of a state's variance. The bracket can be negative, and being a mean it could otherwise take the whole."""
_FAULT_IN_SIGMAS = 2
"""At a code that no reading vouches for, a faulty element's error bars span its fault with this many."""
_READS_WITHOUT_A_PATTERN = 3
"""One reading can check what a stuck bit predicts. A value with no prediction has a twin until it has this many."""


class Added(NamedTuple):
    """The bracket, for elements x gain codes."""

    gain_nepers2: Floats
    phase_rad2: Floats
    relative_phase_rad2: Floats


def log_slopes(point: Point, elements: Ints, gains: Ints, codes: Ints) -> tuple[Floats, Floats]:
    """For each of these entries, the slopes of δu's gain and of its phase against the gain table's scaled values."""
    assert point.gains is not None
    members, column = np.unique(elements, return_inverse=True)
    singles = np.full((len(codes), len(members)), OFF_CODE)
    singles[np.arange(len(codes)), column] = flat_codes(codes, gains, point.log.codes)
    log = point.log.to_come(members, singles)
    slopes = point.gains.slopes(log, 1 / (point.gains.factor(log) + TINY))
    return point.gains.real_slopes(slopes), point.gains.real_slopes(-1j * slopes)


def curve_doubt(found: Fit, element: int) -> Floats:
    """For each gain code of that element: the larger standard deviation, of its gain or of its phase, in nepers."""
    gains, values = np.arange(found.point.log.gain_codes), slice(found.point.gain_values)
    slopes = np.array(log_slopes(found.point, np.full_like(gains, element), gains, np.zeros_like(gains)))
    return np.asarray(
        np.sqrt(np.sum(slopes @ found.system.term_covariance[values, values] * slopes, axis=2).max(axis=0))
    )


def _with_values(found: Fit, members: Ints, weights: Floats) -> Floats:
    """(gain, phase) x sums x values: the covariance of Σ weights·e, over the members' states, with each value."""
    states = found.point.table.states.reshape(found.point.log.elements, -1)[members].ravel()
    radial = weights / np.where(states == 0, TINY**0.5, states).conj()
    on_states = np.vstack([radial * part for part in GAIN_AND_PHASE])
    covariance = found.system.covariance_with(members, on_states, np.zeros((len(on_states), len(found.system.values))))[
        1
    ]
    return covariance[:, : found.point.gain_values].reshape(2, len(weights), -1)


def added_variances(found: Fit, estimate: Estimate, live: Bools) -> Added:
    point, log = found.point, found.point.log
    sample = np.unique(np.arange(_SAMPLE_CODES) * log.codes // _SAMPLE_CODES)
    gains, codes = (each.ravel() for each in np.meshgrid(np.arange(log.gain_codes), sample, indexing="ij"))
    references = np.array(
        [np.repeat(live / live.sum() / log.codes, log.codes), np.arange(log.states) == live.argmax() * log.codes]
    )
    (level, _), (mean_phase, origin) = _with_values(found, np.arange(log.elements), references)
    covariance, added = found.system.term_covariance, np.zeros((3, log.elements, log.gain_codes))
    for element in np.flatnonzero(live):
        slopes = log_slopes(point, np.full(len(codes), element), gains, codes)
        touched = np.flatnonzero(slopes[0].any(axis=0) | slopes[1].any(axis=0))
        own = _with_values(found, np.array([element]), np.eye(log.codes)[sample])
        of_gain, of_phase = (each[:, touched] for each in slopes)
        gain, phase = (
            np.sum(each @ covariance[np.ix_(touched, touched)] * each, axis=1) for each in (of_gain, of_phase)
        )
        kinds = (
            (gain, of_gain, own[0] - level),
            (phase, of_phase, own[1] - origin),
            (phase, of_phase, own[1] - mean_phase),
        )
        for at, (variance, slope, with_state) in enumerate(kinds):
            cross = np.sum(slope.reshape(log.gain_codes, len(sample), -1) * with_state[:, touched], axis=2)
            added[at, element] = (variance.reshape(cross.shape) + 2 * cross).mean(axis=1)
    return Added(*estimate.widening * added)


def _widened(table: ByGain, gain_nepers2: Floats, phase_rad2: Floats, relative_phase_rad2: Floats) -> ByGain:
    """With these variances added, each for elements x gain codes."""

    def sigma(now: Floats, variance: Floats, unit: float, most: float) -> Floats:
        return np.minimum(np.sqrt(np.maximum(now**2 + unit**2 * variance[..., None], _LEAST_SHARE * now**2)), most)

    return ByGain(
        table.response,
        sigma(table.gain_sigma_db, gain_nepers2, DB_PER_NEPER, UNKNOWN_GAIN_DB),
        sigma(table.phase_sigma_deg, phase_rad2, np.degrees(1), UNKNOWN_PHASE_DEG),
        sigma(table.relative_phase_sigma_deg, relative_phase_rad2, np.degrees(1), UNKNOWN_PHASE_DEG),
    )


def _doubt_of_a_fault(table: ByGain, point: Point, live: Bools) -> Floats:
    """Elements x gain codes: the variance to add if that element is faulty.

    A faulty control may not follow the pattern that was fitted to it, since the chip's own bits are not known here.
    So its gain codes are trusted only where they were read, and none of those readings had to be left out.
    """
    assert point.gains is not None
    log, curves = point.log, curves_of(table)
    reads, lost = np.zeros((2, *curves.shape))
    np.add.at(reads, (log.element, log.gain), 1)
    np.add.at(lost, (log.element, log.gain), ~point.used[log.row])
    least = np.full((log.elements, 1), _READS_WITHOUT_A_PATTERN)
    least[[each.element for each in point.gains.stuck]] = 1
    in_doubt, usual = (reads < least) | (lost > 0), usual_curve(curves, live)
    in_doubt[:, -1] = False
    fault = np.abs(np.log(curves / usual + TINY))[:, is_working(np.abs(usual))].max(axis=1, keepdims=True)
    return np.asarray(in_doubt * (fault / _FAULT_IN_SIGMAS) ** 2)


def with_gain_table(found: Fit, estimate: Estimate, cal: Calibration) -> Calibration:
    """`cal` has the tables at full gain. What may be there but is not in the fit widens the error bars too.

    A control that is stuck as a whole has no pattern to doubt.
    """
    gains, unseen = found.point.gains, unseen_variance(found)
    assert gains is not None
    table = cal.by_gain._replace(response=cal.response[:, None] * gains.whole())
    table = _widened(table, *(each + unseen for each in added_variances(found, estimate, cal.live)))
    findings = tuple(gain_findings(gains, table, cal.live))
    wholly_stuck = {each.element for each in gains.stuck if each.bit is None}
    faulty = [each.element for each in findings if each.element is not None and each.element not in wholly_stuck]
    of_gain, of_phase = doubt_of_stuck_gains(found)
    of_gain[faulty] = of_phase[faulty] = _doubt_of_a_fault(table, found.point, cal.live)[faulty]
    return replace(cal, gain_table=_widened(table, of_gain, of_phase, of_phase), findings=findings + cal.findings)
