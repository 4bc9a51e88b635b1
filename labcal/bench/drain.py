"""Who switches the drain rail of external amplifiers, which labcal cannot reach."""

import sys
from collections.abc import Callable
from contextlib import suppress

from labcal.core.errors import BenchError, InputError

__all__ = ["Drain", "drain_keeper"]

Drain = Callable[[bool], None]
"""Called with True once the gates are pinched off, and with False after the stop. It returns when the rail is so."""


def drain_keeper(callback: Drain | None) -> Drain:
    """The caller's own, or else the operator at the terminal."""
    if callback is not None:
        return callback
    if sys.stdin is None or not sys.stdin.isatty():
        raise InputError(
            "This bench needs its drain rail raised once the gates are pinched off (drain_is_off with pa_on), and "
            "there is nobody to ask. Run it at a terminal, or give labcal.Station a `drain` callback."
        )
    return _operator


def _operator(on: bool) -> None:
    """Never waits for the rail to go down, since a stop must finish with nobody there."""
    if not on:
        with suppress(OSError):  # the terminal may be gone
            _say("Switch the drain rail off now.")
        return
    _forget_typing()
    _say("The gates are pinched off. Switch the drain rail on, then press Enter.")
    if not sys.stdin.readline():
        raise BenchError("Nobody confirmed that the drain rail is on. Press Enter when asked.")


def _say(text: str) -> None:
    """Where the operator can see it, if one of the streams goes to a file."""
    stream = sys.stdout if sys.stdout.isatty() and not sys.stderr.isatty() else sys.stderr
    print(f"labcal: {text}", file=stream, flush=True)


def _forget_typing() -> None:
    """An Enter from before the question, such as a barcode scanner's, is no answer."""
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        with suppress(termios.error, OSError):
            termios.tcflush(sys.stdin, termios.TCIFLUSH)
