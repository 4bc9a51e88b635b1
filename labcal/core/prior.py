"""What is expected of an array's shifters before it is read. `labcal.model.structured` has its model."""

from dataclasses import dataclass

from labcal.core.numeric import Complexes, Floats

__all__ = ["Prior"]


@dataclass(frozen=True, eq=False)
class Prior:
    typical: Complexes
    """Elements x codes: the design's usual deviation."""
    own: Floats
    """(gain, phase) x bands: the log variance expected of a harmonic."""
    shared: Floats
    width: float = 2.0
    """How far, in nepers, the readings are expected to move those."""
    units: int = 0
    by_gain: Complexes | None = None
    """Gain codes x codes: the log of what a gain code usually multiplies a state by. None if no unit showed it."""
