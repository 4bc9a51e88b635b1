"""`labcal solve`."""

from argparse import Namespace

from labcal.cli.parser import method_choices
from labcal.cli.summary import show
from labcal.runner.offline import solve_source

__all__ = ["solve"]


def solve(arguments: Namespace) -> int:
    choices = method_choices(arguments)
    run = solve_source(arguments.source, arguments.out, choices, arguments.codes, arguments.phase_sense)
    return show(run, arguments)
