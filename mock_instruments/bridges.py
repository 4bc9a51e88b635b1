"""Mock bridges other than serprog: line firmware, and stand-ins for the spidev and pyftdi modules."""

import re
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

from labcal.mock_instruments.board import Board
from labcal.mock_instruments.servers import Send

__all__ = ["LineDevice", "mock_pyftdi", "mock_spidev"]


class LineDevice:
    """Speaks the templates of a bench file's [array.bus.line]. Like an Arduino, it prints a banner when opened."""

    def __init__(self, board: Board, templates: Mapping[str, Any]) -> None:
        self._board, self._templates = board, templates

    def connect(self, send: Send) -> Callable[[bytes], None]:
        send(b"booting\r\n")
        pending = bytearray()

        def take(data: bytes) -> None:
            pending.extend(data)
            *lines, pending[:] = pending.split(self._templates["end"].encode())
            for line in lines:
                send(self._answer(line.decode("latin-1")).encode() + b"\r\n")

        return take

    def _answer(self, line: str) -> str:
        templates = self._templates
        if line == templates["hello"]:
            return f"{templates['hello_reply']} labcal-mock"
        for name in filter(templates.get, ("read", "write", "pin")):
            pattern = re.sub(r"\\{(cs|count|pin|level)\\}", r"(?P<\1>\\d+)", re.escape(templates[name]))
            if match := re.fullmatch(pattern.replace(r"\{hex\}", "(?P<hex>(?:[0-9A-F]{2})+)"), line):
                fields = {"cs": "0", "count": "1" if name == "read" else "0", **match.groupdict()}
                if name == "pin":
                    self._board.set_pin(int(fields["pin"]), int(fields["level"]))
                    break
                reply = self._board.transfer(int(fields["cs"]), bytes.fromhex(fields["hex"]), int(fields["count"]))
                return str(templates["read_reply"].replace("{hex}", reply.hex()) if reply else templates["ok"])
        else:
            return "ERR"
        return str(templates["ok"])


def mock_spidev(board: Board, read_header: Callable[[bytes], int]) -> Any:
    """Full duplex only. `read_header` says how many bytes of a frame come before the chip's answer."""

    class SpiDev:
        def open_path(self, path: str) -> None:
            self._cs = int(path.rpartition(".")[2])

        def xfer2(self, data: list[int]) -> list[int]:
            sent = read_header(bytes(data))
            return [*bytes(sent), *board.transfer(self._cs, bytes(data[:sent]), len(data) - sent)]

        def close(self) -> None:
            del self._cs

    return SimpleNamespace(SpiDev=SpiDev)


def mock_pyftdi(board: Board) -> Any:
    """Ports past `cs_count`, and writes to pins that are not outputs, are refused as pyftdi refuses them."""

    class SpiController:
        def __init__(self, cs_count: int) -> None:
            self._cs_count, self._outputs, self._open = cs_count, 0, False

        def configure(self, url: str, latency: int = 16) -> None:
            self._open = True

        def get_port(self, cs: int, freq: float, mode: int) -> Any:
            if not self._open or cs >= self._cs_count:
                raise OSError("no such SPI port")
            return SimpleNamespace(exchange=lambda out, readlen=0: board.transfer(cs, out, readlen))

        def get_gpio(self) -> Any:
            return self

        def set_direction(self, pins: int, direction: int) -> None:
            if pins & (8 << self._cs_count) - 1:
                raise OSError("that pin belongs to SPI")
            self._outputs |= pins & direction

        def write(self, value: int) -> None:
            if value & ~self._outputs:
                raise OSError("no such output pin")
            for pin in (pin for pin in range(16) if self._outputs >> pin & 1):
                board.set_pin(pin, value >> pin & 1)

        def close(self, freeze: bool = False) -> None:
            self._open = False

    return SimpleNamespace(SpiController=SpiController)
