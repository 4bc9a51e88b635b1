"""The meter's curve: a wrong slope, compression, and any smooth remainder.

    y = P^(1 + s) / (1 + a·P) · exp(Σ_i b_i·(B_i(P) - B_i(1)))

    P   the power, in units of about one element's
    s   the error of a log detector's slope
    a   compression. If it is negative the meter expands, and 1 + |a|·P multiplies.
    B   bells in ln P, a few dB apart

Power alone cannot show at which level a meter with a wrong slope is right, so that is taken to be one element's.
"""

import numpy as np

from labcal.core.numeric import Floats
from labcal.model.log import Log
from labcal.model.term import Applied, Part, Stage, Term

__all__ = ["MeterCurve"]

_PLAUSIBLE_SLOPE = 0.03
"""0.3 dB in 10, as for a log detector that has not been calibrated."""
_PLAUSIBLE_COMPRESSION = 0.02
"""0.3 dB for two elements in phase."""
_PLAUSIBLE_BELL = 0.01
"""0.04 dB of ripple about its line."""
_BELLS = np.log(10 ** (np.arange(-20, 30, 4) / 10))
"""From a deep null to 20 elements in phase, 4 dB apart. Each is as wide as that."""
_WIDTH = _BELLS[1] - _BELLS[0]
_DEEPEST = 1e-4
"""Below this power the slope is no longer followed, which keeps an exact null finite."""


class MeterCurve(Term):
    kind, stage = "nonlinear", Stage.METER

    def __init__(self) -> None:
        super().__init__(
            Part("slope", 1, _PLAUSIBLE_SLOPE),
            Part("compression", 1, _PLAUSIBLE_COMPRESSION),
            Part("remainder", len(_BELLS), _PLAUSIBLE_BELL),
        )

    def apply(self, signal: np.ndarray, log: Log, values: Floats) -> Applied:
        slope, compression, heights = values[0], values[1], values[2:]
        level, load = np.log(signal + _DEEPEST), 1 + abs(compression) * signal
        away = (level[:, None] - _BELLS) / _WIDTH
        bells = np.exp(-(away**2) / 2)
        from_one = bells - np.exp(-((_BELLS / _WIDTH) ** 2) / 2)
        gain = np.exp(slope * level + from_one @ heights) / load ** np.sign(compression)
        steepness = (slope - (away * bells) @ heights / _WIDTH) / (signal + _DEEPEST) - compression / load
        reading = gain * signal
        return Applied(
            reading,
            gain + reading * steepness,
            lambda: reading[:, None] * np.column_stack([level, -signal / load, from_one]),
        )
