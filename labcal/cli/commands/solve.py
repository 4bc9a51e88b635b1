"""`labcal solve`."""

from argparse import Namespace

from labcal.cli.summary import show
from labcal.runner.solve import Choices, solve_source

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    choices = Choices(arguments.plan, arguments.solver, arguments.codes, arguments.phase_sense)
    return show(solve_source(arguments.source, arguments.out, choices), arguments)
