"""What `labcal check` knows of an array once it has read each element alone, and how it looks more closely."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labcal.core.instrument import Shape
from labcal.core.numeric import Bools, Floats
from labcal.core.setting import Setting
from labcal.sequences.plan import Plan, read_each

__all__ = ["STEP", "Keys", "Survey", "amplitude", "named", "quarters", "read", "read_amplitudes", "shift", "swing"]

STEP = "check"

_CLEAR = 6
"""Standard deviations. Four readings of noise lie farther apart than this once in 8000 times."""
_MOST_REPEATS = 16
"""A question that needs more is left open, which keeps the check short."""
_TESTABLE = 0.2
"""Of a typical element's amplitude. What a weaker one seems to do may be the leakage of the others."""
_DARK_AXIS, _LIT_AXIS = 0.15, 0.25
"""Of the power on the other axis, and that of a typical element's. A sound shifter ripples by a few dB, not by 8."""
_MOST_NAMED = 16


class Keys(NamedTuple):
    """Where a user should look if the controls of each kind do not act as they should."""

    enable: str = "the plug-in's switching"
    phase: str = "the plug-in's phase codes"
    gain: str = "the plug-in's gain codes"
    latch: str = "whether it loads them"
    table: str = "its number of codes"


def amplitude(power_w: Floats) -> Floats:
    return np.sqrt(np.maximum(power_w, 0))


def swing(amplitudes: Floats) -> float:
    """Of two sweeps, one after the other: how far the one that moves more does so."""
    return float(np.ptp(amplitudes.reshape(2, -1), axis=1).max())


def shift(amplitudes: Floats) -> float:
    """Of two sweeps, one after the other: the most by which they differ at one code."""
    return float(np.abs(np.diff(amplitudes.reshape(2, -1), axis=0)).max())


def read(*settings: Setting) -> Plan[Floats]:
    return read_each(settings, STEP)


def read_amplitudes(settings: Sequence[Setting], repeats: int = 1) -> Plan[Floats]:
    """The whole list is repeated, and not each setting, so that drift weighs alike on all."""
    power_w = yield from read(*[*settings] * repeats)
    return amplitude(power_w.reshape(repeats, -1).mean(axis=0))


def quarters(array: Shape) -> list[int]:
    """The codes at 0, 1/2, 1/4 and 3/4 of their range. The first two most often show whether phase turns."""
    return [quarter * array.codes // 4 for quarter in (0, 2, 1, 3)]


def named(elements: Iterable[int]) -> str:
    """As "element 2" or "elements 0, 1, 3"."""
    numbers = sorted(elements)
    more = f" and {len(numbers) - _MOST_NAMED} more" if len(numbers) > _MOST_NAMED else ""
    return f"element{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers[:_MOST_NAMED]))}{more}"


@dataclass(frozen=True)
class Survey:
    """Amplitudes are in sqrt(W)."""

    array: Shape
    off_w: float
    alone_w: Floats
    """Elements x `quarters`."""
    noise: float
    """The standard deviation of one amplitude."""

    @cached_property
    def strength(self) -> Floats:
        """Each element's greatest change from all-off. Whatever leaks, the field changes by at least as much."""
        return np.asarray(np.abs(amplitude(self.alone_w) - math.sqrt(max(self.off_w, 0))).max(axis=1))

    @cached_property
    def typical(self) -> float:
        """The upper quartile, so that dead elements do not count."""
        return float(np.sort(self.strength)[3 * len(self.strength) // 4])

    @property
    def has_signal(self) -> bool:
        return self.typical > _CLEAR * self.noise

    @cached_property
    def strongest_first(self) -> list[int]:
        return [int(element) for element in np.argsort(-self.strength, kind="stable")]

    @cached_property
    def testable(self) -> list[int]:
        """Those that are strong enough to show what their controls do, the strongest first."""
        least = max(_TESTABLE * self.typical, _CLEAR / 2 * self.noise)
        return [element for element in self.strongest_first if self.strength[element] > least]

    @cached_property
    def dark_axes(self) -> Bools:
        """Elements x 2: whether it gives nothing at 0° and 180°, and whether it gives nothing at 90° and 270°.

        Over two opposite codes, an element's product with the leakage averages out.
        """
        own_w = self.alone_w.reshape(-1, 2, 2).mean(axis=2) - self.off_w
        other_w = own_w[:, ::-1]
        return np.asarray((np.abs(own_w) < _DARK_AXIS * other_w) & (other_w > _LIT_AXIS * self.typical**2))

    def at_quarters(self, element: int, others: Mapping[int, int], gains: Mapping[int, int] = {}) -> list[Setting]:
        return [Setting({**others, element: code}, gains) for code in quarters(self.array)]

    def is_clear(self, change: float, least: float) -> bool:
        """Whether a change between single readings is above `least` beyond doubt."""
        return change > least + _CLEAR * self.noise

    def exceeds(
        self, settings: Sequence[Setting], change: Callable[[Floats], float], least: float
    ) -> Plan[bool | None]:
        """Whether the `change` among these settings' amplitudes is above `least`. None if noise leaves that open.

        They are averaged until noise alone would not reach `least`.
        """
        repeats = math.ceil((_CLEAR * self.noise / least) ** 2)
        if repeats > _MOST_REPEATS:
            return None
        return change((yield from read_amplitudes(settings, max(repeats, 1)))) > least
