"""`labcal solve`."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

from labcal.cli.summary import show
from labcal.files.data.hints import Hints
from labcal.runner.choices import Choices
from labcal.runner.solve import solve_source

__all__ = ["main"]


def main(arguments: Namespace) -> int:
    choices, hints = Choices(**_given(arguments, Choices)), Hints(**_given(arguments, Hints))
    return show(solve_source(arguments.source, arguments.out, choices, hints), arguments)


def _given(arguments: Namespace, kind: type[Choices | Hints]) -> dict[str, Any]:
    """The flags that have its fields' names."""
    flags = {each.name: getattr(arguments, each.name) for each in fields(kind)}
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in flags.items() if value is not None
    }
