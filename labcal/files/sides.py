"""The part of a profile's schema that describes a side of a chip: its controls, and the steps of its sequences."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from labcal.files.schema import Seconds, Section

__all__ = ["BIT_FRAMES", "Bank", "ChipStep", "Control", "Gain", "Ram", "Side", "Steps", "Whole", "Width"]

BIT_FRAMES = ("set", "clear", "toggle")
"""Frames of these names do that to the bits which are 1 in their data, and leave the others."""
_LIST_IT_TWICE = (
    "If one field is both the gain control and the switch, list it twice: with its source under gain.controls, and "
    "with on and off under controls"
)

Whole = Annotated[int, Field(ge=0)]
Width = Annotated[int, Field(ge=1, le=256)]
PerChannel = Whole | tuple[Whole, ...]


def _one_of(section: Section, *keys: str) -> None:
    if sum(getattr(section, key) is not None for key in keys) != 1:
        raise ValueError(f"give exactly one of {', '.join(keys)}")


class Select(Section):
    """A write that must come before a control is reached, such as a channel mask."""

    write: Whole
    value: PerChannel


class Control(Section):
    """Bits that follow a channel's code (`source`), or its being on or off, or both.

    Stored fingerprints hold this class's repr, so it can take no further field.
    """

    address: PerChannel | None = None
    pin: str | tuple[str, ...] | None = None
    stride: int = 0
    bit: PerChannel = 0
    bits: Width = 1
    source: str | None = None
    on: Whole | None = None
    off: Whole | None = None
    shift: Whole = 0
    invert: bool = False
    allowed: tuple[Whole, Whole] | None = None
    select: tuple[Select, ...] = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        _one_of(self, "address", "pin")
        if self.source is not None and self.on is not None:
            raise ValueError(f"a control with a source has no on. {_LIST_IT_TWICE}")
        _one_of(self, "source", "on")
        if self.on is not None and self.off in (None, self.on):
            raise ValueError("give both on and off, with different values")
        return self

    def moved(self, offset: int) -> "Control":
        """The same field, so many addresses further on."""
        if isinstance(self.address, tuple):
            return self.model_copy(update={"address": tuple(each + offset for each in self.address)})
        return self if self.address is None else self.model_copy(update={"address": self.address + offset})


class ChipStep(Section):
    """One step of a named sequence."""

    write: Whole | None = None
    expect: Whole | None = None
    poll: Whole | None = None
    pin: str | None = None
    delay: Seconds | None = None
    value: Whole | str = 0
    mask: Whole | None = None
    count: int = Field(1, ge=1, le=4096)
    stride: int = 1
    timeout: Seconds = 0.1
    when: str | tuple[str, ...] | None = None
    unless: str | None = None
    to_chip: Whole | None = None
    if_chip: Whole | None = None
    if_beam: Whole | None = None
    broadcast: bool = False
    frame: str | None = None
    """In place of the register's own; see also BIT_FRAMES."""
    unlike: bool = False
    """True if an `expect` or a `poll` is met by anything but `value`."""
    otherwise: str | None = None
    """What it means if an `expect` or a `poll` is not met, and what to do."""
    warn: bool = False
    """True to carry on all the same."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        _one_of(self, "write", "expect", "poll", "pin", "delay")
        if (self.otherwise or self.warn or self.unlike) and not self.reads:
            raise ValueError("otherwise, warn and unlike go with expect or poll; remove them")
        if self.frame is not None and (self.write is None or self.broadcast or self.frame == "read"):
            raise ValueError("frame names another frame for a write that is no broadcast; remove it")
        if self.frame in BIT_FRAMES and self.mask is not None:
            raise ValueError(f"value gives the bits to {self.frame}; remove mask")
        return self

    @property
    def reads(self) -> bool:
        return self.expect is not None or self.poll is not None

    @property
    def conditions(self) -> tuple[str, ...]:
        """The options that must all be given."""
        return (self.when,) if isinstance(self.when, str) else self.when or ()

    @property
    def addresses(self) -> list[int]:
        first = self.write or self.expect or self.poll or 0
        return [first + n * self.stride for n in range(self.count)]


Steps = tuple[ChipStep, ...]


class Gain(Section):
    """A side's gain control. The `source` of each of its controls is the chip's gain code, or a column of `table`."""

    codes: int = Field(ge=2, le=65536)
    sense: Literal[1, -1] = 1
    """-1 if gain falls as the chip's code rises, as an attenuator's does."""
    table: str | None = None
    controls: dict[str, Control] = Field(default_factory=dict)
    scales: tuple[str, ...] = ()
    """For a chip whose only gain is the length of its I/Q vector: the side's controls that hold the vector."""
    centre: float | None = Field(None, ge=0)
    """The value of those controls that stands for zero."""

    def scaled(self, value: int, code: int) -> int:
        """centre + (value - centre) x (code + 1) / codes, with halves rounded up."""
        centre = self.centre or 0
        return int(centre + (value - centre) * (code + 1) / self.codes + 0.5)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if bool(self.scales) != (self.centre is not None):
            raise ValueError("scales and centre go together; give both or neither")
        if self.scales and (self.controls or self.table or self.sense == -1):
            raise ValueError("a gain that scales other controls has no controls, table or sense; remove them")
        if not self.controls and not self.scales:
            raise ValueError('no control follows the gain code; add one with source = "code"')
        for name, control in self.controls.items():
            if control.source and control.off is not None:
                raise ValueError(f"controls.{name} takes no off. {_LIST_IT_TWICE}")
            if not control.source:
                raise ValueError(f"controls.{name} needs a source; one with on and off belongs in the side's controls")
            if self.table is None and control.source.lower() != "code":
                raise ValueError(f'controls.{name}.source must be "code", or else add a table with that column')
        return self


class Bank(Section):
    """Several copies of a side's controls, `stride` addresses apart."""

    count: int = Field(ge=2, le=65536)
    stride: int = Field(ge=1)
    shared: tuple[str, ...] = ()
    """The switches, by name, of which there is only one for all the copies."""


class Pointer(Section):
    write: Whole
    value: Whole = 0
    """For row 0. The row's number is added to it."""


class Ram(Bank):
    """Stored beams, a row for each, of which the chip uses one at a time."""

    row: Whole = 0
    """The one that the controls' addresses and the latch name, which is where labcal measures."""
    select: Pointer

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.row >= self.count:
            raise ValueError(f"row must be 0 to {self.count - 1}")
        return self


class Side(Section):
    """The transmit or the receive side of a chip."""

    controls: dict[str, Control]
    gain: Gain | None = None
    init: Steps = ()
    latch: Steps = ()
    start: Steps = ()
    stop: Steps = ()
    running: Steps = ()
    """Read-backs that hold from `start` on, unless the chip is reset. One that has been is not set up again."""
    beams: Bank | None = None
    """Beams that the chip forms at once. The controls' addresses are those of beam 0."""
    ram: Ram | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not all(step.reads for step in self.running):
            raise ValueError("running takes only expect and poll steps; remove the others")
        for name in self.gain.scales if self.gain else ():
            if name not in self.controls or not self.controls[name].source:
                raise ValueError(f"gain.scales names {name!r}, which is no control with a source; correct it")
        if self.beams and self.ram:
            raise ValueError("a side has beams or a ram, not both; remove one")
        if bank := self.beams or self.ram:
            self._check_bank("beams" if self.beams else "ram", bank)
        return self

    def _check_bank(self, key: str, bank: Bank) -> None:
        for name in bank.shared:
            if name not in self.controls or self.controls[name].source:
                raise ValueError(f"{key}.shared names {name!r}, which is no control with on and off; correct it")
        copied = [each for name, each in self.controls.items() if name not in bank.shared]
        if any(control.pin for control in (*copied, *self.gain_controls.values())):
            raise ValueError(f"a pin has no address, so {key} cannot have copies of it; list it in {key}.shared")
        if self.ram and bank.shared and all(control.off is None for control in copied):
            raise ValueError("nothing in a row of the ram switches an element off; give its weight's controls an off")

    def moved(self, bank: Bank, copies: int) -> "Side":
        """With the controls of the beam or the row that is so many further on."""

        def move(controls: dict[str, Control], shared: tuple[str, ...] = ()) -> dict[str, Control]:
            return {name: each.moved(0 if name in shared else copies * bank.stride) for name, each in controls.items()}

        update: dict[str, Any] = {"controls": move(self.controls, bank.shared)}
        if self.gain:
            update["gain"] = self.gain.model_copy(update={"controls": move(self.gain.controls)})
        return self.model_copy(update=update)

    @property
    def gain_controls(self) -> dict[str, Control]:
        return self.gain.controls if self.gain else {}

    @property
    def all_controls(self) -> dict[str, Control]:
        """By their keys in the profile, from the side down."""
        named = {f"controls.{name}": control for name, control in self.controls.items()}
        return named | {f"gain.controls.{name}": control for name, control in self.gain_controls.items()}
