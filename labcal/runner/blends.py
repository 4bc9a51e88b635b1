"""Whether a log holds several measurements that no column's name gives away.

The rows with one value of a column are solved alone, which shows the noise. Settings that were also read at another
value must then agree within it:

    z = (P_other / g - P) / √(2·v(P))       v is the variance of a reading, and g a small change of level
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.files.data.source import Grouping, Logged
from labcal.model.noise import Noise

__all__ = ["require_no_blend"]

_MOST_SIGMAS = 3.5
"""For the upper quartile of |z|, where noise alone gives 1.15. A turntable changes pairs, but not single elements."""
_QUARTILE = 0.75
_SLACK = 0.005
"""Of a reading. A difference of 0.02 dB does no harm, however quiet the bench."""
_MOST_DRIFT_DB = 1.0
_LEAST_SHARED = 0.25
"""Of a group's settings. A column that parts the settings, as the step of a plan does, labels no repeat."""
_MOST_TRIED = 3
"""Each costs a fit."""

Solve = Callable[[Sequence[Reading]], Calibration]


def _by_setting(readings: Sequence[Reading]) -> dict[Setting, float]:
    powers: dict[Setting, list[float]] = defaultdict(list)
    for reading in readings:
        powers[reading.setting].append(reading.power_w)
    return {setting: float(np.median(each)) for setting, each in powers.items() if setting}


def _groups(logged: Logged, grouping: Grouping) -> list[list[Reading]]:
    """The largest first."""
    groups: dict[object, list[Reading]] = {value: [] for value, _ in Counter(grouping.values).most_common()}
    for reading, value in zip(logged.readings, grouping.values, strict=True):
        groups[value].append(reading)
    return list(groups.values())


def _repeats(groups: list[list[Reading]]) -> Iterator[np.ndarray]:
    """For each later group that repeats the first: both powers of each setting that they share."""
    first = _by_setting(groups[0])
    for other in map(_by_setting, groups[1:]):
        shared = [(first[setting], power_w) for setting, power_w in other.items() if setting in first]
        if shared and len(shared) >= _LEAST_SHARED * len(first):
            yield np.array(shared).T


def _sigmas_apart(cal: Calibration, first_w: np.ndarray, other_w: np.ndarray) -> float:
    bench, unit_w = cal.diagnostics, 10 ** (cal.mean_gain_db / 10)
    assert bench is not None
    relative = bench.relative_noise**2 + _SLACK**2
    noise = Noise(bench.field_noise_w / unit_w, relative, (bench.detector_noise_w / unit_w) ** 2)
    first, other, most = first_w / unit_w, other_w / unit_w, 10 ** (_MOST_DRIFT_DB / 10)
    level = np.clip(np.abs(other).sum() / np.abs(first).sum(), 1 / most, most)
    z = (other / level - first) / np.sqrt(2 * noise.variance((first + other / level) / 2))
    return float(np.quantile(np.abs(z), _QUARTILE))


def require_no_blend(logged: Logged, solve: Solve) -> None:
    tried: list[list[list[Reading]]] = []
    for grouping in logged.groupings:
        groups = _groups(logged, grouping)
        if len(tried) == _MOST_TRIED or groups in tried or not (repeats := list(_repeats(groups))):
            continue
        tried.append(groups)
        try:
            alone = solve(groups[0])
        except UndeterminedError:
            continue
        if max(_sigmas_apart(alone, *each) for each in repeats) > _MOST_SIGMAS:
            raise InputError(f"repeats of one setting differ far more than their noise. {grouping.cure}")
