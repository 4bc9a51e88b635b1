"""The errors that users see. Each message says what happened, where, and what to do."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from labcal.core.reading import Reading

__all__ = [
    "BenchError",
    "InputError",
    "LabcalError",
    "NoSignalError",
    "TransientError",
    "UndeterminedError",
    "UnreachedError",
    "UnsafeError",
    "explain",
]


class LabcalError(Exception):
    """Base of every expected error; the command line prints it and exits with `exit_code`."""

    exit_code = 3
    readings: tuple["Reading", ...] = ()
    """Those taken so far. `calibrate` puts this on any exception that leaves it."""


class InputError(LabcalError, ValueError):
    """Bad usage or a bad file."""

    exit_code = 2


class BenchError(LabcalError):
    """An instrument, a link or the disk failed. Never the unit's fault."""


class UndeterminedError(LabcalError):
    """The readings cannot determine a table."""

    kind = "undetermined"


class NoSignalError(UndeterminedError):
    """The readings do not follow the settings."""

    kind = "no-signal"

    def __init__(self) -> None:
        super().__init__(
            "No signal: the readings do not follow the settings, or are lost in noise. "
            "Check the source, the frequency, the cables and the probe, or average more. labcal check can tell which."
        )

    def __reduce__(self) -> tuple[type, tuple[()], dict[str, object]]:
        return type(self), (), vars(self)


class TransientError(BenchError):
    """A fault that trying again may cure. The instrument restores itself on its next use."""


class UnreachedError(BenchError):
    """An instrument could not be switched off, but labcal has never reached it, and so has switched nothing on."""


class UnsafeError(BenchError):
    """The safe stop failed. The message says why the run ended, and then what may still be on."""

    def __init__(self, warning: str, why: str = "") -> None:
        super().__init__(f"{why}\n{warning}".strip())
        self.warning = warning


def explain(error: BaseException) -> str:
    """Any exception in words for a user, with the notes that were added on its way out."""
    if isinstance(error, KeyboardInterrupt):
        text = f"{str(error) or 'stopped'}."
    elif isinstance(error, SystemExit):
        text = "stopped by its program."
    else:
        text = str(error) if isinstance(error, LabcalError) else f"unexpected {error!r}."
    return "\n".join([text, *getattr(error, "__notes__", ())])
