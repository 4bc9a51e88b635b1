"""Classic REV. In a sweep one element x turns against the rest R, so the power peaks where the two are in phase:

    √P_max = |R| + |x|        √P_min = |R| - |x|

The rest is taken to be the stronger.
"""

import numpy as np

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Complexes
from labcal.model.log import Log
from labcal.model.ramp import WHOLE_TURN_DEG
from labcal.solver.sweeps import Sweeps

__all__ = ["classic_offsets", "classic_rev"]

_WIDEST_GAP_DEG = 30
"""Beyond one step. A peak in the middle of such a gap is misplaced by half of it."""


def classic_rev(log: Log) -> Complexes:
    if WHOLE_TURN_DEG - log.span_deg > _WIDEST_GAP_DEG:
        raise UndeterminedError(
            f"The codes span only {log.span_deg:.0f} degrees, so a sweep may miss its maximum or its minimum, which "
            "are all that classic REV uses. Solve these readings again with solver ml."
        )
    return np.outer(classic_offsets(log.keep(Sweeps)), log.ramp).ravel()


def classic_offsets(sweeps: Sweeps) -> Complexes:
    log = sweeps.log
    if missing := [element for element in range(log.elements) if element not in sweeps.last]:
        raise UndeterminedError(
            f"REV needs a sweep of element {missing[0]} through every code, the others held. Add it."
        )
    ramp, offsets = log.ramp, np.zeros(log.elements, complex)
    for element, sweep in sweeps.last.items():
        most, least = np.sqrt(np.maximum([sweep.power.max(), sweep.power.min()], 0))
        own, rest = (most - least) / 2 / ramp[sweep.power.argmax()], (most + least) / 2
        resting = sweeps.last[(element + 1) % log.elements].base[element]  # while its neighbour was swept
        offsets[element] = own * np.exp(-1j * np.angle(rest + own * ramp[resting]))  # against the whole array's field
    return offsets
