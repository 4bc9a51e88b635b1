"""The limits on nesting and on keys, for TOML and JSON alike."""

from pathlib import Path

from labcal.core.errors import InputError

__all__ = ["require_shallow", "too_deep"]

_MOST_LEVELS = 32
"""Of tables and lists within each other. labcal's own files need about a quarter of this."""
_LONGEST_KEY = 256


def too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested too deeply: the limit is {_MOST_LEVELS} levels. Check the path.")


def require_shallow(data: object, path: Path) -> None:
    level = [data]
    for _ in range(_MOST_LEVELS + 1):
        tables = [each for each in level if isinstance(each, dict)]
        if any(len(key) > _LONGEST_KEY for table in tables for key in table):
            raise InputError(f"{path} has a key longer than the limit of {_LONGEST_KEY} characters. Check the path.")
        inner = [*(table.values() for table in tables), *(each for each in level if isinstance(each, list))]
        if not (level := [item for items in inner for item in items if isinstance(item, dict | list)]):
            return
    raise too_deep(path)
