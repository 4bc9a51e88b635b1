"""Time on a mock bench."""

from labcal.core.clock import WallClock

__all__ = ["ROUND_TRIP_S", "DryRunClock", "MockClock", "ServedClock"]

ROUND_TRIP_S = 1e-3
"""Of a USB bridge: one full-speed USB frame."""


class DryRunClock:
    """Runs as the real bench's would, but at no cost, and the same every time. It is the estimate of bench time."""

    def __init__(self) -> None:
        self._now_s = 0.0

    def now_s(self) -> float:
        return self._now_s

    def wait(self, seconds: float) -> None:
        self._now_s += seconds

    def spend(self, seconds: float) -> None:
        self._now_s += seconds


class ServedClock(WallClock):
    """For a client that keeps its own time. Pauses are real, since its timeouts must cope with them."""

    def spend(self, seconds: float) -> None:
        """Routine work, such as a round trip or a reading, is done as fast as can be."""


MockClock = DryRunClock | ServedClock
