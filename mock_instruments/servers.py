"""Loopback sockets and pseudo-terminals for mock devices."""

import os
import select
import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

__all__ = ["Device", "Hangup", "PtyServer", "Send", "SocketServer"]

Send = Callable[[bytes], object]


class Hangup(Exception):
    """Raised by a device to drop the connection."""

    def __init__(self, *, reset: bool = False) -> None:
        self.reset = reset


class Device(Protocol):
    def connect(self, send: Send) -> Callable[[bytes], None]:
        """A client has arrived; return what takes its bytes."""


class SocketServer:
    """One client at a time is heard: a new connection replaces the last, as on most instruments."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self._closed = False
        self._client: socket.socket | None = None
        self._busy = threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with self._listener, suppress(OSError):
            while not self._closed:
                client, _ = self._listener.accept()
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._client = client
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client, suppress(OSError):
            try:
                with self._busy:
                    take = self._device.connect(client.sendall)
                while (data := client.recv(65536)) and not self._closed:
                    with self._busy:
                        if client is not self._client:
                            return
                        take(data)
            except Hangup as hangup:
                if hangup.reset:
                    linger = struct.pack("hh" if os.name == "nt" else "ii", 1, 0)
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            with suppress(OSError):
                if self._client:
                    self._client.shutdown(socket.SHUT_RDWR)
            with suppress(OSError):
                socket.create_connection(("127.0.0.1", self.port), 1).close()  # wakes accept()


class PtyServer:
    """POSIX only."""

    def __init__(self, device: Device) -> None:
        import tty

        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)
        self._closed = False
        threading.Thread(target=self._serve, args=(device,), daemon=True).start()

    def _serve(self, device: Device) -> None:
        take = device.connect(lambda data: os.write(self._master, data))
        while not self._closed:
            if select.select([self._master], [], [], 0.1)[0]:
                with suppress(Hangup):
                    take(os.read(self._master, 65536))
        os.close(self._master)
        os.close(self._slave)

    def close(self) -> None:
        self._closed = True
