"""From arguments to an exit code."""

import io
import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from labcal.bench.stopping import exit_code_of, stoppable
from labcal.cli.parser import build_parser
from labcal.core.errors import LabcalError, explain

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Its module is imported only now, so that `--help` stays quick."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a legacy console lacks some characters
    arguments = build_parser().parse_args(argv)
    module, function = arguments.handler.split(":")
    try:
        return stoppable(
            lambda: int(getattr(import_module(f"labcal.cli.{module}"), function)(arguments)), whole_program=True
        )
    except LabcalError as error:
        print(f"labcal: {explain(error)}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt as stop:
        print(f"labcal: {explain(stop)}", file=sys.stderr)
        return exit_code_of(stop)
    except Exception as error:
        # Python would exit with 1, which a production script reads as a failed unit.
        if os.environ.get("LABCAL_DEBUG"):
            traceback.print_exc()
        print(f"labcal: {explain(error)} Set LABCAL_DEBUG=1 to see where.", file=sys.stderr)
        return 3
