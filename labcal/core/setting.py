"""States and settings: what is switched on for one reading."""

import re
from collections.abc import ItemsView, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

from labcal.core.errors import InputError

__all__ = ["OFF", "Setting", "State"]

_STATE = re.compile(r"\s*ant\s*([0-9]{1,9})\s*ph\s*([0-9]{1,9})\s*(?:g\s*([0-9]{1,9})\s*)?", re.IGNORECASE)


class State(NamedTuple):
    """One element at one phase code, both counted from 0."""

    element: int
    code: int

    def __str__(self) -> str:
        return f"Ant{self.element}Ph{self.code}"


class Setting(Mapping[int, int]):
    """An immutable map from element to code. Elements that it does not name are off.

    `gains` gives gain codes to elements that are on. The others are at their last gain code, which is the strongest.
    """

    __slots__ = ("_codes", "_gains")

    def __init__(
        self, codes: Mapping[int, int] | Iterable[tuple[int, int]] = (), gains: Mapping[int, int] | None = None
    ) -> None:
        self._codes = {int(element): int(code) for element, code in sorted(dict(codes).items())}
        self._gains = {element: int(gains[element]) for element in self._codes if element in gains} if gains else {}

    @classmethod
    def of(cls, *states: State) -> "Setting":
        """The setting with just these states on."""
        setting = cls(states)
        if len(setting) != len(states):
            raise InputError(f"{'+'.join(map(str, states))} names an element twice; give each one code")
        return setting

    @classmethod
    def parse(cls, text: str) -> "Setting":
        """Read `Ant0Ph0+Ant1Ph3` or `off`, in any letter case. `Ant1Ph3G12` is at gain code 12."""
        if text.strip().lower() == "off":
            return OFF
        states, gains = [], {}
        for part in text.split("+"):
            if not (match := _STATE.fullmatch(part)):
                raise InputError(f"{text[:60]!r} is not a setting; write it like Ant0Ph0+Ant1Ph3, or off")
            states.append(State(int(match[1]), int(match[2])))
            if match[3]:
                gains[states[-1].element] = int(match[3])
        return cls(cls.of(*states), gains) if gains else cls.of(*states)

    @property
    def gains(self) -> Mapping[int, int]:
        return MappingProxyType(self._gains)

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
        return hash((*self._codes.items(), *self._gains.values()))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Setting):
            return self._codes == other._codes and self._gains == other._gains
        return self._codes == other and not self._gains

    def __str__(self) -> str:
        gains = {element: f"G{gain}" for element, gain in self._gains.items()}
        return "+".join(f"Ant{n}Ph{code}{gains.get(n, '')}" for n, code in self._codes.items()) or "off"

    def __repr__(self) -> str:
        return f"Setting({self._codes}, {self._gains})" if self._gains else f"Setting({self._codes})"


OFF = Setting()
