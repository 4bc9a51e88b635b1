"""A whole mock bench: chips behind a bridge, a generator, and a meter that sees what their registers do."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from labcal.mock_instruments.board import Board
from labcal.mock_instruments.drive import Field
from labcal.mock_instruments.faults import BRIDGE_FAULTS, METER_FAULTS, Faulty, FaultyMeasurement, Schedule
from labcal.mock_instruments.receivers import MockSource, make_mock_meter
from labcal.mock_instruments.servers import Device, PtyServer, SocketServer

__all__ = ["MockBench"]


class MockBench:
    def __init__(
        self,
        field: Field,
        board: Board,
        bridge: Device | None,
        *,
        family: str = "keysight",
        commands: Mapping[str, Any] | None = None,
        with_source: bool = False,
        pty: bool = False,
    ) -> None:
        self.board, self._field, self._servers = board, field, ExitStack()
        self.meter_faults, self.bridge_faults = Schedule(METER_FAULTS), Schedule(BRIDGE_FAULTS)
        self.source = MockSource() if with_source else None
        self.source_resource = self._resource(self.source) if self.source else ""
        measurement = FaultyMeasurement(self._measure, board, self.meter_faults)
        self.meter = measurement.meter = make_mock_meter(family, measurement, commands)
        self.meter.rf_present = lambda: self._lit and bool(board.drives())
        self.resource = self._resource(Faulty(self.meter, measurement.link_fault, self.meter_faults))
        self.port = ""
        if bridge is not None:
            faulty = Faulty(bridge, self.bridge_faults.draw, self.bridge_faults, in_order=True)
            server = PtyServer(faulty) if pty else SocketServer(faulty)
            self._servers.callback(server.close)
            self.port = server.path if isinstance(server, PtyServer) else f"socket://127.0.0.1:{server.port}"

    @property
    def _lit(self) -> bool:
        return self.source is None or self.source.rf_on

    def _measure(self) -> float:
        return self._field.measure(self.board.drives() if self._lit else {})

    def _resource(self, device: Device) -> str:
        server = SocketServer(device)
        self._servers.callback(server.close)
        return f"TCPIP::127.0.0.1::{server.port}::SOCKET"

    def close(self) -> None:
        self._servers.close()
