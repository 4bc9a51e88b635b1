"""The operator at the terminal, who does what labcal cannot reach."""

import sys
from contextlib import suppress

from labcal.core.errors import BenchError

__all__ = ["ask", "is_present", "say"]


def is_present() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def ask(request: str, outcome: str) -> None:
    """Returns when Enter has been pressed. `outcome` is what that confirms."""
    _forget_typing()
    say(request)
    if not sys.stdin.readline():
        raise BenchError(f"Nobody confirmed that {outcome}. Press Enter when asked.")


def say(text: str) -> None:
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
