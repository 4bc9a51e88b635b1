"""The terms that the bench was seen to have, each in plain words and with its size."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.numeric import TINY, Bools, Floats, decibels
from labcal.core.units import DB_PER_NEPER
from labcal.model.term import GAIN_AND_PHASE
from labcal.model.terms import Coupling, Drift, Droop, Heating, MeterCurve, Wander
from labcal.solver.estimate import Estimate
from labcal.solver.findings.bench import LEFT_IN, element_power
from labcal.solver.point import Fit

__all__ = ["drift_db", "term_findings", "unread_droop_db"]

_REMOVED = "That was fitted and removed"


def drift_db(found: Fit) -> Floats:
    """Each reading's level against the first's."""
    log, bench = found.point.log, found.point.bench
    if (values := bench.values_of(Drift.kind)) is None or not isinstance(term := bench.term(Drift.kind), Drift):
        return np.zeros(len(log))
    level_db = DB_PER_NEPER / 2 * log.keep(term.basis) @ values
    return np.asarray(level_db - level_db[0])


def unread_droop_db(found: Fit) -> float:
    """The doubt of the level in use, where no reading had all elements on."""
    term, values = found.point.bench.term(Droop.kind), found.point.bench.values_of(Droop.kind)
    return DB_PER_NEPER * term.beyond_the_readings(values) if isinstance(term, Droop) and values is not None else 0.0


@dataclass(frozen=True)
class _Seen:
    found: Fit
    values: Floats
    live: Bools
    element_power: float


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def _leakage(seen: _Seen) -> tuple[str, str]:
    leak_db = 10 * math.log10(abs(GAIN_AND_PHASE @ seen.values) ** 2 / seen.element_power + TINY)
    size = f"With everything off, the array leaks {leak_db:+.1f} dB against one element."
    unsure = " With so few readings, a meter's memory would look the same." if seen.found.is_thin else ""
    return size, f": the table holds each state's change from off.{unsure}"


def _drift(seen: _Seen) -> tuple[str, str]:
    size = f"The level drifted by {np.ptp(drift_db(seen.found)):.2f} dB during the run."
    return size, "; a longer warm-up would lessen it."


def _wander(seen: _Seen) -> tuple[str, str]:
    term = seen.found.point.bench.term(Wander.kind)
    assert isinstance(term, Wander)
    change = term.over_the_run(seen.values)[seen.live]
    change -= change.mean()
    size = f"{math.degrees(_rms(change.imag)):.1f} degrees and {DB_PER_NEPER * _rms(change.real):.2f} dB rms"
    return (
        f"The elements wandered apart during the run, by {size}.",
        ": the table is that at the run's end. They may go on moving, so let the unit and its cables settle.",
    )


def _heating(seen: _Seen) -> tuple[str, str]:
    change = Heating.cold_to_warm(seen.values)[seen.live]
    size = f"{math.degrees(_rms(change.imag)):.1f} degrees and {DB_PER_NEPER * _rms(change.real):.2f} dB"
    return (
        f"An element moves by {size} as it warms up, over about {Heating.time_constant(seen.values):.0f} readings.",
        ": the table is that of warm elements.",
    )


def _droop(seen: _Seen) -> tuple[str, str]:
    most = max(int(seen.found.point.log.count_on.max()), 2)
    loss_db, doubt_db = DB_PER_NEPER * Droop.loss(seen.values, most, 1), round(unread_droop_db(seen.found), 1)
    return (
        f"Every element {'loses' if loss_db > 0 else 'gains'} {abs(loss_db):.2f} dB with {most} on, or "
        f"{abs(loss_db) / (most - 1):.2f} dB for each after the first, as when a supply sags.",
        f", but with all on the level is uncertain by {doubt_db:.1f} dB."
        if doubt_db
        else ": the table is that with all on.",
    )


def _coupling(seen: _Seen) -> tuple[str, str]:
    term = seen.found.point.bench.term(Coupling.kind)
    assert isinstance(term, Coupling)
    pulls = np.abs(term.pulls(seen.values)).mean(axis=0)
    first, second = term.neighbours[pulls.argmax()]
    typical_db, worst_db = decibels(np.array([_rms(pulls), pulls.max()]))
    return (
        f"An element's field changes by {typical_db:.0f} dB of itself while a neighbour is on, and most between "
        f"elements {first} and {second} ({worst_db:.0f} dB).",
        ": the table is that with all on.",
    )


def _nonlinear(seen: _Seen) -> tuple[str, str]:
    point = seen.found.point
    power = np.array([seen.element_power, point.prediction.at_meter.max()])
    gain = MeterCurve().apply(power, point.log, seen.values).signal / power
    off_db, above_db = 10 * np.log10([gain[1] / gain[0], power[1] / power[0]])
    return (
        f"The readings are not linear: the highest, {above_db:.0f} dB above one element, is {abs(off_db):.2f} dB too "
        f"{'low' if off_db < 0 else 'high'} against it, as from compression or a detector's slope.",
        ": the table is that at low power.",
    )


def _memory(seen: _Seen) -> tuple[str, str]:
    size = f"Each reading holds {100 * seen.values.sum():.1f} % of those before it."
    return size, "; a longer settling time, or less averaging across readings, would lessen it."


_WORDS: dict[str, Callable[[_Seen], tuple[str, str]]] = {
    "leakage": _leakage,
    "drift": _drift,
    "wander": _wander,
    "heating": _heating,
    "droop": _droop,
    "coupling": _coupling,
    "nonlinear": _nonlinear,
    "memory": _memory,
}


def term_findings(found: Fit, estimate: Estimate, live: Bools, *, corrected: bool) -> Iterator[Finding]:
    """A classic solver's table is not `corrected`, so there a rough bench's term is a misfit."""
    bench = found.point.bench
    for term in (term for term in bench.terms if term.kind in found.seen):
        size, after = _WORDS[term.kind](
            _Seen(found, bench.values[bench.places[term]], live, element_power(estimate, live))
        )
        if corrected:
            yield Finding(term.kind, None, f"{size} {_REMOVED}{after}")
        else:
            yield Finding("misfit" if term.roughens else term.kind, None, f"{size} {LEFT_IN}")
