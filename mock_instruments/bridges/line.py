"""Mock firmware that takes a line of text for each frame."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from labcal.mock_instruments.chips.board import Board
from labcal.mock_instruments.physics.clock import ROUND_TRIP_S
from labcal.mock_instruments.servers import Send

__all__ = ["LineDevice"]


class LineDevice:
    """Speaks the templates of a bench file's [array.bus.line].

    Like an Arduino it restarts when it is opened, so it loses the first line, and then prints a banner.
    """

    def __init__(self, board: Board, templates: Mapping[str, Any]) -> None:
        self._board, self._templates = board, templates

    def connect(self, send: Send) -> Callable[[bytes], None]:
        pending, booted = bytearray(), False

        def take(data: bytes) -> None:
            nonlocal booted
            pending.extend(data)
            *lines, pending[:] = pending.split(self._templates["end"].encode())
            for line in lines:
                self._board.clock.spend(ROUND_TRIP_S)
                reply, booted = self._answer(line.decode("latin-1")) if booted else "booting", True
                send(reply.encode() + b"\r\n")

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
