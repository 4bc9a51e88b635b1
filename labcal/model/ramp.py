"""The ramp: what a shifter whose codes step evenly responds at each of them.

    ramp_k = exp(±j·S·k/K)        at code k of K

The span S is 360 degrees for a phase shifter. For a delay line it is 360°·f·(the delay of K steps).
"""

import numpy as np

from labcal.core.numeric import TINY, Complexes, Floats, ideal_ramp

__all__ = ["LEAST_DEPARTURE_DEG", "WHOLE_TURN_DEG", "span_of", "spans_sought"]

WHOLE_TURN_DEG = 360.0
LEAST_DEPARTURE_DEG = 15.0
"""A span that is nearer to a whole turn leaves 4 degrees rms, which is no more than a fair shifter's own errors."""
_NARROWEST_DEG, _WIDEST_DEG, _WIDEST_STEP_DEG = 180, 660, 170
"""A shifter whose top bit is stuck looks like one of 720 degrees, and steps of 180 degrees have no sense of turning."""


def spans_sought(codes: int) -> Floats:
    """Every degree. A best span that lies at either end is not believed."""
    return np.arange(_NARROWEST_DEG, min(_WIDEST_DEG, _WIDEST_STEP_DEG * codes) + 1.0)


def span_of(table: Complexes, phase_sense: int) -> float:
    """Of the ramp that a table's rows follow best, each with an offset of its own; or a whole turn, if that is near."""
    spans = spans_sought(codes := table.shape[1])
    in_step = np.abs(table / (np.abs(table) + TINY) @ ideal_ramp(codes, -phase_sense, spans).T)
    each = spans[in_step.argmax(axis=1)]
    span_deg = float(np.median(each))  # so that a faulty row has no say
    is_clear = spans[0] < span_deg < spans[-1] and abs(span_deg - WHOLE_TURN_DEG) > LEAST_DEPARTURE_DEG
    most_agree = np.mean(np.abs(each - span_deg) < np.abs(each - WHOLE_TURN_DEG)) > 1 / 2
    return span_deg if is_clear and most_agree else WHOLE_TURN_DEG
