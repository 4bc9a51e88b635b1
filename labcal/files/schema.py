"""TOML files checked by pydantic, with errors that name the file, the key and the cure."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from labcal.core.errors import InputError
from labcal.files.nesting import require_shallow, too_deep
from labcal.files.quantities import parse_hertz, parse_metres, parse_seconds
from labcal.files.text import read_text

__all__ = [
    "MAX_FILE_BYTES",
    "FilePath",
    "Hertz",
    "Metres",
    "Seconds",
    "Section",
    "check_model",
    "folder_of",
    "later_key",
    "load_model",
    "load_toml",
]

MAX_FILE_BYTES = 4 * 2**20
_MOST_ERRORS = 10
_MOST_KEY_PARTS = 32
"""tomllib's memory grows as the square of a key's parts."""
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(f"(?:{_KEY_PART}){{{_MOST_KEY_PARTS}}}")


def folder_of(info: ValidationInfo) -> Path:
    """That of the file which is being checked."""
    return Path((info.context or {}).get("folder", "."))


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    try:
        return (folder_of(info) / path.expanduser()).absolute()
    except RuntimeError:
        raise ValueError(f"{path} names a user who is not known here; correct it") from None


_FARTHEST_M = 1e9
"""No bench comes near this. It only keeps sums of squared lengths from overflowing."""

Hertz = Annotated[float, BeforeValidator(parse_hertz), Field(gt=0)]
Seconds = Annotated[float, BeforeValidator(parse_seconds), Field(ge=0, le=3600)]
Metres = Annotated[float, BeforeValidator(parse_metres), Field(ge=-_FARTHEST_M, le=_FARTHEST_M)]
FilePath = Annotated[Path, AfterValidator(_beside_file)]
"""A path; a relative one starts at the folder of the file that names it."""


def later_key(default: Any, **limits: Any) -> Any:
    """A key that the first release lacks. It is stored only if it is used, so other runs still open there."""
    return Field(default, exclude_if=lambda value: value == default, **limits)


def _choices(annotation: Any) -> Iterator[Any]:
    """The values of a Literal, which may be optional or in a list."""
    for argument in get_args(annotation):
        if get_origin(annotation) is Literal:
            yield argument
        elif get_origin(argument) is Literal:
            yield from get_args(argument)


def _as_chosen(value: Any, choices: list[Any]) -> Any:
    if isinstance(value, list) and choices:
        return [_as_chosen(each, choices) for each in value]
    return value.strip().lower() if isinstance(value, str) and value.strip().lower() in choices else value


def _leaves(annotation: Any) -> Iterator[Any]:
    """The plain types within an annotation, however it is wrapped."""
    if get_origin(annotation) is Literal:
        yield from map(type, get_args(annotation))
    elif arguments := get_args(annotation):
        for argument in arguments[:1] if get_origin(annotation) is Annotated else arguments:
            yield from _leaves(argument)
    else:
        yield annotation


def _takes_numbers_only(annotation: Any) -> bool:
    """pydantic would read true as 1."""
    leaves = set(_leaves(annotation))
    return bool(leaves & {int, float}) and bool not in leaves


def _holds_a_boolean(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_a_boolean, value.values() if isinstance(value, dict) else value))
    return isinstance(value, bool)


class Section(BaseModel):
    """A table of a file. Keys and choices may be in any letter case; unknown keys are errors."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, ser_json_inf_nan="strings"
    )

    def stored(self) -> dict[str, JsonValue]:
        """As a record keeps it. JSON has no number for infinity, so that is text."""
        return dict(json.loads(self.model_dump_json(exclude_none=True)))

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        tidy: dict[str, Any] = {}
        unknown = []
        for typed, value in data.items():
            key = str(typed).strip().lower()
            if key in tidy:
                raise ValueError(f"the key {key!r} is given twice; keep one")
            if key not in fields:
                unknown.append(_unknown_key(typed, list(fields)))
                continue
            annotation = fields[key].annotation
            if _takes_numbers_only(annotation) and _holds_a_boolean(value):
                raise ValueError(f"{key} takes a number, not true or false")
            tidy[key] = _as_chosen(value, list(_choices(annotation)))
        if unknown:
            raise ValueError("; ".join(unknown))
        return tidy


def _unknown_key(typed: str, known: list[str]) -> str:
    near = difflib.get_close_matches(typed.lower(), known, n=1)
    cure = f"did you mean {near[0]!r}?" if near else f"the keys here are {', '.join(known)}"
    return f"unknown key {typed!r}: {cure}"


M = TypeVar("M", bound=BaseModel)


def load_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file, explaining the slips that editors and Windows paths cause."""
    text = read_text(path, limit_bytes=MAX_FILE_BYTES, legacy=True)
    if long_key := _LONG_KEY.search(text):
        number = text.count("\n", 0, long_key.start()) + 1
        raise InputError(f"{path}, line {number}: a key has more than {_MOST_KEY_PARTS} dotted parts. Check the path.")
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        at = re.search(r"line (\d+)", str(error))
        line = text.rstrip("\n").split("\n")[: int(at[1]) if at else None][-1].strip()
        raise InputError(f"{path}: {error}, in `{line[:80]}`. {_toml_cure(line)}") from None
    require_shallow(data, path)
    if "\ufffd" in repr(data):
        raise InputError(f"{path} has a value in a legacy code page. Save it as UTF-8.")
    return data


def _toml_cure(line: str) -> str:
    if re.search("[“”‘’„\u00a0]", line):
        return "Retype the line with straight quotes and plain spaces."
    if "\\" in line:
        return "Put a Windows path in 'single quotes'."
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "Write numbers with a decimal point."
    return 'Write each key once, as key = value, with text and quantities in "quotes".'


def check_model(model: type[M], data: Any, source: str | Path, folder: Path | None = None) -> M:
    """Validate `data`, naming `source` in errors. Relative paths in it start at `folder`."""
    try:
        return model.model_validate(data, context={"folder": folder or Path()})
    except ValidationError as error:
        problems = [f"{source}: {_explain(problem)}" for problem in error.errors()[:_MOST_ERRORS]]
        raise InputError("\n".join(problems)) from None


def load_model(model: type[M], path: Path) -> M:
    """Read and validate a TOML file."""
    return check_model(model, load_toml(path), path, path.parent)


def _explain(problem: ErrorDetails) -> str:
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
    where = f"{key.lstrip('.')}: " if key else ""
    if problem["type"] == "missing":
        return f"{where}this key is missing; add it"
    if problem["type"] == "value_error":
        return where + problem["msg"].removeprefix("Value error, ")
    wanted = "should be a [table]" if problem["type"] == "model_type" else problem["msg"]
    return f"{where}{wanted.removeprefix('Input ')}, not {repr(problem['input'])[:60]}"
