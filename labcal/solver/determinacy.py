"""Refusals: readings that cannot determine a table must never give one."""

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from labcal.core.errors import NoSignalError, UndeterminedError
from labcal.core.numeric import Floats, Ints
from labcal.solver.fit import Fit
from labcal.solver.outliers import Rivals
from labcal.solver.problem import Problem

__all__ = ["require_enough_readings", "require_freedom", "require_one_answer", "require_signal"]


def _names(problem: Problem, states: Ints) -> str:
    more = f" and {len(states) - 6} more" if len(states) > 6 else ""
    return ", ".join(str(problem.state(state)) for state in states[:6]) + more


def require_enough_readings(problem: Problem) -> None:
    on = problem.on[np.unique(problem.setting, return_index=True)[1]]
    settings = np.bincount(on.indices, minlength=problem.states)
    if not settings.all():
        raise UndeterminedError(
            f"No reading has {_names(problem, np.flatnonzero(settings == 0))} on. "
            "Read each alone and with two references, or check the number of codes."
        )
    if problem.count_on.max() < 2:
        raise UndeterminedError("No reading has two elements on, so no phase can be found. Add readings of pairs.")
    if (settings < 3).any():
        raise UndeterminedError(
            f"Too few readings fix {_names(problem, np.flatnonzero(settings < 3))}. A state needs three different "
            "settings: read it alone, and paired with each of two references about 90 degrees apart."
        )
    graph = sparse.block_array([[None, on.T], [on, None]])
    group = connected_components(graph, directed=False)[1][: problem.states]
    if (apart := np.flatnonzero(group != np.bincount(group).argmax())).size:
        raise UndeterminedError(
            f"No reading links the phase of {_names(problem, apart)} to the other states. "
            "Add readings that pair one of them with two of the others."
        )


def require_freedom(freedom: float) -> None:
    if freedom < 2.5:
        raise UndeterminedError("There are too few readings to show the noise. Add more, or repeat some.")


def require_signal(problem: Problem, flat: Floats, scatter: float, freedom: float) -> None:
    """The settings must explain more of the readings' variation than chance would."""
    ratio = float(np.var(flat)) / max(scatter, 1e-6)
    needed = max(2.0, special.fdtri(len(flat) - 1, max(freedom, 1), 0.995))
    if ratio < needed or np.ptp(problem.power) < 1e-9:
        raise NoSignalError


def require_one_answer(problem: Problem, fit: Fit, variance: Floats, rivals: Rivals) -> None:
    """Refuse states that are free to move, and clean readings that two far-apart values fit equally well."""
    size = float(np.quantile(np.abs(fit.unknowns[: problem.states]) ** 2, 0.75))
    per_reading = float(fit.noise.variance(np.array([size]))[0]) / (4 * size + 1e-300)
    loose = np.flatnonzero(variance[: problem.states] > 1e7 * per_reading)
    jump = np.abs(rivals.places - fit.unknowns[rivals.states]) ** 2
    twofold = ~rivals.after_glitch & (rivals.extra_cost < 4) & (jump > 300 * per_reading) & (jump > 0.25 * size)
    if len(loose) or twofold.sum() > max(2, problem.states / 20):
        states = loose if len(loose) else rivals.states[twofold]
        raise UndeterminedError(
            f"More than one table fits the readings of {_names(problem, states)}. Pair each with two references "
            "about 90 degrees apart, and check that two elements or more respond and shift phase."
        )
