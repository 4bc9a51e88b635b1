"""The structured table's prior, from earlier units of the same design.

Each unit's deviation from its ramp, x_nk / (ramp_k·offset_n) - 1, is split into the design's typical deviation, what
the unit's channels share beyond that, and each channel's own. Medians keep a faulty unit from doing much harm.

A prior keeps its typical deviation against the ramp of a whole turn, so that this holds the design's span too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.numeric import TINY, Complexes, ideal_ramp
from labcal.core.prior import Prior
from labcal.model.ramp import WHOLE_TURN_DEG, span_of
from labcal.model.structured import bands, harmonics, vague_prior

__all__ = ["on_its_own_ramp", "prior_from"]

_MOST_DEVIATION = 2.0
"""A stuck element has no offset on the ramp, and so no bounded deviation."""
_UNITS_FOR_A_SPREAD = 3
"""The fewest of which a median can set one aside."""
_SMALL_SAMPLE = 4
"""The variances are raised by this over the number of units, since the typical deviation is itself uncertain."""
_LEAST_VARIANCE = 1e-8
"""Identical simulated units would otherwise give a prior that no reading could move."""
_WIDTH = 1.0
"""In nepers: a new unit's variances are expected within a factor of e of the earlier ones'."""


def prior_from(units: Sequence[Calibration], phase_sense: int, gain_codes: int = 1) -> Prior:
    """`gain_codes` are those that the new run calibrates. Units without any still tell of the shifters."""
    if len({unit.response.shape for unit in units}) > 1 or any(unit.phase_sense != phase_sense for unit in units):
        raise InputError("The earlier runs must have this array's size and phase sense. Leave the others out.")
    if any(unit.per_element for unit in units):
        raise InputError("A REV run says nothing of single codes, so it cannot be a prior. Leave it out.")
    tables = np.array([unit.response for unit in units])
    codes, span_deg = tables.shape[2], span_of(np.concatenate(tables), phase_sense)
    prior = _learnt(tables / (ramp := ideal_ramp(codes, phase_sense, span_deg)))
    if span_deg != WHOLE_TURN_DEG:
        prior = replace(prior, typical=(1 + prior.typical) * ramp / ideal_ramp(codes, phase_sense) - 1)
    if gain_codes == 1 or not (with_gains := [unit for unit in units if unit.gain_table]):
        return prior
    if any(unit.gain_codes != gain_codes for unit in with_gains):
        raise InputError(
            f"The earlier runs must have this array's {gain_codes} gain codes, or none. Leave the others out."
        )
    return replace(prior, by_gain=_usual_effect(with_gains))


def on_its_own_ramp(prior: Prior, phase_sense: int) -> tuple[Prior, float]:
    """With its typical deviation against the ramp of the earlier units' span; and that span."""
    shape = (1 + prior.typical) * ideal_ramp(codes := prior.typical.shape[1], phase_sense)
    if (span_deg := span_of(shape, phase_sense)) == WHOLE_TURN_DEG:
        return prior, span_deg
    return replace(prior, typical=_deviation(shape / ideal_ramp(codes, phase_sense, span_deg))), span_deg


def _deviation(flat: Complexes) -> Complexes:
    """Of tables that have been divided by their ramp."""
    return np.asarray(flat / (flat.mean(axis=-1, keepdims=True) + TINY) - 1)


def _usual_effect(units: Sequence[Calibration]) -> Complexes:
    """ln(x_ngk / x_nk) of the median element. Its phase runs on from the last gain code, with no jump of a turn."""
    effect = np.concatenate([unit.response_by_gain[unit.live] / unit.response[unit.live, None] for unit in units])
    usual = np.median(effect.real, axis=0) + 1j * np.median(effect.imag, axis=0)
    return np.asarray(np.log(np.abs(usual) + TINY) + 1j * np.unwrap(np.angle(usual[::-1]), axis=0)[::-1])


def _learnt(flat: Complexes) -> Prior:
    units, elements, codes = flat.shape
    deviation = _deviation(flat).view(float).clip(-_MOST_DEVIATION, _MOST_DEVIATION)
    typical, vague = np.median(deviation, axis=0), vague_prior(elements, codes)
    if units < _UNITS_FOR_A_SPREAD:
        return Prior(typical.view(complex), vague.own, vague.shared, units=units)
    rest = np.moveaxis((deviation - typical).reshape(units, elements, codes, 2), -1, 2) @ harmonics(codes)
    shared = np.median(rest, axis=1, keepdims=True)
    spreads, raised = [], (1 + _SMALL_SAMPLE / units) * elements / (elements - 1)
    for part, default in ((rest - shared, vague.own), (shared, vague.shared)):
        spread = default.copy()
        for band in np.unique(bands(codes)):
            power = (part[..., bands(codes) == band] ** 2).mean(axis=-1).reshape(-1, 2)
            spread[:, band] = np.log(np.median(power, axis=0) * raised + _LEAST_VARIANCE)
        spreads.append(spread)
    return Prior(typical.view(complex), spreads[0], spreads[1], _WIDTH, units)
