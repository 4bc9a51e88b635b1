"""One power reading and why it was taken."""

from dataclasses import dataclass

from labcal.core.setting import Setting

__all__ = ["Reading"]


@dataclass(frozen=True, slots=True)
class Reading:
    """What the meter showed at one setting. Negative watts are valid noise samples."""

    setting: Setting
    power_w: float
    time_s: float | None = None
    """Seconds since the run began, if known."""
    step: str = ""
    """The step of the plan that asked for it."""
