"""A receiver that hands back an earlier buffer, so that each reading belongs to an earlier setting."""

from collections.abc import Sequence

import numpy as np

from labcal.core.errors import UndeterminedError
from labcal.core.reading import OFF_STEP, REFERENCE_STEP, Reading
from labcal.core.setting import Setting

__all__ = ["lag_message", "require_no_lag"]

_MOST_LAG = 4
"""As many buffers as an SDR's driver usually queues."""
_LEAST_PAIRS = 6
_CLOSER = 8
"""On a sound bench, unlike settings differ by noise or more. They never agree this many times better than repeats."""


def lag_message(lag: int) -> str:
    return (
        f"The readings follow the setting from {lag} before, as when a receiver hands back an old buffer. "
        f"Add {lag} to meter.discard, or to `discard` in calibrate(); a longer settling time cannot empty a queue."
    )


def require_no_lag(readings: Sequence[Reading]) -> None:
    """Two readings i and j of one setting should agree. With a lag of L, it is i + L and j + L that do.

    The guards' re-reads serve as those pairs, so a run without guards is not tested.
    """
    last: dict[Setting, int] = {}
    repeats = []
    for row, reading in enumerate(readings):
        if reading.step in (REFERENCE_STEP, OFF_STEP):
            if reading.setting in last:
                repeats.append((last[reading.setting], row))
            last[reading.setting] = row
    amplitude = np.sqrt(np.maximum([reading.power_w for reading in readings], 0))
    for lag in range(1, _MOST_LAG + 1):
        pairs = [(i, j) for i, j in repeats if j + lag < len(readings)]
        pairs = [(i, j) for i, j in pairs if readings[i + lag].setting != readings[j + lag].setting]
        if len(pairs) < _LEAST_PAIRS:
            continue
        first, second = np.array(pairs).T
        apart, apart_later = (np.abs(amplitude[first + n] - amplitude[second + n]) for n in (0, lag))
        if np.quantile(apart, 0.5) > _CLOSER * np.quantile(apart_later, 0.75):
            raise UndeterminedError(lag_message(lag))
