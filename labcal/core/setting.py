"""States and settings: what is switched on for one reading."""

import re
from collections.abc import ItemsView, Iterable, Iterator, Mapping
from typing import NamedTuple

from labcal.core.errors import InputError

__all__ = ["OFF", "Setting", "State"]

_STATE = re.compile(r"\s*ant\s*([0-9]{1,9})\s*ph\s*([0-9]{1,9})\s*", re.IGNORECASE)


class State(NamedTuple):
    """One element at one phase code, both counted from 0."""

    element: int
    code: int

    def __str__(self) -> str:
        return f"Ant{self.element}Ph{self.code}"


class Setting(Mapping[int, int]):
    """An immutable map from element to code. Elements that it does not name are off."""

    __slots__ = ("_codes",)

    def __init__(self, codes: Mapping[int, int] | Iterable[tuple[int, int]] = ()) -> None:
        self._codes = {int(element): int(code) for element, code in sorted(dict(codes).items())}

    @classmethod
    def of(cls, *states: State) -> "Setting":
        """The setting with just these states on."""
        setting = cls(states)
        if len(setting) != len(states):
            raise InputError(f"{'+'.join(map(str, states))} names an element twice; give each one code")
        return setting

    @classmethod
    def parse(cls, text: str) -> "Setting":
        """Read `Ant0Ph0+Ant1Ph3` or `off`, in any letter case."""
        if text.strip().lower() == "off":
            return OFF
        states = []
        for part in text.split("+"):
            if not (match := _STATE.fullmatch(part)):
                raise InputError(f"{text[:60]!r} is not a setting; write it like Ant0Ph0+Ant1Ph3, or off")
            states.append(State(int(match[1]), int(match[2])))
        return cls.of(*states)

    @property
    def states(self) -> tuple[State, ...]:
        """The states that are on, by element."""
        return tuple(State(*item) for item in self._codes.items())

    def items(self) -> ItemsView[int, int]:
        return self._codes.items()

    def __getitem__(self, element: int) -> int:
        return self._codes[element]

    def __iter__(self) -> Iterator[int]:
        return iter(self._codes)

    def __len__(self) -> int:
        return len(self._codes)

    def __hash__(self) -> int:
        return hash(tuple(self._codes.items()))

    def __eq__(self, other: object) -> bool:
        return self._codes == (other._codes if isinstance(other, Setting) else other)

    def __str__(self) -> str:
        return "+".join(f"Ant{element}Ph{code}" for element, code in self._codes.items()) or "off"

    def __repr__(self) -> str:
        return f"Setting({self._codes})"


OFF = Setting()
