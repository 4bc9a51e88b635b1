"""A whole mock bench: chips behind a bridge, and a meter that sees what their registers do."""

from contextlib import ExitStack

from labcal.mock_instruments.board import Board
from labcal.mock_instruments.drive import Field
from labcal.mock_instruments.meters import KeysightMeter
from labcal.mock_instruments.serprog import SerprogDevice
from labcal.mock_instruments.servers import PtyServer, SocketServer

__all__ = ["MockBench"]


class MockBench:
    def __init__(self, field: Field, board: Board, *, pty: bool = False) -> None:
        self.board = board
        self.meter = KeysightMeter(lambda: field.measure(board.drives()))
        self.bridge = SerprogDevice(board)
        self._servers = ExitStack()
        bridge = PtyServer(self.bridge) if pty else SocketServer(self.bridge)
        meter = SocketServer(self.meter)
        self._servers.callback(bridge.close)
        self._servers.callback(meter.close)
        self.port = bridge.path if isinstance(bridge, PtyServer) else f"socket://127.0.0.1:{bridge.port}"
        self.resource = f"TCPIP::127.0.0.1::{meter.port}::SOCKET"

    def close(self) -> None:
        self._servers.close()
