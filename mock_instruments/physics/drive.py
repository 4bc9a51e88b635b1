"""Where the mock chips meet the simulated field."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple, Protocol

__all__ = ["Drive", "Medium", "Rounding", "Scene"]


class Drive(NamedTuple):
    """What one channel of a mock chip is doing, as its working registers have it."""

    turns: float
    """The chip's phase code over its number of codes, in [0, 1)."""
    amplitude: float = 1.0
    """1 for a sound channel. What its gain control does is in `Scene.turned_down`."""


Rounding = Callable[[float, float], tuple[Drive, float]]
"""From the turns and the `Scene.turned_down` that a channel is asked for, to what its registers can hold of them."""


class Scene(NamedTuple):
    """All that decides one reading."""

    drives: Mapping[int, Drive]
    """By element, for those that are on."""
    held: Mapping[int, float]
    """The turns at which the others leak; 0 for any that is not named."""
    gain: float = 1.0
    """Of the tone's amplitude, against what the bench file asks for; 0 with RF off."""
    noise: float = 1.0
    """Of the noise amplitude, against that of a meter which is set up well."""
    turned_down: Mapping[int, float] = MappingProxyType({})
    """For elements below full gain, on or off: how many of the chip's gain codes below, over their number."""


class Medium(Protocol):
    """The air between the array and the meter."""

    def measure(self, scene: Scene) -> float:
        """One noisy reading in watts."""
