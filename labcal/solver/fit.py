"""The one fitting loop, for any table with any terms.

It lowers the cost of `point.py`, Σ r² + Σ u² + the table's prior, and takes turns at two things:

    descend     Gauss-Newton steps on the table and the terms' values, with the variances held
    learn       the variances: of the noise, of each term, of the shifters and of the gain table; and which readings
                to leave out

A step solves (JᵀJ + P + μ·diag JᵀJ)·Δθ = Jᵀr - P·θ.

    θ       the table's unknowns and the terms' values, each from its prior's mean
    r, J    the readings' residuals in standard deviations, and the predictions' slopes against θ on that scale
    P, μ    the priors' precision, and the damping

Each variance goes to where the readings are most probable once all values are integrated out (the evidence). A term
that the bench lacks thus shrinks to nothing and leaves the fit.
"""

from dataclasses import replace

import numpy as np

from labcal.core.numeric import Bools
from labcal.model.structured import StructuredTable
from labcal.solver.learning.gains import learn_gains
from labcal.solver.learning.jumps import learn_jumps
from labcal.solver.learning.noise import learn_kind, learn_size
from labcal.solver.learning.outliers import readmitted, worst_left_out
from labcal.solver.learning.shifters import learn_spread, with_doubt
from labcal.solver.learning.terms import TermEvidence, learn_widths
from labcal.solver.point import Fit, Point
from labcal.solver.reseating import blamed_anew, reseated, untrapped

__all__ = ["ROUGH", "descend", "descend_reseating", "finished", "fit", "softened", "softly", "with_noise_as_seen"]

ROUGH, _USUAL, _EXACT = 1e-2, 1e-3, 1e-6
"""A descent ends when the linear model foretells a step's cost to within this share, since no more is then to gain."""
_STEPS, _STEPS_WITH_A_PRIOR, _LAST_STEPS = 30, 2, 60
"""At most. A prior's variances change from round to round, so a long descent between them is wasted."""
_SHARES = (1, 0.4, 0.1)
"""Of a step, tried in turn until the cost falls."""
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-6, 1e-3, 1e3
"""Of the normal matrix's diagonal. The first changes no error bar, and under the last no step is left to take."""
_EASE, _STIFFEN = 30, 10
"""The damping is divided by the first after a whole step, and multiplied by the second after any other."""
_SETTLED, _SETTLED_WITH_GAINS, _NEARLY_SETTLED = 0.04, 0.1, 0.2
"""In nepers. Variances that move less than this change no error bar by more than 2 %, 5 % or 10 %. A gain
table's rounds are slow, and its error bars are the sum of many parts."""
_UNSETTLED = 1.0
"""In nepers. While a variance moves by more, the residuals say too little of single readings or of the noise's kind."""
_SOFT_NOISE = 2e-3
"""30 dB SNR. A structured fit that begins as if no quieter than this leans on its prior, and so slips out of traps."""
_TERMS_EVERY, _TERMS_WHEN_THIN = 3, 8
"""Trying every term costs as much as a step, so on a clean bench it is done every few rounds. A thin log shows false
terms until its variances have nearly settled, so there it waits for that round, unless it is short."""
_RARE_EVERY = 8
"""Rounds. Trying the gain table's rare parts costs several steps, so it waits this long, unless all has settled."""
_QUICK = 250
"""Readings, below which a round takes milliseconds."""


def descend(point: Point, steps: int = _STEPS, tolerance: float = _USUAL) -> Fit:
    """Levenberg-Marquardt with a short line search. The structured table needs no damping, having its prior."""
    damping, has_prior = _LEAST_DAMPING, isinstance(point.table, StructuredTable)
    for _ in range(steps):
        point = replace(point, table=point.table.centred()) if has_prior else point
        before, system, was_damped = point, point.solved(damping), damping > _LEAST_DAMPING and not has_prior
        trials = ((share, point.towards(system, share)) for share in _SHARES)
        share, trial = next(((share, trial) for share, trial in trials if trial.cost < point.cost), (0, point))
        close = tolerance * point.cost
        arrived = abs(trial.cost - system.cost) <= close or (share > 0 and point.cost - trial.cost <= close)
        point, damping = trial, damping / _EASE if share == 1 else max(damping * _STIFFEN, _FIRST_DAMPING)
        if arrived or (not share and (has_prior or damping > _MOST_DAMPING)):
            break
    return Fit.at(point) if was_damped else Fit(point, system, before)


def descend_reseating(point: Point, steps: int = _STEPS, tolerance: float = _USUAL) -> Fit:
    """For a free table: a descent, and another if some state then fits better on the other side of its references."""
    found = descend(point, steps, tolerance)
    moved = reseated(found)
    return found if moved is found.point else descend(moved, steps, tolerance)


def with_noise_as_seen(found: Fit) -> Point:
    return replace(found.point, noise=learn_size(found))


def softened(point: Point) -> Point:
    """With its noise raised to the soft level, if it is below that."""
    return replace(point, noise=point.noise.scaled(max(1, _SOFT_NOISE / point.noise.size)))


def softly(point: Point, rounds: int) -> Point:
    """For a start: only the tables' own variances are learnt, and the noise is held."""
    for _ in range(rounds):
        found = descend(point, _STEPS_WITH_A_PRIOR, ROUGH)
        point = replace(found.point, gains=learn_gains(found)[0])
        if isinstance(point.table, StructuredTable):
            point = replace(point, table=learn_spread(found, point.table)[0])
    return point


def fit(start: Point, rounds: int) -> Fit:
    """It stops sooner once nothing changes."""
    has_prior = isinstance(start.table, StructuredTable) or start.gains is not None
    steps, tolerance = (_STEPS_WITH_A_PRIOR, ROUGH) if has_prior else (_STEPS, _USUAL)
    found, settled, cleared = descend(start, 2 * steps, ROUGH), False, np.zeros(len(start.log), bool)
    for done in range(rounds):
        due = done == _TERMS_WHEN_THIN if found.is_thin and len(cleared) > _QUICK else done % _TERMS_EVERY == 0
        try_terms = settled or due or not (has_prior and found.point.bench.is_clean)
        try_rare = settled or done % _RARE_EVERY == _RARE_EVERY - 1
        point, change = _learn(found, cleared, try_terms=try_terms, try_rare=try_rare)
        # A reading that has come back is not tried again, or it might come and go for ever; unless much has changed.
        cleared = (cleared | (point.used & ~found.point.used)) & (point.noise.size > found.point.noise.size / 2)
        settled = change < (_SETTLED_WITH_GAINS if point.gains else _SETTLED)
        if settled and try_terms and (try_rare or not point.gains):
            break
        found = descend(point, steps, tolerance)
    return found


def finished(found: Fit, *, exactly: bool = True) -> Fit:
    """The last descent, with room made in the error bars for variances that may be larger than their best guess.

    `exactly` goes to the very bottom, as a table needs and the choice of readings does not.
    """
    point, table, seen = replace(with_noise_as_seen(found), used=readmitted(found)), found.point.table, frozenset[str]()
    guarded = point.log.has_all_off and point.log.has_many_on and bool(point.bench.terms)
    if not point.bench.is_clean or (exactly and (guarded or point.bench.fitted.any())):
        evidence = TermEvidence.of(found)
        if replace(found, seen=(seen := evidence.seen())).is_rough:
            point = replace(point, bench=evidence.with_doubt())
        elif exactly and guarded:
            point = replace(point, bench=evidence.hinted())
    if not isinstance(table, StructuredTable) and not point.gains:
        return replace(descend(point, _LAST_STEPS, _EXACT), seen=seen)
    if isinstance(table, StructuredTable) and not (table.let_go or point.gains):  # whose own parts make that room
        point = replace(point, table=with_doubt(found, table))
    return replace(descend(point, *(_STEPS, _USUAL) if exactly else (1, ROUGH)), seen=seen)


def _learn(found: Fit, cleared: Bools, *, try_terms: bool, try_rare: bool) -> tuple[Point, float]:
    """The point to go on from, and the largest change in nepers; infinite for a change that has no size.

    A glitch and a missing term both leave large residuals, and either can hide the other. So in any one round only
    the better explanation is taken up.
    """
    point, table, change, new_jump = found.point, found.point.table, 0.0, False
    if (moved := (untrapped if isinstance(table, StructuredTable) else reseated)(found)) is not point:
        return moved, np.inf
    if isinstance(table, StructuredTable) and not table.let_go:
        table, change = learn_spread(found, table)
        table, jumped = learn_jumps(found, table)
        change, new_jump = max(change, jumped), jumped > _UNSETTLED
    gains, of_gains = learn_gains(found, try_rare=try_rare)
    noise, change = learn_size(found), max(change, of_gains)
    resized = abs(float(np.log(noise.size / point.noise.size)))
    if point.has_priors or resized > _UNSETTLED:
        change = max(change, resized)
    point = replace(point, table=table, noise=noise, gains=gains)

    fewer, without_them = worst_left_out(found, cleared, on_trial=change < _NEARLY_SETTLED)
    if try_terms or without_them:
        bench, with_terms = learn_widths(found)
        if with_terms > without_them:
            # The first term to show may only resemble the true ones, so all get a descent before any is chosen.
            bench = point.bench.wary() if point.bench.is_clean and not bench.is_clean else bench
            point, change, without_them = replace(point, bench=bench), np.inf, 0
    if without_them and not new_jump:
        return replace(point, used=fewer), np.inf
    if not np.array_equal(more := readmitted(found), point.used):
        return replace(point, used=more), np.inf
    if change < _UNSETTLED and (moved := blamed_anew(found)) is not found.point:
        return moved, np.inf
    if change < _UNSETTLED:
        noise, reshaped = learn_kind(found, noise)
        point, change = replace(point, noise=noise), max(change, reshaped)
    return point, change
