"""A whole mock bench: chips behind a bridge, a generator, and a meter that sees what their registers do."""

from collections.abc import Callable
from contextlib import ExitStack

from labcal.core.errors import InputError
from labcal.mock_instruments.bridges.prologix import PrologixAdapter
from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.faults import (
    BRIDGE_FAULTS,
    METER_FAULTS,
    Faulty,
    MeterFaults,
    PiFaults,
    PlutoFaults,
    Schedule,
)
from labcal.mock_instruments.iio.pi import MockPi
from labcal.mock_instruments.iio.pluto import MockPluto
from labcal.mock_instruments.physics.air import Air
from labcal.mock_instruments.scpi.device import ScpiDevice
from labcal.mock_instruments.scpi.generator import MockSource
from labcal.mock_instruments.scpi.meters import MockMeter
from labcal.mock_instruments.servers import Device, PtyServer, Segmented, SocketServer

__all__ = ["MockBench"]


class MockBench:
    """Serves from construction until `close`: the array at `port`, the meter at `resource`, and `source_resource`."""

    def __init__(
        self,
        board: Board,
        air: Air,
        meter: MockMeter | MockPluto,
        bridge: Device | None = None,
        source: MockSource | None = None,
        *,
        pty: bool = False,
        gpib_addresses: tuple[int | None, int | None] = (None, None),
    ) -> None:
        """Without a `bridge` a library reaches the board. A meter or source with a GPIB address gets an adapter."""
        self.board, self.air, self.meter, self.bridge = board, air, meter, bridge
        self.source = source or (meter.transmitter if isinstance(meter, MockPluto) else None)
        """The generator, or else whatever a client can switch on."""
        self.meter_faults, self.bridge_faults = Schedule(METER_FAULTS), Schedule(BRIDGE_FAULTS)
        self.port = self.source_resource = ""
        with ExitStack() as self._servers:
            if isinstance(meter, MockPluto):
                draw = PlutoFaults(meter, board, self.meter_faults).link_fault
                self.resource = self._serve_iiod(meter, draw, self.meter_faults)
            else:
                draw = MeterFaults(meter, board, self.meter_faults).link_fault
                self.resource = self._serve(Faulty(meter, draw, self.meter_faults), meter, gpib_addresses[0])
            if source:
                self.source_resource = self._serve(source, source, gpib_addresses[1])
            if isinstance(bridge, MockPi):
                if pty:
                    raise InputError("an iio bus is on a network, so it cannot be served on a terminal. Remove --pty.")
                draw = PiFaults(bridge, self.bridge_faults).link_fault
                self.port = self._serve_iiod(bridge, draw, self.bridge_faults)
            elif bridge:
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

    def _serve_iiod(self, device: Device, draw: Callable[[], str | None], schedule: Schedule) -> str:
        server = SocketServer(Segmented(Faulty(device, draw, schedule)), shared=True)
        self._servers.callback(server.close)
        return f"ip:127.0.0.1:{server.port}"

    def close(self) -> None:
        self._servers.close()
