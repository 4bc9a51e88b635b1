"""A receiver that hands back an earlier buffer, so that each reading belongs to an earlier setting."""

from collections.abc import Sequence

import numpy as np

from labcal.core.errors import UndeterminedError
from labcal.core.reading import OFF_STEP, Reading

__all__ = ["lag_message", "require_no_lag"]

_MOST_LAG = 4
"""As many buffers as an SDR's driver usually queues."""
_LIT = 0.1
"""Of one element's power. All-off readings below this are as they should be."""
_DARKER = 50
"""17 dB. Bright all-off readings may be leakage, but a lit reading is then seldom so far below them."""


def lag_message(lag: int, discard: int = 0) -> str:
    """`discard` readings are thrown away already, so each kept reading takes one more than that from the queue."""
    return (
        f"The readings follow the setting from {lag} before, as when a receiver hands back an old buffer. "
        f"Add {lag * (discard + 1)} to meter.discard, or to `discard` in calibrate(). Waiting cannot empty a queue."
    )


def require_no_lag(readings: Sequence[Reading]) -> None:
    """With a lag of L, the guards' all-off readings are bright, and those L places after them are all dark."""
    offs = np.array([row for row, reading in enumerate(readings) if reading.step == OFF_STEP], np.intp)
    if len(offs) < 2:
        return
    power_w = np.abs([reading.power_w for reading in readings])
    singles_w = [reading.power_w for reading in readings if len(reading.setting) == 1]
    if not singles_w or (off_w := power_w[offs].mean()) < _LIT * np.median(singles_w):
        return
    for lag in range(1, _MOST_LAG + 1):
        later_w = power_w[offs[offs + lag < len(readings)] + lag]
        if len(later_w) >= 2 and _DARKER * later_w.max() < off_w:
            raise UndeterminedError(lag_message(lag))
