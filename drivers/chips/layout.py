"""A bench file's [array] and its profile, checked against each other. Opens nothing."""

import difflib
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from labcal.core.errors import InputError
from labcal.core.size import MAX_GAIN_CODES
from labcal.drivers.chips.profiles import ProfileFiles
from labcal.drivers.config import ArrayConfig
from labcal.files.gain_codes import spaced_gain_codes
from labcal.files.profile import Chip, ChipStep, HeldPins, Place, Profile, Side
from labcal.files.sides import BIT_FRAMES

__all__ = ["ArrayLayout", "describe_array"]


@dataclass(frozen=True)
class ArrayLayout:
    config: ArrayConfig
    files: ProfileFiles
    direction: str
    path: Side
    """With the addresses and the latch of the beam in use."""
    chips: tuple[Chip, ...]
    places: tuple[Place, ...]
    """One per element, with chip and channel counted from 0."""
    full_table: list[dict[str, int]]
    step: int
    """The chip's codes per code in use."""
    frequency_hz: float

    @property
    def profile(self) -> Profile:
        return self.files.profile

    @property
    def elements(self) -> int:
        return len(self.places)

    @property
    def codes(self) -> int:
        return len(self.full_table) // self.step

    @property
    def span_deg(self) -> float:
        """What all the codes nominally span, so one code is this / `codes`. For delays, 360° x f x step x codes."""
        step_ps = self.profile.phase.delay_step_ps
        return 360.0 if step_ps is None else 360 * self.frequency_hz * step_ps * 1e-12 * len(self.full_table)

    @property
    def beam(self) -> int:
        return self.config.beam or 0

    @property
    def chip_gain_codes(self) -> int:
        return self.path.gain.codes if self.path.gain else 1

    @property
    def gain_codes(self) -> int:
        """Those in use. They may be too many to calibrate; see `require_gain_codes`."""
        return 1 << self.config.gain_bits if self.config.gain_bits else self.chip_gain_codes

    @property
    def chip_numbers(self) -> dict[str, list[int]]:
        """The chip's own number for each `code` and each `gain_code` in use. With a table, that is its row."""
        rising = range(self.chip_gain_codes)[:: self.path.gain.sense if self.path.gain else 1]
        return {
            "code": list(range(0, len(self.full_table), self.step)),
            "gain_code": [rising[code] for code in spaced_gain_codes(len(rising), self.gain_codes)],
        }

    @cached_property
    def gain_rows(self) -> list[dict[str, int]]:
        """For each gain code in use, with the strongest last, what the gain controls may name as their `source`."""
        if self.path.gain is None:
            return [{}]
        table = self.files.gain_table(self.direction)
        return [table[number] for number in self.chip_numbers["gain_code"]]

    def require_gain_codes(self) -> None:
        """For whatever is about to use gain codes. An array that stays at full gain may have none, or any number."""
        if self.path.gain is None:
            raise InputError(
                f"profile {self.profile.name} has no gain control. Describe it under [{self.direction}.gain]."
            )
        if self.gain_codes > MAX_GAIN_CODES:
            raise InputError(
                f"profile {self.profile.name} has {self.gain_codes} gain codes, and at most {MAX_GAIN_CODES} can be "
                "used. Choose fewer, as with array.gain_bits = 6."
            )

    @property
    def phase_sense(self) -> int:
        return self.config.phase_sense or self.profile.phase.sense

    @property
    def settle_s(self) -> float:
        return self.profile.settle if self.config.settle is None else self.config.settle

    @property
    def can_switch_off(self) -> bool:
        return any(control.off is not None for control in self.path.controls.values())

    @property
    def wiring(self) -> tuple[tuple[int, int, int], ...]:
        """Chip select, chip address and channel of each element."""
        return tuple((self.chips[p.chip].cs, self.chips[p.chip].address, p.channel) for p in self.places)

    @cached_property
    def selects(self) -> int:
        """How many chip selects the bus needs."""
        return 1 + max(chip.cs for chip in self.chips) + max((r.cs_offset for r in self.profile.registers), default=0)

    @property
    def held_pins(self) -> tuple[HeldPins, ...]:
        """Only an FTDI bridge has such pins. With any other, the board must see to them."""
        if self.config.bus is None or self.config.bus.kind != "ftdi":
            return ()
        return tuple(pins for pins in self.profile.held_pins if not (pins.unless and self.given(pins.unless)))

    @property
    def fingerprint(self) -> str:
        """Of what each code writes, and where. Stored runs hold it, so it knows nothing of the gain control."""
        return _digest((self.wiring, self.path.controls, self.full_table[:: self.step]))

    @property
    def gain_fingerprint(self) -> str:
        """Of what each gain code in use writes, and where. Controls' names and a table's other columns do not count."""
        if (gain := self.path.gain) and gain.scales:
            scaled = sorted(repr(self.path.controls[name]) for name in gain.scales)
            return _digest((self.wiring, scaled, gain.centre, gain.codes, self.chip_numbers["gain_code"]))
        fields = (
            (
                control.model_dump(exclude_defaults=True, exclude={"source"}),
                [row[(control.source or "").lower()] for row in self.gain_rows],
            )
            for control in self.path.gain_controls.values()
        )
        return _digest((self.wiring, sorted(map(repr, fields))))

    @property
    def drain_is_off(self) -> bool:
        return self.given("drain_is_off")

    @property
    def needs_drain(self) -> bool:
        """Whether somebody must raise the amplifiers' drain rail once their gates are pinched off.

        It goes by the options' names, so that it holds for users' copies of a shipped profile too.
        """
        return self.drain_is_off and any(step.value == "pa_on" and self.applies(step) for step in self.path.start)

    def retuned(self, frequency_hz: float) -> "ArrayLayout":
        return replace(self, full_table=self.files.table_at(frequency_hz), frequency_hz=frequency_hz)

    def applies(self, step: ChipStep) -> bool:
        if step.if_beam not in (None, self.beam):
            return False
        return all(map(self.given, step.conditions)) and not (step.unless and self.given(step.unless))

    def given(self, option: str) -> bool:
        return self.config.options.get(option, False) is not False

    def value(self, step: ChipStep) -> int:
        if isinstance(step.value, int):
            return step.value
        value = self.config.options.get(step.value, False)
        if isinstance(value, bool):
            about = self.profile.options[step.value].about
            raise InputError(f"array.options.{step.value} needs a number: {about}.")
        return value


def _digest(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:12]


def describe_array(config: ArrayConfig, frequency_hz: float, files: ProfileFiles | None = None) -> ArrayLayout:
    """`files` are the config's profile, if that has been read already."""
    files = files or ProfileFiles(config.profile)
    profile = files.profile
    direction = config.direction or profile.direction or ("tx" if profile.tx else "rx")
    path = profile.tx if direction == "tx" else profile.rx
    if path is None:
        raise InputError(f"array.direction: profile {profile.name} has no {direction} side. Remove the key.")
    table = files.table_at(frequency_hz)
    codes = 2**config.phase_bits if config.phase_bits else len(table)
    if len(table) % codes:
        raise InputError(f"array.phase_bits: {codes} codes do not divide the chip's {len(table)}. Lower or remove it.")
    chips = config.chips or profile.chips
    path, places = _of_beam(config, profile, path), _places(config, profile, len(chips))
    layout = ArrayLayout(config, files, direction, path, chips, places, table, len(table) // codes, frequency_hz)
    if problem := next(_problems(layout), None):
        raise InputError(problem)
    return layout


def _of_beam(config: ArrayConfig, profile: Profile, side: Side) -> Side:
    beam = config.beam or 0
    if side.beams is None:
        if beam:
            raise InputError(f"array.beam: profile {profile.name} forms only one beam. Remove the key.")
        return side
    if beam >= side.beams.count:
        raise InputError(
            f"array.beam is {beam}, and profile {profile.name} has beams 0 to {side.beams.count - 1}. Choose one."
        )
    latch = tuple(step for step in side.latch if step.if_beam in (None, beam))
    return side.moved(side.beams, beam).model_copy(update={"latch": latch})


def _places(config: ArrayConfig, profile: Profile, chips: int) -> tuple[Place, ...]:
    given = config.map or profile.map
    if given is None:
        if config.polarisation:
            raise InputError("array.polarisation needs a map that gives each element's. Add one, or remove it.")
        return tuple(Place(chip=chip, channel=n) for chip in range(chips) for n in range(profile.channels))
    base = (config.index_base or 0) if config.map else profile.index_base
    places = {}
    for index, place in enumerate(given):
        chip, channel = place.chip - base, place.channel - base
        if not (0 <= chip < chips and 0 <= channel < profile.channels):
            raise InputError(
                f"array.map[{index}]: there is no chip {place.chip}, channel {place.channel}. Chips run from {base} "
                f"to {chips - 1 + base} and channels to {profile.channels - 1 + base}; see also index_base."
            )
        if (chip, channel) in places:
            raise InputError(f"array.map[{index}] repeats chip {place.chip}, channel {place.channel}. Correct it.")
        places[chip, channel] = place.model_copy(update={"chip": chip, "channel": channel})
    wanted = (config.polarisation or "").lower()
    return tuple(p for p in places.values() if not wanted or (p.polarisation or "").lower() == wanted)


def _problems(layout: ArrayLayout) -> Iterator[str]:
    config, profile = layout.config, layout.profile
    width = sum(field.bits or 0 for field in profile.frames["write"] if field.holds == "chip")
    seen = set()
    for index, chip in enumerate(layout.chips):
        if chip.address >> width:
            yield f"array.chips[{index}]: address is {chip.address}. Use 0 to {2**width - 1}, or another cs."
        if (chip.cs, chip.address) in seen:
            yield f"array.chips[{index}] repeats cs {chip.cs}, address {chip.address}. Give each chip its own."
        seen.add((chip.cs, chip.address))
    limits = {register.limit for register in profile.registers if register.limit}
    for table, given, known in (("options", config.options, profile.options), ("limits", config.limits, limits)):
        for name in given.keys() - set(known):
            near = difflib.get_close_matches(name, known, n=1) or sorted(known) or ["nothing"]
            yield f"array.{table}: unknown key {name!r}; profile {profile.name} takes {' or '.join(near)}."
    for name in filter(layout.given, config.options):
        for need in profile.options[name].needs:
            if not layout.given(need):
                yield f"array.options.{name} also needs {need}: {profile.options[need].about}."
    yield from _gain_problems(layout)
    yield from _reset_problems(layout)
    yield from _write_problems(layout)


def _gain_problems(layout: ArrayLayout) -> Iterator[str]:
    if layout.config.gain_bits and layout.path.gain is None:
        yield (
            f"array.gain_bits: profile {layout.profile.name} has no gain control. "
            f"Remove the key, or describe one under [{layout.direction}.gain]."
        )
    elif layout.gain_codes > layout.chip_gain_codes:
        yield (
            f"array.gain_bits: {layout.gain_codes} gain codes are more than the chip's {layout.chip_gain_codes}. "
            "Lower or remove it."
        )


def _reset_problems(layout: ArrayLayout) -> Iterator[str]:
    reset = layout.profile.reset
    if not layout.config.reset:
        return
    if reset is None:
        yield f"array.reset: profile {layout.profile.name} has no reset. Remove the key."
    elif reset.needs and not any(all(map(layout.given, needs)) for needs in reset.needs):
        ways = ", or ".join(" and ".join(needs) for needs in reset.needs)
        yield f"array.reset is refused: {reset.hazard}. If it is safe, set {ways} under [array.options]."


def _write_problems(layout: ArrayLayout) -> Iterator[str]:
    """Every write to a guarded register is checked here, before anything is connected."""
    profile, path = layout.profile, layout.path
    steps = profile.init + profile.presence + path.init + path.latch + path.start + path.stop
    steps += profile.stop + profile.check_safe + profile.before_read + profile.after_read
    steps += profile.reset.steps if profile.reset and layout.config.reset else ()
    steps += tuple(step for sensor in profile.sensors.values() for step in sensor.before + sensor.after)
    for step in filter(layout.applies, steps):
        if step.write is None:
            continue
        for address in step.addresses:
            register, value = profile.special(address), layout.value(step)
            if register.protected:
                yield f"profile {profile.name} writes the protected register {address:#x}. Remove that step."
            if (
                isinstance(step.value, str)
                and step.mask is None
                and not register.limit
                and value >> (register.data_bits or 0)
            ):
                yield f"array.options.{step.value} is {value}. Give 0 to {2 ** (register.data_bits or 0) - 1}."
            if register.limit is None:
                continue
            if step.frame in BIT_FRAMES:
                yield f"profile {profile.name} may not {step.frame} bits of {address:#x}, which has a limit. Write it."
            if register.limit not in layout.config.limits:
                yield (
                    f"array.limits.{register.limit} is missing. labcal has no default for it: "
                    "give your board's [lowest, highest] safe code."
                )
                continue
            lowest, highest = layout.config.limits[register.limit]
            if not lowest <= value <= highest:
                yield (
                    f"array.options.{step.value} is {value:#x}, outside array.limits.{register.limit} "
                    f"({lowest:#x} to {highest:#x}). Correct one of them."
                )
