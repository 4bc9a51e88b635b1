"""Starting points that neither mirror nor trap.

Every start is first found on the ramp, which has only one complex unknown for each element. Conjugating a whole
table changes no reading, and the ramp's known sense of turning is what tells a table from its mirror image.

    turning = (E₊ - E₋) / (E₊ + E₋)        E± = Σ |X(±m)|² / m, for the Fourier transform X of an element over its codes
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import TINY, Complexes, Floats, ideal_ramp
from labcal.core.prior import Prior
from labcal.model.bench import BenchTerms
from labcal.model.log import Log
from labcal.model.structured import StructuredTable
from labcal.model.tables import PlainTable
from labcal.model.terms.leakage import Leakage
from labcal.solver.classic.closed_form import closed_form
from labcal.solver.fit import ROUGH, descend, descend_reseating, with_noise_as_seen
from labcal.solver.learning.noise import first_noise
from labcal.solver.point import Point

__all__ = ["OFF_THE_RAMP", "anchor_of", "free_start", "on_the_ramp", "structured_start", "turning", "with_leakage"]

_CLEARLY_BETTER = 12.0
"""In twice the log likelihood. Short of it, the start nearer the ramp is the likelier truth."""
_MOST_FREEDOM = 400
"""Starts are not followed to the bottom, so their costs are good to no better than this many readings would show."""
_STEPS = 15
"""Enough to tell which of two starts is the better."""
_STRONG_LEAKAGE = 0.3
"""Of one element. A start with the wrong phase for so strong a leakage may stay wrong, so four are tried."""
_LEAKS = 0.05
"""Weaker leakage disturbs no start, and is left out of it, where it could take the place of a stuck element."""
_SHAKEN_STARTS, _SHAKE_RAD, _MOST_SHAKEN_STATES = 4, 0.7, 256
"""For shifters far from the ramp, where there are no pairs for the closed form."""
_FIRST_FIELD = 1e-3
"""30 dB SNR. The first steps then lean on the prior, and do not chase noise."""
_STILL = 1e-3
"""Of an element's constant part. It keeps the turning of a stuck shifter near zero."""
OFF_THE_RAMP = 0.6
"""Of the typical element's part on the ramp. Healthy ones stay above this; a stuck quarter-turn bit leaves 0.7."""
_ONE_GROUP = 16
"""Up to this many elements are solved together anyway, so any of them may be the anchor."""


def _leakage_size(log: Log) -> float:
    """All-off readings give the size of the leakage but not its phase."""
    dark = log.power[log.count_on == 0]
    return float(np.sqrt(max(dark.min(), 0))) if len(dark) else 0.0


def _leakages(log: Log) -> Iterator[BenchTerms]:
    if (size := _leakage_size(log)) < _LEAKS:
        yield BenchTerms.absent()
        return
    for leak in size * ideal_ramp(4 if size > _STRONG_LEAKAGE else 1, 1):
        yield BenchTerms.absent((Leakage(),)).with_term(Leakage.kind, np.array([leak.real, leak.imag]))


def with_leakage(point: Point) -> Point:
    """An all-off reading has no slope against a leakage of zero, so the fit starts from the size that they show."""
    if point.bench.values_of(Leakage.kind) is not None or not (size := _leakage_size(point.log)):
        return point
    return replace(point, bench=point.bench.with_term(Leakage.kind, np.array([size, 0])))


def on_the_ramp(log: Log, offsets: Complexes) -> Point:
    """The bottom of the valley in which these offsets lie."""
    starts = (Point.at(log, PlainTable.ramp(log, offsets), bench, first_noise(log)) for bench in _leakages(log))
    return min((descend(start).point for start in starts), key=lambda point: point.cost)


def turning(table: Complexes) -> Floats:
    """For each element, from -1 (phase falls with the code) to +1 (it rises)."""
    energy = np.abs(np.fft.fft(table)) ** 2
    orders = np.arange(1, (table.shape[1] + 1) // 2)
    rising, falling = energy[:, orders] @ (1 / orders), energy[:, -orders] @ (1 / orders)
    return np.asarray((rising - falling) / (rising + falling + _STILL * energy[:, 0] + TINY))


def _free_tables(log: Log, on_ramp: Complexes) -> Iterator[Complexes]:
    yield on_ramp
    with suppress(UndeterminedError):
        table = closed_form(log)
        yield table * np.exp(1j * np.angle(np.vdot(table, on_ramp)))
    if log.has_many_on and log.states <= _MOST_SHAKEN_STATES:
        for turns in np.random.default_rng(0).normal(size=(_SHAKEN_STARTS, log.states)):
            yield on_ramp * np.exp(1j * _SHAKE_RAD * turns)


def free_start(ramp: Point) -> Point:
    """Free the states from the ramp; the closed form takes over where the shifters are far from it."""
    log, start, best = ramp.log, None, None
    needed = np.exp(-_CLEARLY_BETTER / np.clip(len(log) - 2 * log.states, 1, _MOST_FREEDOM))
    for table in map(PlainTable.free, _free_tables(log, ramp.table.states)):
        start = replace(start, table=table) if start else Point.at(log, table, ramp.bench, ramp.noise)
        found = descend_reseating(start, _STEPS, ROUGH)
        best = found if best is None or found.point.cost < best.point.cost * needed else best
    assert best is not None
    point = with_noise_as_seen(best)
    states = point.table.states.reshape(log.elements, -1)
    if log.phase_sense * (turning(states) @ np.abs(states).mean(axis=1) ** 2) >= 0:
        return point
    leakage = replace(point.bench, values=point.bench.values * np.resize([1, -1], len(point.bench.values)))
    return replace(point, table=PlainTable.free(states.conj().ravel()), bench=leakage)


def structured_start(ramp: Point, prior: Prior) -> Point:
    log = ramp.log
    table = StructuredTable.near(ramp.table.states[:: log.codes], prior, log.ramp)
    return Point.at(log, table, ramp.bench, replace(ramp.noise, field=_FIRST_FIELD), anchor_of(log, table))


def anchor_of(log: Log, table: StructuredTable) -> int:
    """The busiest element. But its part on the ramp fixes the origin of phase, and a stuck shifter has none."""
    busiest = int(log.lit[log.count_on > 1].sum(axis=0).argmax())
    on_ramp = np.abs(table.offsets)
    stuck = on_ramp[busiest] < OFF_THE_RAMP * np.median(on_ramp)
    return int(on_ramp.argmax()) if stuck and log.elements <= _ONE_GROUP else busiest
