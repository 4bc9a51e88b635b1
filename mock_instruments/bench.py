"""A whole mock bench: chips behind a bridge, a generator, and a meter that sees what their registers do."""

from contextlib import ExitStack

from labcal.mock_instruments.bridges.prologix import PrologixAdapter
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.faults import BRIDGE_FAULTS, METER_FAULTS, Faulty, MeterFaults, Schedule
from labcal.mock_instruments.physics.air import Air
from labcal.mock_instruments.scpi.device import ScpiDevice
from labcal.mock_instruments.scpi.generator import MockSource
from labcal.mock_instruments.scpi.meters import MockMeter
from labcal.mock_instruments.servers import Device, PtyServer, SocketServer

__all__ = ["MockBench"]


class MockBench:
    """Serves from construction until `close`: pyserial opens `port`, and pyvisa `resource` and `source_resource`."""

    def __init__(
        self,
        board: Board,
        air: Air,
        meter: MockMeter,
        bridge: Device | None = None,
        source: MockSource | None = None,
        *,
        pty: bool = False,
        gpib_addresses: tuple[int | None, int | None] = (None, None),
    ) -> None:
        """Without a `bridge` a library reaches the board. A meter or source with a GPIB address gets an adapter."""
        self.board, self.air, self.meter, self.bridge, self.source = board, air, meter, bridge, source
        self.meter_faults, self.bridge_faults = Schedule(METER_FAULTS), Schedule(BRIDGE_FAULTS)
        faults = MeterFaults(meter, board, self.meter_faults)
        self.port = self.source_resource = ""
        with ExitStack() as self._servers:
            self.resource = self._serve(Faulty(meter, faults.link_fault, self.meter_faults), meter, gpib_addresses[0])
            if source:
                self.source_resource = self._serve(source, source, gpib_addresses[1])
            if bridge:
                faulty = Faulty(bridge, self.bridge_faults.draw, self.bridge_faults, in_order=True)
                server = PtyServer(faulty) if pty else SocketServer(faulty)
                self._servers.callback(server.close)
                self.port = server.path if isinstance(server, PtyServer) else f"socket://127.0.0.1:{server.port}"
            self._servers = self._servers.pop_all()

    def _serve(self, device: Device, instrument: ScpiDevice, gpib_address: int | None) -> str:
        if gpib_address is not None:
            device = PrologixAdapter(device, gpib_address, instrument.device_clear)
        server = SocketServer(device)
        self._servers.callback(server.close)
        form = "TCPIP::127.0.0.1::{}::SOCKET" if gpib_address is None else "PRLGX-TCPIP::127.0.0.1::{}::INTFC"
        return form.format(server.port)

    def close(self) -> None:
        self._servers.close()
