"""Before a run is resumed: are these the same instruments, the same unit and about the same level?"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy import special

from labcal.core.calibration import Finding
from labcal.core.envelope import MOST_LEVEL_DB
from labcal.core.errors import BenchError
from labcal.core.numeric import Floats
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.core.units import format_hertz

__all__ = ["UNCHECKED", "is_same_unit", "require_same_instruments", "require_same_tone"]

UNCHECKED = Finding(
    "unchecked",
    None,
    "The run was resumed before it had read enough to tell one unit from another. Nothing shows that the unit in the "
    "fixture is still the one that it began with, so check its serial number.",
)

_CURE = "Restore the bench as it was, or start a new run."
_TELLING_PHASES = 2
"""Another unit has the same phase between two of its elements by chance about once in ten, but seldom two such."""
_MIXED = 0.5
"""More than this share of the settings must have several elements on. Single ones read alike in units of one design."""
_MEDIAN_TO_SIGMA = 1.05
"""The median of |a - b| is 0.95 standard deviations of one reading."""
_STRONG, _MOVED, _DIFFERENT = 5, 8, 7
"""In standard deviations of an amplitude, which so few repeats may understate by half."""
_FALSE_REFUSALS = 0.002
"""A resume that is refused by chance can be tried again."""
_SLACK = 0.025
"""Of a typical amplitude (0.2 dB), for a unit that has cooled or warmed meanwhile."""
_EXCUSED = 0.25
"""The share of the settings, and at least one, that may disagree, as after a glitch."""
_SAME_SOURCE = 0.002
"""Of its frequency. A free-running source warms up by less, and paths that differ by a wavelength turn by 0.7°."""


def require_same_instruments(then: Mapping[str, Mapping[str, str]], now: Mapping[str, Mapping[str, str]]) -> None:
    for role in sorted({*then, *now}) if then else ():
        if then.get(role) != now.get(role):
            raise BenchError(f"cannot resume: the {role} was {then.get(role)}, and is now {now.get(role)}. {_CURE}")


def require_same_tone(then_hz: float | None, now_hz: float | None) -> None:
    """Of a source that runs free. Any other has no frequency here."""
    if then_hz and now_hz and abs(now_hz / then_hz - 1) > _SAME_SOURCE:
        raise BenchError(
            f"The source was at {format_hertz(then_hz)} for this table, and is now at {format_hertz(now_hz)}. {_CURE}"
        )


def is_same_unit(saved: Sequence[Reading], again: Sequence[Reading], elements: int) -> bool:
    """`again` has the settings of `saved` twice over. Raises if they disagree, and is false if they cannot tell."""
    if not saved:
        return False
    then = np.sqrt(np.maximum([reading.power_w for reading in saved], 0))
    first, second = np.sqrt(np.maximum([reading.power_w for reading in again], 0)).reshape(2, -1)
    now, noise = (first + second) / 2, _MEDIAN_TO_SIGMA * float(np.median(abs(first - second)))
    either = np.maximum(then, now)
    strong = either >= max(np.median(either), _STRONG * noise, 1e-30)
    if not strong.any():
        return False
    scale = float(np.median(now[strong] / np.maximum(then[strong], 1e-10 * either.max())))
    moved_db = 20 * np.log10(max(scale, 1e-10))
    if abs(moved_db) > MOST_LEVEL_DB and abs(now - then).max() > _MOVED * noise:
        raise BenchError(f"cannot resume: the level has moved by {moved_db:+.1f} dB, or this is another unit. {_CURE}")
    apart, slack = np.sort(abs(now - scale * then)), _SLACK * scale * np.median(then[strong])
    far_apart = np.sum(apart > _DIFFERENT * noise + slack) > max(1, _EXCUSED * len(then))
    if far_apart or _all_a_little_apart(apart, abs(first - second), slack):
        raise BenchError(f"cannot resume: saved settings now read differently; is this another unit? {_CURE}")
    mixed = [reading.setting for reading in saved if len(reading.setting) > 1]
    if len(mixed) <= _MIXED * len(saved):
        return False
    less_the_excused = combinations(mixed, len(mixed) - 1)
    return min(map(_phases_tested, less_the_excused)) >= min(_TELLING_PHASES, elements - 1)


def _phases_tested(settings: Sequence[Setting]) -> int:
    """M elements have M - 1 phases between them. Those that never change, as in a sweep of REV, act as one."""
    on = {element for setting in settings for element in setting}
    changing = {element for element in on if len({setting.get(element) for setting in settings}) > 1}
    return min(len(on) - 1, len(changing))


def _all_a_little_apart(apart: Floats, steps: Floats, slack: float) -> bool:
    """An F test, for units of one design. The farthest setting is excused, and `apart` is sorted.

    With noise σ, a step between two repeats has variance 2σ², and their mean differs from the saved reading by 1.5σ².
    """
    if (freedom := len(apart) - 2) < 2:
        return False
    by_chance = 1.5 * np.mean(steps**2) / 2 * special.fdtri(freedom, len(steps), 1 - _FALSE_REFUSALS)
    return bool(np.mean(apart[:-1] ** 2) > by_chance + slack**2)
