"""From a bench file's [array] to a driver."""

from collections.abc import Callable, Sequence
from importlib import import_module

from labcal.core.errors import InputError
from labcal.core.trace import RECEIVED, SENT, is_traced, trace, traced_failure
from labcal.drivers.buses.bus import Bus, Operation, Pin, Wait
from labcal.drivers.buses.line import LineBus
from labcal.drivers.buses.native import FtdiBus, Importer, SpidevBus
from labcal.drivers.buses.port import Port
from labcal.drivers.buses.serprog import Serprog
from labcal.drivers.chips.array import RegisterArray
from labcal.drivers.chips.layout import ArrayLayout, describe_array
from labcal.drivers.chips.profiles import steps_of
from labcal.drivers.iio.bus import IioBus
from labcal.files.profile import HeldPins

__all__ = ["ArrayLayout", "RegisterArray", "describe_array", "make_array"]


def make_array(
    layout: ArrayLayout, importer: Importer = import_module, show: Callable[[str], None] | None = None
) -> RegisterArray:
    """Nothing is opened until `start`. `show` is told of every operation on the bus."""
    if layout.config.reset and layout.given("pa_on") and not layout.drain_is_off:
        raise InputError(
            "array.reset is refused: with pa_on there are amplifiers, whatever no_external_pa says, and a reset under "
            "their drain rail can destroy them. Remove reset, or set drain_is_off under [array.options]."
        )
    bus = _bus(layout, importer)
    return RegisterArray(layout, _Watched(bus, show, layout.held_pins))


def _bus(layout: ArrayLayout, importer: Importer) -> Bus:
    config, profile = layout.config.bus, layout.profile
    if config is None:
        raise InputError("array.bus is missing. Add it, with the bridge's port.")
    spi, line, kind = profile.spi, config.line, config.kind
    pins = any(step.pin for step in steps_of(profile)) or any(each.pin for each in layout.path.all_controls.values())
    selects = layout.selects
    if spi.shifts_unselected and len({chip.cs for chip in layout.chips}) > 1:
        raise InputError(
            f"array.chips: a {profile.name} also takes in the frames for other chip selects, which would overwrite it. "
            "Put all chips on one cs, each with its own address."
        )
    lacks = {
        f"SPI mode {spi.mode}": (kind == "serprog" and spi.mode) or (kind == "ftdi" and spi.mode % 2),
        "an active-high chip select": spi.cs_active == "high" and kind in ("serprog", "ftdi"),
        "spare pins": pins and (kind in ("serprog", "spidev", "iio") or (line and not line.pin)),
        "a read command": line and not line.read and "read" in profile.frames,
        f"{selects} chip selects": selects > (5 if kind == "ftdi" else 1 if line and "{cs}" not in line.write else 999),
    }
    for what in filter(lacks.get, lacks):
        cure = "Add it to the templates in array.bus.line" if line else "Use another bus"
        raise InputError(f"array.bus: {profile.name} needs {what}, which this {kind} bus lacks. {cure}.")
    clock_hz = min(config.clock, spi.max_clock)
    if line:
        return LineBus(Port(config), line, config.timeout, config.boot_time)
    if kind == "iio":
        return IioBus(layout, config)
    if kind == "serprog":
        return Serprog(Port(config), clock_hz, config.boot_time, selects=selects, pipeline=config.pipeline)
    if kind == "ftdi":
        return FtdiBus(config.port, spi, clock_hz, selects, importer, layout.held_pins)
    return SpidevBus(config.port, spi, clock_hz, selects, importer)


class _Watched:
    """Any bus, with its operations shown and traced."""

    def __init__(self, bus: Bus, show: Callable[[str], None] | None, held_pins: Sequence[HeldPins]) -> None:
        self._bus, self._show, self._held_pins = bus, show, held_pins

    @property
    def identity(self) -> dict[str, str]:
        return self._bus.identity

    def connect(self) -> None:
        for pins in self._held_pins:
            self._tell(f"hold the pins {pins.outputs:08b} of interface {pins.interface} at {pins.levels:08b}")
        with traced_failure("array"):
            self._bus.connect()

    def run(self, operations: Sequence[Operation]) -> list[bytes]:
        for line in map(_in_words, operations) if self._show or is_traced() else ():
            self._tell(line)
        with traced_failure("array"):
            replies = self._bus.run(operations)
        for reply in replies if is_traced() else ():
            trace("array", RECEIVED, reply.hex(" ").upper())
        return replies

    def _tell(self, line: str) -> None:
        trace("array", SENT, line)
        if self._show:
            self._show(line)

    def close(self) -> None:
        self._bus.close()


def _in_words(operation: Operation) -> str:
    if isinstance(operation, Wait):
        return f"wait {operation.seconds * 1e3:g} ms"
    if isinstance(operation, Pin):
        return f"pin {operation.pin} {'high' if operation.level else 'low'}"
    bits = " ".join(f"{byte:08b}" for byte in operation.send)
    return f"cs{operation.cs}  {operation.send.hex(' ').upper()}{' ..' * operation.receive}  {bits}"
