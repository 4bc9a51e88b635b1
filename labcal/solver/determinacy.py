"""Refusals: readings that cannot determine a table must never give one.

A state has two real unknowns, and each reading puts it on a circle. Two circles cross twice, so on its own a state
needs three settings. Under the structured prior only each element's offset does.

Readings y hold a signal if var(y) / var(noise) exceeds both 2 and what an F test allows, on the scale where the noise
is the same for all.
"""

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from labcal.core.errors import NoSignalError, UndeterminedError
from labcal.core.numeric import TINY, Ints
from labcal.model.log import Log
from labcal.solver.estimate import Estimate
from labcal.solver.other_places import OtherPlaces
from labcal.solver.point import Fit
from labcal.solver.ramp_search import is_anchored
from labcal.solver.rivals import refusal

__all__ = [
    "LEAST_SETTINGS",
    "require_a_start_at_full_gain",
    "require_every_element",
    "require_every_state",
    "require_freedom",
    "require_one_answer",
    "require_signal",
    "settings_of_states",
    "unlinked_elements",
]

LEAST_SETTINGS = 3
_MOST_NAMED = 6
_LEAST_FREEDOM = 2.5
"""Three spare readings, less rounding. Fewer give no usable estimate of the noise."""
_FALSE_SIGNALS = 0.005
"""How often noise alone may pass for a signal."""
_LEAST_RATIO = 2.0
"""Of the readings' variance to the noise's. It is an SNR of about 0 dB."""
_FLAT, _LEAST_SCATTER = 1e-9, 1e-6
"""Readings that vary less than the first are all the same. The second keeps rounding from passing for a signal."""
_UNREAD_CODES = 0.25
"""If this share of the codes, at the top, is never used, the stated number of codes is probably wrong."""
_LOOSE = 1e7
"""Times the variance that one reading would leave. Only the algebra's ridge holds such a state."""
_EQUAL_COST, _FAR_VARIANCES, _FAR_SHARE = 4.0, 300.0, 0.25
"""A twin fits as well, and lies far off both against the noise and against the state's own power."""
_FEW_TWINS, _FEW_TWINS_SHARE = 2, 0.05
"""Up to this many states, or this share of them, only get wide error bars."""
_STRONG = 0.75
"""The quantile of the states' power that stands for a working element."""


def _names(log: Log, states: Ints) -> str:
    more = f" and {len(states) - _MOST_NAMED} more" if len(states) > _MOST_NAMED else ""
    return ", ".join(str(log.state(state)) for state in states[:_MOST_NAMED]) + more


def _distinct(log: Log) -> Log:
    return log.only(np.isin(np.arange(len(log)), np.unique(log.setting, return_index=True)[1]))


def settings_of_states(log: Log) -> Ints:
    """In how many different settings each state is on."""
    return log.keep(_distinct).reads


def _unlinked(on: sparse.csr_array) -> Ints:
    group = connected_components(sparse.block_array([[None, on.T], [on, None]]), directed=False)[1][: on.shape[1]]
    return np.flatnonzero(group != np.bincount(group).argmax())


def unlinked_elements(log: Log, among: Ints) -> Ints:
    """Those that no chain of readings ties to the largest set of them."""
    lit = sparse.csr_array((log.on.data, log.element, log.on.indptr), shape=(len(log), log.elements))
    return among[_unlinked(lit[:, among])]


def _require_pairs(log: Log) -> None:
    if log.count_on.max() < 2:
        raise UndeterminedError("No reading has two elements on, so no phase can be found. Add readings of pairs.")


def require_every_state(log: Log) -> None:
    if not (settings := settings_of_states(log)).all():
        raise UndeterminedError(
            f"No reading has {_names(log, np.flatnonzero(settings == 0))} on. "
            "Read each alone and with two references, or check the number of codes."
        )
    _require_pairs(log)
    if len(few := np.flatnonzero(settings < LEAST_SETTINGS)):
        raise UndeterminedError(
            f"Too few readings fix {_names(log, few)}. A state needs three different "
            "settings: read it alone, and paired with each of two references about 90 degrees apart."
        )
    if len(apart := _unlinked(log.on)):
        raise UndeterminedError(
            f"No reading links the phase of {_names(log, apart)} to the other states. "
            "Add readings that pair one of them with two of the others."
        )


def require_every_element(log: Log) -> None:
    settings = settings_of_states(log).reshape(log.elements, -1)
    if not (each := settings.sum(axis=1)).all():
        raise UndeterminedError(
            f"No reading has element {each.argmin()} on. "
            + ("Finish the run first." if log.planned else "Elements count from 0; add its readings.")
        )
    _require_pairs(log)
    top = int(np.argmin(read := np.asarray(settings.any(axis=0)))) - 1
    if not log.planned and not read[top + 1 :].any() and top < (1 - _UNREAD_CODES) * log.codes:
        raise UndeterminedError(f"No reading has a code above {top}, of {log.codes}. Check the number of codes.")
    if len(apart := np.union1d(np.flatnonzero(each < LEAST_SETTINGS), unlinked_elements(log, np.arange(log.elements)))):
        raise UndeterminedError(
            f"Too few readings tie the phase of element {apart[0]} to the others. Read it alone, and together with "
            "another element at two codes about 90 degrees apart."
        )


def require_a_start_at_full_gain(log: Log) -> None:
    if log.reduced.all() or not log.at_full_gain.keep(is_anchored):
        raise UndeterminedError(
            "Readings with gain codes need a start at full gain. Read each element alone at its last gain code, and "
            "together with another at two phase codes about 90 degrees apart."
        )


def require_freedom(freedom: float) -> None:
    if freedom < _LEAST_FREEDOM:
        raise UndeterminedError("There are too few readings to show the noise. Add more, or repeat some.")


def require_signal(found: Fit, scatter: float, freedom: float) -> None:
    """The settings must explain more of the readings' variation than chance would: an F test."""
    point = found.point
    flat = point.noise.plain().flatten(point.log.power[point.used])
    needed = max(_LEAST_RATIO, special.fdtri(len(flat) - 1, max(freedom, 1), 1 - _FALSE_SIGNALS))
    if np.var(flat) < needed * max(scatter, _LEAST_SCATTER) or np.ptp(point.log.power) < _FLAT:
        raise NoSignalError


def require_one_answer(found: Fit, estimate: Estimate, others: OtherPlaces) -> None:
    """Refuse states that are free to move, and clean readings that two far-apart values fit equally well."""
    log, size = estimate.log, float(np.quantile(np.abs(estimate.states) ** 2, _STRONG))
    per_reading = float(found.point.noise.plain().variance(np.array([size]))[0]) / (4 * size + TINY)
    if len(loose := np.flatnonzero(estimate.variance > _LOOSE * per_reading)):
        raise UndeterminedError(
            f"More than one table fits the readings of {_names(log, loose)}. Pair each with two references "
            "about 90 degrees apart, and check that two elements or more respond and shift phase."
        )
    far = np.abs(others.places - estimate.states[others.states]) ** 2 > max(
        _FAR_VARIANCES * per_reading, _FAR_SHARE * size
    )
    twins = far & ~others.after_glitch & (others.extra_cost < _EQUAL_COST)
    if twins.sum() > max(_FEW_TWINS, _FEW_TWINS_SHARE * log.states):
        rival = estimate.states.copy()
        rival[others.states[twins]] = others.places[twins]
        raise UndeterminedError(
            f"{refusal(log, estimate.states, [rival])} Each of {_names(log, others.states[twins])} needs such a "
            "reading, with a reference about 90 degrees from its others, on an element that responds and shifts phase."
        )
