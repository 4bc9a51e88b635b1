"""One power reading and why it was taken."""

from dataclasses import dataclass

from labcal.core.setting import Setting

__all__ = [
    "CHOSEN_STEP",
    "GUARD_STEPS",
    "MANY_ON_STEP",
    "NO_VALUE",
    "OFF_STEP",
    "REFERENCE_STEP",
    "REPEAT_STEP",
    "RESUME_STEP",
    "RETAKE_STEP",
    "Reading",
]

NO_VALUE = 9e37
"""SCPI's marks for infinity and for no number lie above this."""

OFF_STEP = "guard: all off"
REFERENCE_STEP = "guard: reference"
RESUME_STEP = "guard: resume check"
RETAKE_STEP = "guard: retake"
MANY_ON_STEP = "guard: many on"
REPEAT_STEP = "guard: repeat"
GUARD_STEPS = (OFF_STEP, REFERENCE_STEP, RETAKE_STEP, MANY_ON_STEP, REPEAT_STEP)
"""Those that count against the guards' allowance. The check before a resume does not."""
CHOSEN_STEP = "optimal: chosen"


@dataclass(frozen=True, slots=True)
class Reading:
    """What the meter showed at one setting. Negative watts are valid noise samples."""

    setting: Setting
    power_w: float
    time_s: float | None = None
    """Seconds since the run began, if known."""
    step: str = ""
    """The step of the plan that asked for it."""
    session: int = 0
    """How many times the run had been resumed."""
