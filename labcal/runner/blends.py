"""Whether a log holds several measurements that no column's name gives away.

The rows with one value of a column are solved alone. That table must then predict the rows with each other value:

    z = (√reading - forecast) / its standard deviation

A small change of level between the two does no harm, and is fitted first.
"""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.reading import Reading
from labcal.files.data.source import Grouping, Logged
from labcal.model.in_use import forecast

__all__ = ["require_no_blend"]

_MOST_SIGMAS = 3.5
"""For the upper quartile of |z|, where noise alone gives 1.15. A few glitches do not move it."""
_QUARTILE = 0.75
_LEAST_READINGS = 4
"""Fewer have no upper quartile."""
_READINGS_PER_ELEMENT = 4
"""Two readings of each of its two unknowns, gain and phase."""
_SLACK = 0.0025
"""Of an amplitude. A difference of 0.02 dB does no harm, however quiet the bench."""
_MOST_DRIFT_DB = 1.0
"""A bench may warm up by this much between two passes. A larger step means that something was changed."""
_LEAST_SHARE = 0.25
"""Of the log. A smaller group is solved alone only if the others repeat its settings, since each try costs a fit."""
_MOST_TRIED = 3
"""Columns, so that a log with many of them costs only a few more fits."""


def _groups(logged: Logged, grouping: Grouping) -> list[list[Reading]]:
    """The largest first."""
    groups: dict[object, list[Reading]] = {value: [] for value, _ in Counter(grouping.values).most_common()}
    for reading, value in zip(logged.readings, grouping.values, strict=True):
        groups[value].append(reading)
    return list(groups.values())


def _could_stand_alone(groups: list[list[Reading]], logged: Logged) -> bool:
    """It must have every element on at some time, and enough readings for them."""
    first = groups[0]
    if len({element for reading in first for element in reading.setting}) < logged.elements:
        return False
    repeated = {each.setting for each in first} & {each.setting for each in groups[1]}
    is_large = len(first) >= _LEAST_SHARE * len(logged.readings) or len(repeated) >= _LEAST_SHARE * len(first)
    return is_large and len(first) >= _READINGS_PER_ELEMENT * logged.elements


def _sigmas_apart(cal: Calibration, readings: Sequence[Reading]) -> float:
    """A turntable changes pairs but not single elements, so the two kinds are judged apart."""
    expected, most = forecast(cal, readings), 10 ** (_MOST_DRIFT_DB / 20)
    measured = np.sqrt(np.maximum([reading.power_w for reading in readings], 0))
    level = np.clip(np.median(measured / expected.amplitude), 1 / most, most)
    z = np.abs(measured / level - expected.amplitude) / np.sqrt(expected.variance + (_SLACK * expected.amplitude) ** 2)
    count_on = np.array([len(reading.setting) for reading in readings])
    kinds = (z[kind] for kind in (count_on == 1, count_on > 1) if kind.sum() >= _LEAST_READINGS)
    return max((float(np.quantile(each, _QUARTILE, method="lower")) for each in kinds), default=0)


def require_no_blend(logged: Logged, solve: Callable[[Sequence[Reading]], Calibration]) -> None:
    tried: list[list[list[Reading]]] = []
    for grouping in logged.groupings:
        groups = _groups(logged, grouping)
        if len(tried) == _MOST_TRIED or len(groups) < 2 or groups in tried or not _could_stand_alone(groups, logged):
            continue
        tried.append(groups)
        try:
            alone = solve(groups[0])
        except UndeterminedError:
            continue
        if max(_sigmas_apart(alone, each) for each in groups[1:]) > _MOST_SIGMAS:
            raise InputError(f"its rows do not all fit one table. {grouping.cure}")
