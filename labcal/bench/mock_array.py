"""The simulated array behind a dry run: its truth, and the mock chips that stand for a bench file's."""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Literal, NamedTuple

from labcal.bench.file import BenchFile
from labcal.core.errors import InputError
from labcal.drivers.arrays import ArrayLayout
from labcal.drivers.chips.profiles import ProfileFiles
from labcal.files.gain_codes import spaced_gain_codes
from labcal.files.profile import Chip, Profile
from labcal.mock_instruments.chips import adar3000, sivers
from labcal.mock_instruments.chips.adar1000 import Adar1000, Amplifiers
from labcal.mock_instruments.chips.board import Board, MockChip
from labcal.mock_instruments.chips.profiled import ProfiledChip
from labcal.mock_instruments.physics.clock import MockClock
from labcal.mock_instruments.physics.drive import Rounding
from labcal.mock_instruments.physics.world import World

__all__ = ["mock_board", "mock_world"]

_ANY_HZ = 10e9
"""Each known chip has one phase table for its whole band."""


class _Kind(NamedTuple):
    """A kind of mock chip, and what its codes do."""

    make: Callable[[ArrayLayout, Chip], MockChip]
    gain_curve: Literal["linear", "stepped", "adar1000"] | None = None
    gain_range_db: Callable[[range], float] | None = None
    """Of these gain codes of the chip's, which rise to its strongest."""
    delay_s: float | None = None
    """Of all its codes, if they are delays."""
    phase_sense: Literal[-1] | None = None
    """If it is known. Otherwise the mock's phase turns as the bench file says."""
    rounding: Rounding | None = None


def _profiled(layout: ArrayLayout, chip: Chip) -> MockChip:
    return ProfiledChip(layout.profile, layout.path, chip, layout.full_table, layout.files.gain_table(layout.direction))


def _adar1000(layout: ArrayLayout, chip: Chip) -> MockChip:
    config, amplifiers = layout.config, None
    if layout.given("pa_on") and "pa_gate" in config.limits:
        amplifiers = Amplifiers(config.limits["pa_gate"][0], config.options["pa_pinch_off"])
    return Adar1000(chip.address, layout.direction, amplifiers)


def _adar3000(layout: ArrayLayout, chip: Chip) -> MockChip:
    """A bench that resets its chips is taken to have no other software for them."""
    return adar3000.Adar3000(chip.address, layout.beam, set_up=not layout.config.reset)


def _sivers(kit: sivers.Kit, layout: ArrayLayout, chip: Chip) -> MockChip:
    common_gain = layout.config.options["common_gain"] if layout.given("common_gain") else None
    return sivers.Sivers(kit, layout.direction, common_gain)


def _attenuator_range_db(gains: range) -> float:
    return adar3000.ATTENUATION_STEP_DB * (gains[-1] - gains[0])


def _weight_range_db(gains: range) -> float:
    return 20 * math.log10(sivers.GAIN_CODES / (gains[0] + 1))


_KNOWN: Mapping[str, _Kind] = {
    "adar1000": _Kind(_adar1000, "adar1000"),
    "adar3000": _Kind(_adar3000, "stepped", _attenuator_range_db, adar3000.DELAY_S, phase_sense=-1),
    "sivers60": _Kind(partial(_sivers, sivers.EVK06002), "linear", _weight_range_db, rounding=sivers.rounded_weight),
    "sivers28": _Kind(partial(_sivers, sivers.EVK02001), "linear", _weight_range_db, rounding=sivers.rounded_weight),
}
"""By shipped profile, the chips whose mocks were written apart from it. Any other chip's mock reads its profile."""


@cache
def _shipped(name: str) -> ProfileFiles:
    return ProfileFiles(name)


def _kind_of(layout: ArrayLayout) -> _Kind:
    for name, kind in _KNOWN.items():
        if _drives_alike(layout, _shipped(name)):
            return kind
    step_ps = layout.profile.phase.delay_step_ps
    return _Kind(_profiled, delay_s=step_ps and step_ps * 1e-12 * len(layout.full_table))


def _drives_alike(layout: ArrayLayout, shipped: ProfileFiles) -> bool:
    """Whether the profile drives its chip as the shipped one does.

    A copy, such as a run folder's, has its phase table in another place, and may lack the gain controls.
    """

    def driving(profile: Profile, table: list[dict[str, int]]) -> tuple[object, ...]:
        sides = {direction: side.model_copy(update={"gain": None}) for direction, side in profile.sides.items()}
        return profile.frames, profile.init, sides, [(row.get("i"), row.get("q")) for row in table]

    profile, direction = layout.profile, layout.direction
    return (
        driving(profile, layout.full_table) == driving(shipped.profile, shipped.table_at(_ANY_HZ))
        and not profile.phase.bands
        and profile.sides[direction].gain in (None, shipped.profile.sides[direction].gain)
    )


def mock_world(config: BenchFile) -> World:
    """An array plug-in is made, but not started, to learn its shape."""
    array, simulation = config.shape(), config.simulation
    layout = None if config.array.plugin else config.layout()
    shape = {"elements": array.elements, "codes": array.codes, "phase_sense": array.phase_sense}
    for key, value in shape.items():
        if getattr(simulation, key) not in (None, value):
            raise InputError(f"simulation.{key} differs from the array's, which is {value}. Remove the key.")
    if simulation.gain_codes not in (None, array.gain_codes):
        raise InputError(
            f"simulation.gain_codes differs from the array's, which is {array.gain_codes}. "
            "Remove the key, and choose the number with array.gain_bits."
        )
    kind = _kind_of(layout) if layout else _Kind(_profiled)
    chip_gain_codes = layout.chip_gain_codes if layout else array.gain_codes
    rest = {
        "table_frequency": simulation.table_frequency or config.frequency,
        "phase_sense": simulation.phase_sense or kind.phase_sense or array.phase_sense,
        "gain_codes": array.gain_codes,
        "gain_curve": simulation.gain_curve or kind.gain_curve,
    }
    if kind.gain_range_db and array.gain_codes > 1 and simulation.gain_range_db is None:
        rest["gain_range_db"] = kind.gain_range_db(spaced_gain_codes(chip_gain_codes, array.gain_codes))
    if (delay_s := kind.delay_s) and simulation.span_deg:
        delay_s = simulation.span_deg / 360 / (simulation.centre_frequency or config.frequency)
    positions = config.resolve_geometry(array.elements).positions
    simulation = simulation.model_copy(update=shape | rest)
    world = World(simulation, positions, chip_gain_codes, delay_s=delay_s, rounding=kind.rounding)
    if simulation.table is None:
        world.tune(config.frequency)
    return world


def mock_board(layout: ArrayLayout, clock: MockClock | None = None) -> Board:
    make = _kind_of(layout).make
    return Board({(chip.cs, chip.address): make(layout, chip) for chip in layout.chips}, layout.wiring, clock)
