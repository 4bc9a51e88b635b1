"""The `labcal` command."""

from labcal.cli.entry import main

__all__ = ["main"]
