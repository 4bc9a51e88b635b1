"""Loopback sockets and pseudo-terminals for mock devices."""

import os
import select
import socket
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from itertools import cycle
from typing import Protocol

from labcal.core.errors import InputError

__all__ = ["Device", "Hangup", "PtyServer", "Segmented", "Send", "SocketServer"]

Send = Callable[[bytes], object]

_LAST_CUT = 17
"""Past the lines that begin a reply, and a prime, so that it does not keep step with a client's round of commands."""


class Hangup(Exception):
    """Raised by a device to drop the connection."""

    def __init__(self, *, reset: bool = False) -> None:
        self.reset = reset


class Device(Protocol):
    def connect(self, send: Send) -> Callable[[bytes], None]:
        """A client has arrived; return what takes its bytes."""


class Segmented:
    """Sends a device's replies in two pieces, as a network may. The cut moves through their first few bytes."""

    def __init__(self, device: Device) -> None:
        self._device = device

    def connect(self, send: Send) -> Callable[[bytes], None]:
        cuts = cycle(range(1, _LAST_CUT + 1))

        def in_pieces(data: bytes) -> None:
            cut = next(cuts)
            for piece in filter(None, (data[:cut], data[cut:])):
                send(piece)

        return self._device.connect(in_pieces)


class SocketServer:
    """One client at a time is heard: a new connection replaces the last, as on most instruments.

    A `shared` server hears them all, and gives the device no bytes when one has gone.
    """

    def __init__(self, device: Device, port: int = 0, *, shared: bool = False) -> None:
        self._device, self._shared = device, shared
        if not 0 <= port <= 65535:
            raise InputError(f"there is no port {port}. Give 1 to 65535, or 0 for any free one.")
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise InputError(f"cannot serve on port {port}: {error.strerror}. Give 0 for any free one.") from None
        self.port: int = self._listener.getsockname()[1]
        self._closed = False
        self._heard: set[socket.socket] = set()
        self._busy = threading.Lock()
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def _accept(self) -> None:
        with self._listener, suppress(OSError):
            while not self._closed:
                client, _ = self._listener.accept()
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if not self._shared:
                    self._heard.clear()
                self._heard.add(client)
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client, suppress(OSError), ExitStack() as leaving:
            leaving.callback(self._heard.discard, client)
            try:
                with self._busy:
                    take = self._device.connect(client.sendall)
                if self._shared:
                    leaving.callback(take, b"")  # outside the lock, since another client may be waiting for this
                while (data := client.recv(65536)) and not self._closed:
                    with self._busy:
                        if client not in self._heard:
                            return
                        take(data)
            except Hangup as hangup:
                if hangup.reset:
                    linger = struct.pack("hh" if os.name == "nt" else "ii", 1, 0)
                    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            for client in self._heard.copy():
                with suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)
            with suppress(OSError):
                socket.create_connection(("127.0.0.1", self.port), 1).close()  # wakes accept()
            self._thread.join(1)  # the port is free on return


class PtyServer:
    """POSIX only. It holds the client's end open too, so that clients may come and go."""

    def __init__(self, device: Device) -> None:
        if sys.platform == "win32":
            raise InputError("this system has no pseudo-terminals. Serve the bridge on a socket instead.")
        import tty

        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self.path = os.ttyname(self._slave)
        os.set_blocking(self._master, False)
        self._stopped, self._stop = os.pipe()
        self._closed = False
        self._thread = threading.Thread(target=self._serve, args=(device,), daemon=True)
        self._thread.start()

    def _send(self, data: bytes) -> None:
        while data and not self._closed:
            try:
                data = data[os.write(self._master, data) :]
            except BlockingIOError:
                select.select([self._stopped], [self._master], [])

    def _serve(self, device: Device) -> None:
        take = device.connect(self._send)
        while self._stopped not in select.select([self._master, self._stopped], [], [])[0]:
            with suppress(Hangup, BlockingIOError):
                take(os.read(self._master, 65536))

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            os.close(self._stop)
            self._thread.join()
            for descriptor in (self._master, self._slave, self._stopped):
                os.close(descriptor)
