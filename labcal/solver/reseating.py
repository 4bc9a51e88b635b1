"""Moving single states to a better place than the fit's steps can reach.

A move is made if it lowers  Σ r² + GLITCH·(readings left out) + |x - expected|² / width²,  where the last part says
how far the state x lies from what its element's other codes suggest.
"""

from dataclasses import replace

import numpy as np

from labcal.core.numeric import TINY, Complexes, Floats, ideal_ramp
from labcal.model.log import Log
from labcal.model.structured import StructuredTable
from labcal.solver.circles import GLITCH, Circles, other_culprits
from labcal.solver.point import Fit, Point

__all__ = ["blamed_anew", "expected_from_neighbours", "reseated", "untrapped"]

_BETTER = 6.0
"""Odds of 20 to 1. Short of that a state stays where it started, which is nearer the ramp and so the likelier."""
_RING, _MOST_SOUGHT, _ANOTHER_PLACE = 6, 64, 0.1
"""Starts around the origin; the most readings of a state that is sought; and a move that is no mere adjustment."""
_NEAR_CODES = 4
"""On either side. A shifter with more than four times as many codes is compared with these alone."""
_RAYLEIGH_MEDIAN = 1.177
"""The median size of a complex normal error, in standard deviations of one axis."""
_OWN_SCATTER = 1.5
"""An element is judged by its own scatter only where that is this many times the others', as for a stuck bit."""
_LEAST_SCATTER = 1e-3
"""Of an element's size, for a shifter with no errors at all."""


def expected_from_neighbours(log: Log, states: Complexes) -> tuple[Complexes, Floats]:
    """Each state as its element's other codes suggest it, and the usual distance (per axis) from that."""
    table, ramp = states.reshape(log.elements, log.codes), log.ramp
    shifts = range(-_NEAR_CODES, _NEAR_CODES + 1) if log.codes > 4 * _NEAR_CODES else range(log.codes)
    others = np.stack([np.roll(table / ramp, shift, axis=1) for shift in shifts if shift])
    expected = (np.median(others.real, axis=0) + 1j * np.median(others.imag, axis=0)) * ramp
    size, distance = np.median(abs(table), axis=1, keepdims=True) + TINY, abs(table - expected)
    usual = np.maximum(np.median(distance / size) * size, np.median(distance, axis=1, keepdims=True) / _OWN_SCATTER)
    return expected.ravel(), np.repeat(usual / _RAYLEIGH_MEDIAN + _LEAST_SCATTER * size, log.codes)


def reseated(found: Fit) -> Point:
    """Move each state that fits better on the other side of its references. If none does, the same point."""
    circles = Circles.of(found)
    circles = circles.take(circles.cost_now() > _BETTER)
    if not len(circles.states):
        return found.point
    circles, places, extra_cost = circles.elsewhere()
    better = circles.best_apart(-extra_cost - _BETTER)
    return circles.moved(better, places) if len(better) else found.point


def untrapped(found: Fit) -> Point:
    """For the structured table, whose start lies on the ramp. If nothing is found, the same point.

    A state that is far from the ramp may have settled where only some of its readings fit, with the rest left out.
    So states that the prior does not hold, or that have lost a reading, are sought afresh with all their readings.
    """
    point, table = found.point, found.point.table
    assert isinstance(table, StructuredTable)
    odd = table.unheld
    circles = Circles.of(found, (odd | (point.log.on.T @ ~point.used > 0)) & (point.log.reads <= _MOST_SOUGHT))
    if not len(circles.states):
        return point
    each = circles.take(np.repeat(np.arange(len(circles.states)), _RING))
    size = table.size[each.states // point.log.codes]
    places, cost = each.settle(np.resize(ideal_ramp(_RING, 1), len(size)) * size.astype(complex), each.real)
    expected, width = (part[each.states] for part in expected_from_neighbours(point.log, table.states))
    less_likely = np.minimum((abs(places - expected) ** 2 - abs(each.now - expected) ** 2) / width**2, GLITCH)
    gain = each.cost_now() + GLITCH * (each.real & ~each.used).sum(axis=1) - cost - less_likely * ~odd[each.states]
    if not len(best := each.best_apart((gain - 1) * (np.abs(places - each.now) > _ANOTHER_PLACE * size))):
        return point
    used = point.used.copy()
    used[each.rows[best]] = True
    return replace(each.moved(best, places), used=used)


def blamed_anew(found: Fit) -> Point:
    """Where the readings cannot say which of them is bad, blame the one that leaves the state nearest its fellows."""
    point = found.point
    if point.used.all() or not len((circles := Circles.of(found)).states):
        return point
    each, heeded, places, cost = other_culprits(circles)
    target, width = (part[each.states] for part in expected_from_neighbours(point.log, point.table.states))
    gain = (abs(each.now - target) ** 2 - abs(places - target) ** 2) / width**2 - cost
    changes = (heeded != each.used).any(axis=1) & (heeded.sum(axis=1) == each.used.sum(axis=1))
    if not len(best := each.best_apart((gain - 1) * changes)):
        return point
    used = point.used.copy()
    used[each.rows[best][each.real[best]]] = heeded[best][each.real[best]]
    return replace(each.moved(best, places), used=used)
