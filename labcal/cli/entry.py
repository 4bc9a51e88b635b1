"""From arguments to an exit code."""

import os
import traceback
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from keyword import iskeyword

from labcal.bench.stopping import exit_code_of, stoppable
from labcal.cli.listings import warn
from labcal.cli.output import forgiving_output
from labcal.cli.parser import build_parser
from labcal.cli.tracing import tracing
from labcal.core.errors import BenchError, LabcalError, explain

__all__ = ["run_command"]


def run_command(argv: Sequence[str] | None) -> int:
    with forgiving_output() as out:
        arguments = build_parser().parse_args(argv)
        exit_code = _exit_code(arguments)
        out.flush()
        if out.loss:
            warn(f"cannot write the output: {out.loss}. Free space, or send it elsewhere.")
        return BenchError.exit_code if out.loss and arguments.only_prints and not exit_code else exit_code


def _exit_code(arguments: Namespace) -> int:
    """Each command is the `main` of its module in `commands`. That is imported only now, so `--help` stays quick."""
    module = f"labcal.cli.commands.{arguments.command}{'_' if iskeyword(arguments.command) else ''}"
    try:
        with tracing(arguments.trace, arguments.command):
            return stoppable(lambda: int(import_module(module).main(arguments)), whole_program=True)
    except LabcalError as error:
        warn(explain(error))
        return error.exit_code
    except KeyboardInterrupt as stop:
        warn(explain(stop))
        return exit_code_of(stop)
    except Exception as error:
        # Python would exit with 1, which a production script reads as a failed unit.
        if os.environ.get("LABCAL_DEBUG"):
            traceback.print_exc()
        warn(f"{explain(error)} Set LABCAL_DEBUG=1 to see where.")
        return BenchError.exit_code
