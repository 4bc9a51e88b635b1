"""What the codes span. It is the log's nominal span, unless the readings show beyond doubt that it is not.

The span S is shared by all elements. It is fitted on the ramp, where errors of single codes count as noise:

    in REV's sweeps     P_k = c + a·cos(S·k/K) + b·sin(S·k/K)       with a, b and c free in each sweep
    in any other log    √reading = |Σ z_n·exp(±j·S·k_n/K)|          with an offset z for each element

It replaces the nominal span if the sum of squares falls by a good share, and by more than chance allows (an F test).
The tables that are then fitted take up whatever error is left in it, as they do any error that elements share.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from labcal.core.numeric import OFF_CODE, TINY, Complexes, Floats, ideal_ramp
from labcal.model.log import Log
from labcal.model.ramp import LEAST_DEPARTURE_DEG, spans_sought
from labcal.solver.ramp_search import spectral_offsets
from labcal.solver.sweeps import Sweeps

__all__ = ["span_of_readings", "span_of_sweeps"]

_FALSE_ALARMS = 0.001
_MOST_LEFT, _MOST_LEFT_IF_ROUGH = 0.75, 0.45
"""Of the sum of squares at the nominal span. Errors that elements share seldom gain as much as the first. A fit that
stays far from the ramp may have a faulty element, which can gain more."""
_OTHER_STARTS_DEG = (260.0, 470.0, 580.0)
_NEAR_THE_RAMP = 0.13
"""The rms misfit of an amplitude, against one element's. Shifters within 10 degrees and 1.5 dB leave 0.1."""
_STEPS, _SETTLED = 25, 0.002
"""At most; and the share of its cost that a step must gain."""
_FIRST_DAMPING, _DAMPING_FACTOR, _MOST_DAMPING = 1e-3, 10, 10
_MOST_ELEMENTS, _OF_A_LARGER_ARRAY, _HUBS = 64, 16, 3
"""A larger array is judged by the readings among its first elements and its busiest, which are the references."""
_MOST_READINGS = 600
"""They fix the span to a degree or two."""


def _is_clear(at_nominal: float, at_best: float, freedom: float, most_left: float = _MOST_LEFT) -> bool:
    if freedom < 1 or not at_best < most_left * at_nominal:
        return False
    return bool((at_nominal - at_best) * freedom > special.fdtri(1, freedom, 1 - _FALSE_ALARMS) * at_best)


def span_of_sweeps(sweeps: Sweeps) -> float:
    """REV's table cannot take up a small departure, so any that is clear is used."""
    codes, spans = sweeps.log.codes, np.append(spans_sought(sweeps.log.codes), sweeps.log.span_deg)
    ramps = ideal_ramp(codes, 1, spans)
    basis = np.linalg.qr(np.stack([np.ones(ramps.shape), ramps.real, ramps.imag], axis=2))[0]
    by_element = []
    for found in sweeps.by_element.values():
        scaled = np.array([sweep.power / sweep.slope for sweep in found])
        by_element.append(np.sum(scaled**2) - np.sum((scaled @ basis) ** 2, axis=(1, 2)))
    squares = np.array(by_element).clip(TINY)
    least = squares.min(axis=1)
    weights = 1 / np.maximum(squares[:, squares.sum(axis=0).argmin()], np.median(least))  # a faulty element counts less
    pooled, nominal = weights @ squares, len(spans) - 1
    best, freedom = int(pooled.argmin()), len(squares) * (codes - 3) - 1  # its sweeps repeat an element's errors
    most_agree = np.mean(squares[:, best] < squares[:, nominal]) > 1 / 2
    is_clear = 0 < best < nominal - 1 and most_agree and _is_clear(pooled[nominal], pooled[best], freedom)
    return float(spans[best if is_clear else nominal])


class _Trial(NamedTuple):
    squares: float
    span_deg: float
    offsets: Complexes


class _OnTheRamp:
    """Least squares in amplitude. Each reading is weighed by its count of elements, each of which adds its errors."""

    def __init__(self, log: Log) -> None:
        self.log, self.members = log, np.unique(log.element)
        codes, weight = log.codes_on[:, self.members], 1 / np.sqrt(log.count_on)
        self._lit, self._amplitude = (codes != OFF_CODE) * weight[:, None], np.sqrt(log.power.clip(0)) * weight
        self._rad_per_deg = np.radians(log.phase_sense * codes / log.codes)

    def _ramps(self, span_deg: float) -> Complexes:
        return np.asarray(self._lit * np.exp(1j * span_deg * self._rad_per_deg))

    def _trial(self, span_deg: float, offsets: Complexes) -> _Trial:
        return _Trial(float(np.sum((self._amplitude - abs(self._ramps(span_deg) @ offsets)) ** 2)), span_deg, offsets)

    def held_at(self, span_deg: float) -> _Trial:
        offsets = spectral_offsets(replace(self.log, span_deg=span_deg))[self.members]
        return self.descended(self._trial(span_deg, offsets), span_is_free=False)

    def descended(self, trial: _Trial, *, span_is_free: bool = True) -> _Trial:
        """Levenberg-Marquardt. With u for the phase of a reading's field F, d|F| = Re(conj(u)·dF)."""
        damping = _FIRST_DAMPING
        for _ in range(_STEPS):
            ramps = self._ramps(trial.span_deg)
            field = ramps @ trial.offsets
            along = ramps * np.exp(-1j * np.angle(field))[:, None]
            by_span = (1j * along * self._rad_per_deg @ trial.offsets).real if span_is_free else np.zeros(len(field))
            slopes: Floats = np.column_stack([by_span, along.real, -along.imag])
            normal = slopes.T @ slopes
            damped = normal + np.diag(damping * normal.diagonal() + TINY)
            step = np.linalg.solve(damped, slopes.T @ (self._amplitude - abs(field)))
            real, imaginary = np.split(step[1:], 2)
            tried = self._trial(trial.span_deg + step[0], trial.offsets + real + 1j * imaginary)
            if tried.squares < trial.squares:
                if tried.squares > (1 - _SETTLED) * trial.squares:
                    return tried
                trial, damping = tried, max(damping / _DAMPING_FACTOR, _FIRST_DAMPING**2)
            elif (damping := damping * _DAMPING_FACTOR) > _MOST_DAMPING:
                break
        return trial


def _sample(log: Log) -> Log:
    rows = log.count_on > 0
    if log.elements > _MOST_ELEMENTS:
        busiest = np.argsort(-np.bincount(log.element), kind="stable")[:_HUBS]
        outside = (log.element >= _OF_A_LARGER_ARRAY) & ~np.isin(log.element, busiest)
        rows &= np.bincount(log.row, outside, len(log)) == 0
    rows[np.random.default_rng(0).permutation(np.flatnonzero(rows))[_MOST_READINGS:]] = False
    return log.only(rows)


def span_of_readings(log: Log) -> float:
    """Readings of one element alone say nothing of the span, and repeats of a setting no more than the first."""
    log = _sample(log.at_full_gain)
    settings, members = len(np.unique(log.setting[log.count_on > 1])), len(np.unique(log.element))
    if (freedom := min(settings, int(np.count_nonzero(log.reads))) - members - 1) < 1:
        return log.span_deg
    problem, rough = _OnTheRamp(log), _NEAR_THE_RAMP**2 * (len(log) - 2 * members)
    nominal = problem.held_at(log.span_deg)
    best = problem.descended(nominal)
    if best.squares > rough:  # it may be in a wrong valley
        trials = [best, *(problem.descended(problem.held_at(span_deg)) for span_deg in _OTHER_STARTS_DEG)]
        best = min(trials, key=lambda trial: trial.squares)
    spans, most_left = spans_sought(log.codes), _MOST_LEFT_IF_ROUGH if best.squares > rough else _MOST_LEFT
    departs = spans[0] < best.span_deg < spans[-1] and abs(best.span_deg - log.span_deg) > LEAST_DEPARTURE_DEG
    return best.span_deg if departs and _is_clear(nominal.squares, best.squares, freedom, most_left) else log.span_deg
