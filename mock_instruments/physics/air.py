"""What lies at a mock meter's input: the generator's tone, through the array and the air."""

import math
from collections import deque
from collections.abc import Callable

from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.physics.drive import Medium, Scene
from labcal.mock_instruments.scpi.generator import MockSource

__all__ = ["Air"]

_COMMAND_S = 1e-4
"""The least time in which a command can reach a meter."""


class Air:
    def __init__(
        self,
        field: Medium,
        board: Board,
        source: MockSource | None = None,
        *,
        nominal_dbm: float = 0,
        settling_s: float = 0,
        lag_readings: int = 0,
    ) -> None:
        """`nominal_dbm` is the generator's level at which the field has its stated strength."""
        self._field, self._board, self._source, self.clock = field, board, source, board.clock
        self._nominal_dbm, self._settling_s = nominal_dbm, settling_s
        self._queue = deque(field.measure(Scene({}, {}, gain=0)) for _ in range(lag_readings))
        self._last_w = 0.0
        self.tone_hz: float | None = None
        """Without a generator. None if that is not known; it is then wherever the meter looks for it."""
        self.multiplier, self.shift_hz = 1, 0.0
        """What a multiplier, and then any mixers, do between the generator and the meter."""
        self.before_each: Callable[[], None] = lambda: None
        """Called ahead of each reading."""

    @property
    def frequency_hz(self) -> float | None:
        return self.multiplier * self._source.output_hz + self.shift_hz if self._source else self.tone_hz

    @property
    def lit(self) -> bool:
        return (self._source is None or self._source.rf_on) and bool(self._board.drives())

    def measure(self, *, gain: float = 1, noise: float = 1, response_s: float = 0) -> float:
        """`gain` and `noise` are the meter's own, in amplitude, and `response_s` is its time constant.

        A time t after the array's last frame, P = P_new + (P_last - P_new) exp(-t / τ).
        """
        self.before_each()
        if self._source:
            gain *= self._source.amplitude(self._nominal_dbm)
        board = self._board
        power_w = self._field.measure(Scene(board.drives(), board.held(), gain, noise, board.turned_down()))
        if tau_s := max(self._settling_s, response_s):
            since_s = self.clock.now_s() - self._board.last_frame_s + _COMMAND_S
            power_w += (self._last_w - power_w) * math.exp(-since_s / tau_s)
        self._last_w = power_w
        self._queue.append(power_w)
        return self._queue.popleft()
