"""Windows ends a process whose console is closed without running any of Python's signal handlers."""

import sys
from collections.abc import Callable

__all__ = ["on_console_close"]

_CLOSE, _LOG_OFF, _SHUT_DOWN = 2, 5, 6
_handlers: list[object] = []
"""ctypes does not keep them alive."""


def on_console_close(action: Callable[[], None]) -> None:
    """Windows calls `action` in a thread of its own, and allows it about five seconds. Elsewhere, do nothing."""
    if sys.platform == "win32":
        import ctypes

        def handle(event: int) -> bool:
            if event in (_CLOSE, _LOG_OFF, _SHUT_DOWN):
                action()
            return False  # every other handler still gets its turn

        _handlers.append(ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle))
        ctypes.windll.kernel32.SetConsoleCtrlHandler(_handlers[-1], True)
