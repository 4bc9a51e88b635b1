"""A plan that chooses its own readings: those that most shrink the summed variance of the table so far.

It goes by the log alone, so a resumed run carries on from whatever was saved, whoever chose it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from labcal.core.envelope import Envelope
from labcal.core.errors import BenchError
from labcal.core.numeric import Ints
from labcal.core.reading import CHOSEN_STEP, RESUME_STEP, Reading
from labcal.core.setting import Setting
from labcal.sequences.choice import Chooser, few_codes
from labcal.sequences.gains import further_survey, gain_survey
from labcal.sequences.guards import Guards
from labcal.sequences.plan import Plan, Request
from labcal.solver.algebra.groups import homes, most_hubs
from labcal.solver.posterior import Posterior

__all__ = ["Aim", "count_own", "least_readings", "most_readings", "optimal_plan"]

_SINGLES_STEP = "optimal: singles"
_STRONG = 1 / 4
"""Of the strongest element's power. The anchor is the first that has this much."""
_LEAST_BATCH, _SMALL_STATES = 4, 512
"""Each batch costs a fit, which takes about as long as four readings. Up to that many states, a fit is quick."""
_GROWTH, _GROWTH_WHEN_LARGE, _GROWTH_WITH_GAINS = 1 / 4, 1 / 2, 2 / 3
"""A batch, against the readings so far. A large array's fits are slow, and a gain table's slower, so those take fewer,
unless they have a target."""
_MOST_FOR_A_STATE, _MOST_BEYOND, _MOST_FOR_AN_ELEMENT = 12, 1000, 1500
"""The largest budget: about four times the paper's count, unless a group's fit would then be too slow."""
_TARGET_MARGIN = 1.3
"""The claimed error is that far below a target, so that the true one is below it nine times in ten."""
_CODES_FOR_GAINS = 8
"""At least. They show the first three harmonics of how a gain code's effect follows the phase code."""


@dataclass(frozen=True, eq=False)
class Aim:
    budget: int
    least: int
    """Readings that are taken whatever the target. If there are any, every state is to be fixed by its own."""
    target_phase_deg: float | None
    envelope: Envelope
    neighbours: Ints
    guards: Guards | None
    gain_codes: int = 1
    after: int = 0
    """So many readings were another plan's. They have fixed every state at full gain."""


def least_readings(elements: int, *, guards: bool) -> int:
    """Three to find each element's offset and one to check it, and a few to show the noise."""
    return 4 * elements + (6 if guards else 2)


def most_readings(elements: int, codes: int) -> int:
    return min(_MOST_FOR_A_STATE * elements * codes + _MOST_BEYOND, _MOST_FOR_AN_ELEMENT * max(elements, 4))


def count_own(log: Sequence[Reading]) -> int:
    """The check before a resume repeats settings, and so fixes no state."""
    return sum(reading.step != RESUME_STEP for reading in log)


def optimal_plan(
    elements: int, codes: int, aim: Aim, log: Sequence[Reading], fit: Callable[[], Posterior]
) -> Plan[None]:
    def left() -> int:
        return max(aim.budget - len(log), aim.least - count_own(log))

    if not aim.after:
        yield from _offsets(elements, codes, log, repeat=not aim.guards)
    if aim.gain_codes > 1:
        yield from gain_survey(codes, aim.gain_codes, log)
    growth = _GROWTH_WITH_GAINS if aim.gain_codes > 1 else _GROWTH_WHEN_LARGE
    if aim.target_phase_deg or (elements * codes <= _SMALL_STATES and aim.gain_codes == 1):
        growth = _GROWTH
    while left() > 0:
        posterior = fit()
        if _has_met_its_target(posterior, elements, codes, aim, log):
            return
        if survey := further_survey(posterior, log, left() // 2):
            yield from (request for request in survey)  # a list cannot be sent the watts
            continue
        batch = aim.guards.before_batch(log, posterior) if aim.guards else []
        count = min(max(_LEAST_BATCH, elements // 2, int(growth * (len(log) - aim.after))), left())
        chooser = Chooser(
            posterior.unsmoothed() if aim.least else posterior,
            aim.envelope,
            few_codes(elements, codes, _CODES_FOR_GAINS) if aim.after else np.arange(codes),
            np.random.default_rng(len(log)),
        )
        if not (chosen := chooser.choose(_windows(posterior, elements, codes, aim.neighbours), count)):
            raise BenchError("even one element is too near the meter's ceiling. Lower the level.")
        for request in batch + [Request(setting, CHOSEN_STEP, replay=False, predicted=True) for setting in chosen]:
            if left() > 0:
                yield request


def _offsets(elements: int, codes: int, log: Sequence[Reading], *, repeat: bool) -> Plan[None]:
    """Each element alone, then with the anchor at two codes a quarter turn apart. A `repeat` shows the noise."""
    for element in range(elements):
        yield Request(Setting({element: 0}), _SINGLES_STEP)
    power_w = np.array([reading.power_w for reading in log if reading.step == _SINGLES_STEP])
    anchor = int(np.argmax(power_w > _STRONG * power_w.max()))
    for element in range(elements):
        for code in (0, round(codes / 4)) if element != anchor else ():
            yield Request(Setting({anchor: 0, element: code}), "optimal: offsets")
    if repeat:
        yield Request(Setting({anchor: 0}), "optimal: repeat")


def _has_met_its_target(posterior: Posterior, elements: int, codes: int, aim: Aim, log: Sequence[Reading]) -> bool:
    """The rms of NK errors scatters by 1/√(NK). The first fits are not believed, since they rest on the prior."""
    if not aim.target_phase_deg or count_own(log) < aim.least:
        return False
    if len(log) < 2 * least_readings(elements, guards=aim.guards is not None):
        return False
    return posterior.rms_phase_sigma_deg < aim.target_phase_deg * (1 - 1 / math.sqrt(elements * codes)) / _TARGET_MARGIN


def _windows(posterior: Posterior, elements: int, codes: int, neighbours: Ints) -> list[Ints]:
    """The anchor with each group. Where elements couple, a group's neighbours in later groups visit it."""
    home, anchor = homes(elements, codes), posterior.anchor
    pairs = np.take_along_axis(neighbours, home[neighbours].argsort(axis=1), axis=1)
    host, visitor = pairs[home[pairs[:, 0]] != home[pairs[:, 1]]].T
    visits = posterior.has("coupling") and len(np.unique(visitor)) < most_hubs(codes)
    members = (
        np.union1d(np.flatnonzero(home == each), visitor[(home[host] == each) & visits]) for each in np.unique(home)
    )
    return [np.append(anchor, each[each != anchor]) for each in members]
