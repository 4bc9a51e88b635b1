"""The chip profile's schema: a register map as data. Drivers encode by it; mocks decode by it."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from labcal.files.element_map import as_places
from labcal.files.schema import Hertz, Metres, Seconds, Section, folder_of
from labcal.files.sides import ChipStep, Control, Gain, Side, Steps, Whole, Width

__all__ = [
    "Bits",
    "Chip",
    "ChipStep",
    "Control",
    "ElementMap",
    "Gain",
    "HeldPins",
    "Place",
    "Profile",
    "Register",
    "Side",
    "Spi",
]


class Spi(Section):
    mode: Literal[0, 1, 2, 3] = 0
    max_clock: Hertz = 1e6
    bit_order: Literal["msb", "lsb"] = "msb"
    byte_order: Literal["big", "little"] = "big"
    cs_active: Literal["low", "high"] = "low"
    pad: Literal["first", "last"] = "first"
    logic: str = ""
    burst: int = Field(1, ge=1, le=64)
    burst_step: int = 1
    """From the address of one word of a burst to that of the next."""
    whole_bursts: bool = False
    """True if a frame must hold either one word or all `burst` of them."""
    read_late: bool = False
    shifts_unselected: bool = False
    """True for a part that takes in every clock, and follows its shift register while it is not selected."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.burst_step:
            raise ValueError("burst_step cannot be 0; give 1, or -1 for a chip that counts down")
        return self


class HeldPins(Section):
    """Pins on another interface of an FTDI bridge, which stay at one level throughout: a kit's power and reset."""

    interface: int = Field(ge=1, le=4)
    outputs: int = Field(ge=1, le=0xFF)
    levels: Whole
    unless: str | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.levels & ~self.outputs:
            raise ValueError(f"levels {self.levels:#04x} sets a pin that is not among the outputs; correct one of them")
        return self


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
    keep: Whole | None = None
    """The bits that may hold another program's settings; all if None. The rest are taken to be as in `reset`."""
    verify_mask: Whole | None = None
    volatile: bool = False
    protected: bool = False
    limit: str | None = None
    frame: str = "write"
    cs_offset: Whole = 0


class Paging(Section):
    selector: Whole
    size: int = Field(ge=2)


class Band(Section):
    lowest: Hertz
    highest: Hertz
    table: str


class Phase(Section):
    codes: int = Field(ge=4, le=65536)
    sense: Literal[1, -1] = 1
    table: str | None = None
    bands: tuple[Band, ...] = ()
    delay_step_ps: float | None = Field(None, gt=0, le=1e6)
    """For a chip whose codes are delays. Otherwise they are taken to span one turn."""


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
    mask: int | None = Field(None, ge=1)
    scale: float = 1
    offset: float = 0
    relative: bool = False

    def value(self, word: int) -> float:
        """The count is the bits of `mask`, moved down to bit 0."""
        count = word if self.mask is None else (word & self.mask) // (self.mask & -self.mask)
        return count * self.scale + self.offset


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
    band: tuple[Hertz, Hertz] | None = None
    """The lowest and the highest tone that the chip is made for."""
    settle: Seconds = 1e-3
    spi: Spi = Field(default_factory=Spi)
    held_pins: tuple[HeldPins, ...] = ()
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

    def kept_bits(self, address: int) -> int:
        """Those that must be read before a write to others. There are none where the read frame does not reach."""
        register = self.special(address)
        widths = [
            sum(field.bits or 0 for field in self.frames.get(name, ()) if field.holds == "register")
            for name in ("read", register.frame)
        ]
        in_page = address % self.paging.size if self.paging else address
        if "read" not in self.frames or register.cs_offset or in_page >> min(widths):
            return 0
        ones = (1 << (register.data_bits or 0)) - 1
        return ones if register.keep is None else ones & register.keep
