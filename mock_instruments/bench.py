"""A whole mock bench: chips behind a bridge, a generator, and a meter that sees what their registers do."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, Self

from labcal.core.errors import InputError
from labcal.mock_instruments.adar1000 import Adar1000
from labcal.mock_instruments.board import Board
from labcal.mock_instruments.drive import Drive, Field
from labcal.mock_instruments.faults import BRIDGE_FAULTS, METER_FAULTS, Faulty, FaultyMeasurement, Schedule
from labcal.mock_instruments.receivers import MockSource, make_mock_meter
from labcal.mock_instruments.serprog import SerprogDevice
from labcal.mock_instruments.servers import Device, PtyServer, SocketServer

__all__ = ["MockBench"]


class MockBench:
    """Serves from construction until `close`: pyserial opens `port`, and pyvisa `resource`.

    `wiring` gives each element's chip select, address and channel (from 0) on ADAR1000s behind serprog, and
    `chips` adds chips with no element. For other hardware, give a ready Board in its place, and its `bridge` if any.
    """

    def __init__(
        self,
        field: Field,
        wiring: Sequence[tuple[int, int, int]] | Board,
        bridge: Device | None = None,
        *,
        direction: str = "tx",
        chips: Sequence[tuple[int, int]] = (),
        pty: bool = False,
        bridge_port: int = 0,
        meter_port: int = 0,
        family: str = "keysight",
        commands: Mapping[str, Any] | None = None,
        with_source: bool = False,
    ) -> None:
        if isinstance(wiring, Board):
            board = wiring
        else:
            board = _adar1000_board(wiring, chips, direction)
            bridge = bridge or SerprogDevice(board)
        self.board, self.chips, self._field = board, board.chips, field
        self.meter_faults, self.bridge_faults = Schedule(METER_FAULTS), Schedule(BRIDGE_FAULTS)
        self.source = MockSource() if with_source else None
        measurement = FaultyMeasurement(self._measure, board, self.meter_faults)
        self.meter = measurement.meter = make_mock_meter(family, measurement, commands)
        self.meter.rf_present = lambda: self._lit and bool(board.drives())
        self._servers = ExitStack()
        try:
            self.resource = self._resource(Faulty(self.meter, measurement.link_fault, self.meter_faults), meter_port)
            self.port = ""
            if bridge is not None:
                faulty = Faulty(bridge, self.bridge_faults.draw, self.bridge_faults)
                server = PtyServer(faulty) if pty else SocketServer(faulty, bridge_port)
                self._servers.callback(server.close)
                self.port = server.path if isinstance(server, PtyServer) else f"socket://127.0.0.1:{server.port}"
            self.source_resource = self._resource(self.source) if self.source else ""
        except BaseException:
            self.close()
            raise

    def drives(self) -> dict[int, Drive]:
        """By element; empty when the array is off."""
        return self.board.drives()

    @property
    def _lit(self) -> bool:
        return self.source is None or self.source.rf_on

    def _measure(self) -> float:
        return self._field.measure(self.drives() if self._lit else {})

    def _resource(self, device: Device, port: int = 0) -> str:
        server = SocketServer(device, port)
        self._servers.callback(server.close)
        return f"TCPIP::127.0.0.1::{server.port}::SOCKET"

    def close(self) -> None:
        self._servers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _adar1000_board(wiring: Sequence[tuple[int, int, int]], spare: Sequence[tuple[int, int]], direction: str) -> Board:
    if direction not in ("tx", "rx", "either"):
        raise InputError(f"the direction {direction!r} is not known. Give tx, rx or either.")
    if len(set(wiring)) != len(wiring):
        raise InputError("two elements are wired to one channel. Give each its own.")
    places = [*wiring, *((cs, address, 0) for cs, address in spare)]
    for cs, address, channel in places:
        if not (0 <= cs <= 255 and 0 <= address <= 3 and 0 <= channel <= 3):
            raise InputError(
                f"no ADAR1000 can be at chip select {cs}, address {address}, channel {channel}. "
                "Chip selects run from 0 to 255, addresses and channels from 0 to 3."
            )
    fitted = dict.fromkeys((cs, address) for cs, address, _ in places)
    return Board({(cs, address): Adar1000(address, direction) for cs, address in fitted}, wiring)
