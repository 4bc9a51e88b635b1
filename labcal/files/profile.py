"""The chip profile's schema: a register map as data. Drivers encode by it; mocks decode by it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from labcal.files.element_map import as_places
from labcal.files.schema import Hertz, Metres, Seconds, Section, folder_of

__all__ = ["Bits", "Chip", "ChipStep", "Control", "ElementMap", "Gain", "Place", "Profile", "Register", "Side"]

Whole = Annotated[int, Field(ge=0)]
Width = Annotated[int, Field(ge=1, le=256)]
PerChannel = Whole | tuple[Whole, ...]


def _one_of(section: Section, *keys: str) -> None:
    if sum(getattr(section, key) is not None for key in keys) != 1:
        raise ValueError(f"give exactly one of {', '.join(keys)}")


class Spi(Section):
    mode: Literal[0, 1, 2, 3] = 0
    max_clock: Hertz = 1e6
    bit_order: Literal["msb", "lsb"] = "msb"
    byte_order: Literal["big", "little"] = "big"
    cs_active: Literal["low", "high"] = "low"
    pad: Literal["first", "last"] = "first"
    logic: str = ""
    burst: int = Field(1, ge=1, le=64)
    read_late: bool = False
    shifts_unselected: bool = False
    """True for a part that takes in every clock, and follows its shift register while it is not selected."""


class Bits(Section):
    """One field of a frame."""

    holds: Literal["constant", "chip", "register", "data", "even_parity", "odd_parity", "crc"] = "constant"
    bits: Width | None = None
    value: Whole = 0
    covers: tuple[Whole, Whole] | None = None
    polynomial: Whole | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.bits is None and self.holds != "data":
            raise ValueError("add bits, the field's width")
        if self.holds == "data" and self.bits is not None:
            raise ValueError("remove bits: the data field is as wide as its register (data_bits)")
        if self.bits and self.value >> self.bits:
            raise ValueError(f"value {self.value:#x} does not fit in {self.bits} bits")
        if (self.holds == "crc") != (self.polynomial is not None):
            raise ValueError("a crc field, and no other, needs a polynomial")
        return self


class Register(Section):
    """A register that differs from the rest."""

    address: Whole
    count: int = Field(1, ge=1, le=65536)
    data_bits: Width | None = None
    reset: Whole = 0
    verify_mask: Whole | None = None
    volatile: bool = False
    protected: bool = False
    limit: str | None = None
    frame: str = "write"
    cs_offset: Whole = 0


class Paging(Section):
    selector: Whole
    size: int = Field(ge=2)


class Select(Section):
    """A write that must come before a control is reached, such as a channel mask."""

    write: Whole
    value: PerChannel


class Control(Section):
    """Bits that follow a channel's code (`source`), or its being on or off."""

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
        if self.source is not None and self.off is not None:
            raise ValueError(
                "a control has a source, or else on and off. If one field is both the gain control and the switch, "
                "list it twice: with its source under gain.controls, and with on and off under controls"
            )
        _one_of(self, "source", "on")
        if (self.on is None) != (self.off is None) or (self.on is not None and self.on == self.off):
            raise ValueError("give both on and off, with different values")
        return self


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
    broadcast: bool = False
    otherwise: str | None = None
    """What it means if an `expect` or a `poll` is not met, and what to do."""
    warn: bool = False
    """True to carry on all the same."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        _one_of(self, "write", "expect", "poll", "pin", "delay")
        if (self.otherwise or self.warn) and not self.reads:
            raise ValueError("otherwise and warn go with expect or poll; remove them")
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
    controls: dict[str, Control]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.controls:
            raise ValueError('no control follows the gain code; add one with source = "code"')
        for name, control in self.controls.items():
            if not control.source:
                raise ValueError(f"controls.{name} needs a source; one with on and off belongs in the side's controls")
            if self.table is None and control.source.lower() != "code":
                raise ValueError(f'controls.{name}.source must be "code", or else add a table with that column')
        return self


class Side(Section):
    """The transmit or the receive side of a chip."""

    controls: dict[str, Control]
    gain: Gain | None = None
    init: Steps = ()
    latch: Steps = ()
    start: Steps = ()
    stop: Steps = ()

    @property
    def gain_controls(self) -> dict[str, Control]:
        return self.gain.controls if self.gain else {}

    @property
    def all_controls(self) -> dict[str, Control]:
        """By their keys in the profile, from the side down."""
        named = {f"controls.{name}": control for name, control in self.controls.items()}
        return named | {f"gain.controls.{name}": control for name, control in self.gain_controls.items()}


class Band(Section):
    lowest: Hertz
    highest: Hertz
    table: str


class Phase(Section):
    codes: int = Field(ge=4, le=65536)
    sense: Literal[1, -1] = 1
    table: str | None = None
    bands: tuple[Band, ...] = ()


class Option(Section):
    """A fact about the board that only its bench file can give."""

    about: str
    needs: tuple[str, ...] = ()


class Reset(Section):
    steps: Steps
    hazard: str = ""
    needs: tuple[tuple[str, ...], ...] = ()


class Sensor(Section):
    address: Whole
    before: Steps = ()
    after: Steps = ()
    scale: float = 1
    offset: float = 0
    relative: bool = False


class Chip(Section):
    cs: int = Field(0, ge=0, le=255)
    address: Whole = 0
    pins: dict[str, Whole] = Field(default_factory=dict)


class Place(Section):
    """Where an element is wired, and optionally where it sits."""

    chip: Whole
    channel: Whole
    polarisation: str | None = None
    x: Metres | None = None
    y: Metres = 0
    z: Metres = 0


ElementMap = Annotated[
    tuple[Place, ...],
    BeforeValidator(lambda given, info: as_places(given, info.data.get("index_base") or 0, folder_of(info))),
]
"""A section must declare its `index_base` ahead of this."""


class Profile(Section):
    format_version: Literal[1] = 1
    name: str
    direction: Literal["tx", "rx"] | None = None
    channels: int = Field(1, ge=1, le=4096)
    data_bits: Width = 8
    settle: Seconds = 1e-3
    spi: Spi = Field(default_factory=Spi)
    frames: dict[str, tuple[Bits, ...]]
    registers: tuple[Register, ...] = ()
    paging: Paging | None = None
    phase: Phase
    tx: Side | None = None
    rx: Side | None = None
    init: Steps = ()
    stop: Steps = ()
    check_safe: Steps = ()
    """Read-backs that prove the chip safe: before the drain rail is raised, and after the stop."""
    reset: Reset | None = None
    scratchpad: Whole | None = None
    presence: Steps = ()
    before_read: Steps = ()
    after_read: Steps = ()
    options: dict[str, Option] = Field(default_factory=dict)
    sensors: dict[str, Sensor] = Field(default_factory=dict)
    chips: tuple[Chip, ...] = (Chip(),)
    index_base: Literal[0, 1] = 0
    map: ElementMap | None = None

    @model_validator(mode="before")
    @classmethod
    def _gain_belongs_to_a_side(cls, data: Any) -> Any:
        if isinstance(data, dict) and "gain" in map(str.lower, data):
            raise ValueError("each side has its own gain control; write [tx.gain] or [rx.gain] in place of [gain]")
        return data

    @property
    def sides(self) -> dict[str, Side]:
        """Those that it has, by direction."""
        return {direction: side for direction, side in (("tx", self.tx), ("rx", self.rx)) if side}

    def special(self, address: int) -> Register:
        """A register's properties, with the profile's defaults filled in."""
        listed = (each for each in self.registers if 0 <= address - each.address < each.count)
        register = next(listed, None) or Register(address=address)
        return register.model_copy(update={"data_bits": register.data_bits or self.data_bits})
