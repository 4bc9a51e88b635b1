"""Time on the bench. A dry run has a clock of its own, on which waiting is free."""

import time
from typing import Protocol

__all__ = ["Clock", "WallClock"]


class Clock(Protocol):
    def now_s(self) -> float: ...

    def wait(self, seconds: float) -> None: ...


class WallClock:
    def now_s(self) -> float:
        return time.perf_counter()

    def wait(self, seconds: float) -> None:
        if seconds > 0:
            time.sleep(seconds)
