"""A line of `labcal check`: does the phase between the Pluto's channels survive a retune and a change of gain?

A run does neither. But a table is used later, by software that does both, and holds only if the answer is yes.
"""

import math
from collections.abc import Callable

import numpy as np

from labcal.core.events import Note
from labcal.core.instrument import Lit
from labcal.core.numeric import Complexes
from labcal.core.setting import Setting

__all__ = ["channel_phase_note"]

_TOPIC = "channel phase"
_CAPTURES = 8
_MOST_PAIRS = 3
"""That are tried, in case an element is dead."""
_STEADY = 0.9
"""The length of the mean of unit phasors. It is this with a scatter of 26 degrees, and about 0.35 for noise alone."""
_HARMLESS_DEG = 3.0
"""About one step of the ADAR1000."""
_SURE = 5
"""Standard errors."""


def channel_phase_note(lit: Lit, elements: int, fields: Callable[[], Complexes], disturb: Callable[[], None]) -> Note:
    """With an element on at each end of the array, and so on each channel, the phase is arg(X_0 X_1*)."""

    def phasors(pair: Setting) -> Complexes:
        first, second = np.transpose([lit(pair, fields) for _ in range(_CAPTURES)])
        return np.asarray(np.exp(1j * np.angle(first * second.conj())))

    for n in range(min(elements // 2, _MOST_PAIRS)):
        pair = Setting({n: 0, elements - 1 - n: 0})
        if abs((before := phasors(pair)).mean()) < _STEADY:
            continue
        lit(pair, disturb)
        after = phasors(pair)
        moved_deg = abs(np.angle(after.mean() / before.mean(), deg=True))
        variance = sum(np.angle(each / each.mean(), deg=True).var(ddof=1) for each in (before, after)) / _CAPTURES
        text = f"moved by {moved_deg:.1f} deg through a retune and a change of gain"
        if moved_deg < max(_HARMLESS_DEG, _SURE * math.sqrt(variance)):
            return Note(_TOPIC, f"{text}, which is no more than noise or one step")
        cure = "A table would hold only until the Pluto is next tuned. Try its latest firmware, and check its cables."
        return Note(_TOPIC, f"{text}. {cure}", "bench")
    return Note(_TOPIC, "not tested: no pair of elements reached both channels. Check both of the Pluto's inputs.")
