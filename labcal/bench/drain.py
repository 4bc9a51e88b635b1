"""Who switches the drain rail of external amplifiers, which labcal cannot reach."""

from collections.abc import Callable
from contextlib import suppress

from labcal.bench import operator
from labcal.core.errors import InputError

__all__ = ["Drain", "drain_keeper"]

Drain = Callable[[bool], None]
"""Called with True once the gates are pinched off, and with False after the stop. It returns when the rail is so."""


def drain_keeper(callback: Drain | None) -> Drain:
    """The caller's own, or else the operator at the terminal."""
    if callback is not None:
        return callback
    if not operator.is_present():
        raise InputError(
            "This bench needs its drain rail raised once the gates are pinched off (drain_is_off with pa_on), and "
            "there is nobody to ask. Run it at a terminal, or give labcal.Station a `drain` callback."
        )
    return _operator


def _operator(on: bool) -> None:
    """Never waits for the rail to go down, since a stop must finish with nobody there."""
    if not on:
        with suppress(OSError):  # the terminal may be gone
            operator.say("Switch the drain rail off now.")
        return
    operator.ask("The gates are pinched off. Switch the drain rail on, then press Enter.", "the drain rail is on")
