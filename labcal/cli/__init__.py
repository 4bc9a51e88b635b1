"""The `labcal` command."""

from collections.abc import Sequence

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    try:
        from labcal.cli.entry import run_command

        return run_command(argv)
    except KeyboardInterrupt:  # while loading, before labcal handles signals and before anything is on
        return 130
