"""Starts for an array that may have a stuck shifter.

Every other start puts each element on the ramp, x_k = z·exp(±2πj·k/K). A stuck one has x_k = c at every code, so none
of it lies there, and the fit may call it dead or bend the others around it. An element is suspect if

    |z| < OFF_THE_RAMP · a

    z   its part on the ramp, as fitted
    a   its amplitude when read alone; or the typical element's, if it never was
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labcal.core.numeric import TINY, Complexes, Floats, ideal_ramp
from labcal.model.bench import BenchTerms
from labcal.model.log import Log
from labcal.model.structured import FREE_VARIANCE, StructuredTable
from labcal.model.tables import PlainTable
from labcal.solver.fit import descend
from labcal.solver.learning.noise import first_noise
from labcal.solver.point import Point
from labcal.solver.starts import OFF_THE_RAMP

__all__ = ["stuck_starts"]

_RADIATES = 0.2
"""Of the strongest element's amplitude. A weaker one bends the others too little to matter, stuck or not."""
_MOST_SUSPECTS = 2
"""Each costs a whole fit."""
_PHASES = 4
"""Of c, to start from."""


def _amplitudes(log: Log, table: StructuredTable) -> Floats:
    states, power = log.with_count(1)
    reads, total = (np.bincount(states[:, 0] // log.codes, each, log.elements) for each in (None, power))
    return np.where(reads > 0, np.sqrt(total.clip(0) / np.maximum(reads, 1)), np.median(table.size))


def _with_one_still(point: Point, offsets: Complexes, element: int) -> Complexes:
    """Elements x codes: the others on the ramp, and this one's states free."""
    log, starts = point.log, []
    for turn in ideal_ramp(_PHASES, 1):
        table = PlainTable.ramp(
            log, np.where(np.arange(log.elements) == element, turn, 1) * offsets, np.array([element])
        )
        start = Point.at(log, table, BenchTerms.absent(), first_noise(log))
        starts.append(descend(replace(start, gains=point.gains)).point)
    return min(starts, key=lambda each: each.cost).table.states.reshape(log.elements, -1)


def stuck_starts(point: Point) -> Iterator[Point]:
    """One for each suspect of this structured fit, with that element's prior let go of."""
    log, table = point.log, point.table
    assert isinstance(table, StructuredTable)
    on_ramp, amplitudes = table.offsets, _amplitudes(log.at_full_gain, table)
    share = np.where(amplitudes > _RADIATES * amplitudes.max(), np.abs(on_ramp) / amplitudes.clip(min=TINY), np.inf)
    suspects = np.argsort(share, kind="stable")[:_MOST_SUSPECTS]
    for element in suspects[share[suspects] < OFF_THE_RAMP].tolist():
        states = _with_one_still(point, amplitudes * np.exp(1j * np.angle(on_ramp)), element)
        start = StructuredTable.near(states[:, 0], table.prior, log.ramp)
        this = np.arange(log.elements) == element
        odd = np.where(this, max(np.log(FREE_VARIANCE) - start.own.max(), 0.0), 0.0)
        start = replace(start, states=np.where(this[:, None], states, start.table).ravel(), odd=odd)
        yield replace(point, table=start.centred())
