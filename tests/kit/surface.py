"""What programs can rely on. Run this file under a release to write that release's pin."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module

import labcal
from labcal.cli.parser import build_parser

TYPES_IN_SIGNATURES = [
    "labcal.core.calibration.Diagnostics",
    "labcal.runner.bench_file.BenchFile",
    "labcal.runner.run.Watch",
    "labcal.runner.sequence_file.Sequence",
    "labcal.sequences.plan.Pick",
]


def commands():
    parsers = next(each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction)).choices
    return {name: dict(map(_flag, parser._actions[1:])) for name, parser in parsers.items()}


def _flag(action):
    facts = {"nargs": action.nargs, "required": action.required, "default": str(action.default)}
    return (action.option_strings or [action.dest])[0], facts | {"choices": sorted(map(str, action.choices or ()))}


def _parameters(function):
    """As a signature writes them, without the annotations."""
    plain = []
    for each in inspect.signature(function).parameters.values():
        default = "" if each.default is each.empty else "=..." if callable(each.default) else f"={each.default!r}"
        plain.append(("*" if each.kind is each.KEYWORD_ONLY else "") + each.name + default)
    return plain


def _describe(name, thing):
    if inspect.isfunction(thing):
        yield name, _parameters(thing)
    elif hasattr(thing, "model_fields"):
        yield from ((f"{name}.{key}", []) for key in thing.model_fields)
    elif inspect.isclass(thing):
        made_by_users = dataclasses.is_dataclass(thing) or (
            inspect.isfunction(vars(thing).get("__init__")) and not getattr(thing, "_is_protocol", False)
        )
        yield name, _parameters(thing) if made_by_users else []
        for key in (key for key in vars(thing) if not key.startswith("_")):
            member = getattr(thing, key)
            yield f"{name}.{key}", _parameters(member) if inspect.isroutine(member) else []
    else:
        yield name, []


def signatures():
    things = {f"labcal.{name}": getattr(labcal, name) for name in labcal.__all__}
    for path in TYPES_IN_SIGNATURES:
        module, _, name = path.rpartition(".")
        things[path] = getattr(import_module(module), name)
    return dict(entry for name, thing in things.items() for entry in _describe(name, thing))


if __name__ == "__main__":
    print(json.dumps({"commands": commands(), "signatures": signatures()}, indent=1))
