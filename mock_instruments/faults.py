"""Faults on the wire, injected around any mock device."""

import random
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.iio.devices import Errno, Refusal
from labcal.mock_instruments.iio.pi import MockPi
from labcal.mock_instruments.iio.pluto import MockPluto
from labcal.mock_instruments.scpi.meters import MockMeter
from labcal.mock_instruments.servers import Device, Hangup, Send

__all__ = ["BRIDGE_FAULTS", "METER_FAULTS", "Faulty", "MeterFaults", "PiFaults", "PlutoFaults", "Schedule"]

_LINK_FAULTS = ("late", "half", "close", "reset")
METER_FAULTS = (*_LINK_FAULTS, "stale", "sentinel", "queued_error", "power_loss")
BRIDGE_FAULTS = (*_LINK_FAULTS, "nak", "boot_text")


class Schedule:
    """Which fault, if any, strikes each exchange: at random, or as planted in `at` by its number."""

    def __init__(self, kinds: tuple[str, ...], rate: float = 0, late_s: float = 0.5) -> None:
        self.kinds, self.rate, self.late_s = kinds, rate, late_s
        self.at: dict[int, str] = {}
        self.count = 0
        self._random = random.Random(0)

    def reseed(self, seed: int) -> None:
        self._random.seed(seed)

    def draw(self) -> str | None:
        self.count += 1
        return self._random.choice(self.kinds) if self._random.random() < self.rate else self.at.get(self.count)


class Faulty:
    """Spoils a device's replies. `draw` names the fault for the reply about to go out."""

    def __init__(
        self, device: Device, draw: Callable[[], str | None], schedule: Schedule, in_order: bool = False
    ) -> None:
        """A device that is `in_order`, as any on a serial line is, stalls behind its late reply."""
        self._device, self._draw, self._schedule, self._in_order = device, draw, schedule, in_order

    def connect(self, send: Send) -> Callable[[bytes], None]:
        def later(data: bytes) -> None:
            with suppress(OSError):
                send(data)

        def spoilt(data: bytes) -> None:
            fault = self._draw()
            if fault in ("close", "reset"):
                raise Hangup(reset=fault == "reset")
            if fault in ("late", "half"):
                cut = len(data) // 2 if fault == "half" else 0
                send(data[:cut])
                if self._in_order:
                    time.sleep(self._schedule.late_s)
                    send(data[cut:])
                else:
                    threading.Timer(self._schedule.late_s, later, [data[cut:]]).start()
            else:
                send({"nak": b"\x15", "boot_text": b"\r\nbooting...\r\n"}.get(fault or "", data))

        return self._device.connect(spoilt)


class _Faults:
    """Strikes a device at its work. A fault of the link is kept for the reply that follows."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._for_link: str | None = None

    def _draw(self) -> str | None:
        fault = self._schedule.draw()
        if fault in _LINK_FAULTS:
            self._for_link = fault
        return fault

    def link_fault(self) -> str | None:
        fault, self._for_link = self._for_link, None
        return fault


class MeterFaults(_Faults):
    """Spoils measurements."""

    def __init__(self, meter: MockMeter, board: Board, schedule: Schedule) -> None:
        super().__init__(schedule)
        self._meter, self._board = meter, board
        meter.spoil = self._spoil
        self._last_w: float | None = None

    def _spoil(self, measure: Callable[[], float]) -> float:
        fault = self._draw()
        if fault == "power_loss":
            _cut_power(self._board)
        if fault == "stale" and self._last_w is not None:
            return self._last_w
        power_w = measure()
        if fault == "queued_error":
            self._meter.errors.append('-231,"Data questionable"')
            return 2 * power_w
        if fault == "sentinel":
            return 9.91e37
        if fault not in _LINK_FAULTS:
            self._last_w = power_w
        return power_w


class PlutoFaults(_Faults):
    """Spoils the reads of a buffer.

    For `sentinel` the kernel times out, and for `queued_error` an errno comes in place of the second half of the data.
    `restart` is never drawn, but may be planted.
    """

    def __init__(self, pluto: MockPluto, board: Board, schedule: Schedule) -> None:
        super().__init__(schedule)
        self._pluto, self._board = pluto, board
        pluto.stream.spoil = self._spoil
        self._last = b""

    def _spoil(self, read: Callable[[], bytes]) -> bytes:
        fault = self._draw()
        if fault == "power_loss":
            _cut_power(self._board)
        if fault == "restart":
            self._pluto.restart()
            raise Hangup(reset=True)
        if fault == "sentinel":
            raise Refusal(Errno.ETIMEDOUT)
        data = read()
        if fault == "stale" and len(self._last) == len(data):
            return self._last
        if fault == "queued_error":
            return data[: len(data) // 2]
        if fault not in _LINK_FAULTS:
            self._last = data
        return data


class PiFaults(_Faults):
    """Spoils commands. For `nak` one fails with an errno, and for `boot_text` the daemon restarts.

    `restart`, of the whole Pi, is never drawn, but may be planted.
    """

    def __init__(self, pi: MockPi, schedule: Schedule) -> None:
        super().__init__(schedule)
        self._pi = pi
        pi.before_each = self._spoil

    def _spoil(self) -> None:
        fault = self._draw()
        if fault == "nak":
            raise Refusal(Errno.EIO)
        if fault in ("boot_text", "restart"):
            (self._pi.restart if fault == "restart" else self._pi.drop_clients)()
            raise Hangup(reset=True)


def _cut_power(board: Board) -> None:
    for chip in board.chips.values():
        chip.lose_power()
