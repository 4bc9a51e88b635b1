"""What the array driver asks of a bus."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

__all__ = ["Bus", "Operation", "Pin", "Transfer", "Wait"]


class Transfer(NamedTuple):
    """Under one chip select: send, then receive."""

    cs: int
    send: bytes
    receive: int = 0


class Pin(NamedTuple):
    pin: int
    level: int


class Wait(NamedTuple):
    seconds: float


Operation = Transfer | Pin | Wait


class Bus(Protocol):
    @property
    def identity(self) -> dict[str, str]: ...

    def connect(self) -> None:
        """Open the link, or bring it back into step after a fault."""

    def run(self, operations: Sequence[Operation]) -> list[bytes]:
        """Do these in order; return what each Transfer with `receive` brought. May raise TransientError."""

    def close(self) -> None: ...
