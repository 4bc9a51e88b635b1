"""Readings that are said to be watts, but are in dBm.

A user's meter may give power in any linear unit, so no size is wrong in itself. But noise makes only small negative
readings, where dBm makes large ones. Levels that all lie above 0 dBm show only in the fit, which they spoil.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.reading import Reading
from labcal.core.units import dbm_to_watts

__all__ = ["NegativeWatts", "solved_as_watts"]

_CONVERT = "Convert each to watts, as 10 ** (dbm / 10) / 1000."

_LOWEST_DBM, _HIGHEST_DBM = -200, 100
_NEAR_ZERO_DBM = 1
"""Within this of zero, a number is as likely to be in watts."""
_NOISE_SHARE = 0.25
"""Of the strongest reading. On a usable bench, noise takes no reading as far below zero as this."""
_TIMES = 3
"""So many readings must lie that far below zero, since one or two could be glitches."""
_TROUBLES = ("misfit", "noise", "nonlinear")


class NegativeWatts:
    """Watches readings as they arrive."""

    def __init__(self) -> None:
        self._negative: list[float] = []
        self._strongest: float | None = None

    def see(self, power: float, *, lit: bool) -> None:
        """Until an element has been on, there is nothing to say how large noise may be."""
        if lit:
            self._strongest = max(power, self._strongest or 0)
        if _LOWEST_DBM < power < -_NEAR_ZERO_DBM:
            self._negative = sorted([*self._negative, power])[:_TIMES]
        if self._strongest is None or len(self._negative) < _TIMES:
            return
        if self._negative[-1] < -_NOISE_SHARE * self._strongest:
            raise InputError(f"Readings such as {self._negative[-1]:.4g} look like dBm, not watts. {_CONVERT}")


def _is_troubled(cal: Calibration) -> bool:
    return any(finding.kind in _TROUBLES for finding in cal.findings)


def _sigma_deg(cal: Calibration) -> float:
    return float(np.median(cal.relative_phase_sigma_deg[cal.live]))


def solved_as_watts(
    solve: Callable[[Sequence[Reading]], Calibration],
    readings: Sequence[Reading],
    cure: str = _CONVERT,
    unit_w: float = 1,
) -> Calibration:
    """Refuses readings that give trouble as they are, and none as dBm. The user gave them in units of `unit_w`."""
    given = [reading.power_w / unit_w for reading in readings]

    def require_no_better_as_dbm(sigma_deg: float) -> None:
        if all(abs(each) < _NEAR_ZERO_DBM for each in given) or not all(_LOWEST_DBM < x < _HIGHEST_DBM for x in given):
            return
        try:
            other = solve([replace(each, power_w=dbm_to_watts(dbm)) for each, dbm in zip(readings, given, strict=True)])
        except UndeterminedError:
            return
        if not _is_troubled(other) and _sigma_deg(other) < sigma_deg:
            raise InputError(
                f"These readings look like dBm: they fit an array as that, and not as watts. {cure}"
            ) from None

    try:
        cal = solve(readings)
    except UndeterminedError:
        require_no_better_as_dbm(np.inf)
        raise
    if _is_troubled(cal):
        require_no_better_as_dbm(_sigma_deg(cal))
    return cal
