"""The simulated array behind a dry run: its truth, and the mock chips that stand for a bench file's."""

from labcal.bench.file import BenchFile
from labcal.core.errors import InputError
from labcal.drivers.arrays import ArrayLayout
from labcal.drivers.chips.profiles import ProfileFiles
from labcal.files.profile import Profile
from labcal.mock_instruments.chips.adar1000 import Adar1000, Amplifiers
from labcal.mock_instruments.chips.board import Board, MockChip
from labcal.mock_instruments.chips.profiled import ProfiledChip
from labcal.mock_instruments.physics.clock import MockClock
from labcal.mock_instruments.physics.world import World

__all__ = ["mock_board", "mock_world"]

_ADAR_HZ = 10e9
"""Within the ADAR1000's band, for all of which it has one phase table."""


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
    rest = {
        "table_frequency": simulation.table_frequency or config.frequency,
        "gain_codes": array.gain_codes,
        "gain_curve": simulation.gain_curve or ("adar1000" if layout and _is_adar1000(layout) else None),
    }
    positions = config.resolve_geometry(array.elements).positions
    chip_gain_codes = layout.chip_gain_codes if layout else array.gain_codes
    world = World(simulation.model_copy(update=shape | rest), positions, chip_gain_codes)
    if simulation.table is None:
        world.tune(config.frequency)
    return world


def _is_adar1000(layout: ArrayLayout) -> bool:
    """Whether the profile drives its chip as the shipped one does.

    A copy, such as a run folder's, has its phase table in another place, and may lack the gain controls.
    """

    def driving(profile: Profile, table: list[dict[str, int]]) -> tuple[object, ...]:
        sides = {direction: side.model_copy(update={"gain": None}) for direction, side in profile.sides.items()}
        return profile.frames, profile.init, sides, [(row.get("i"), row.get("q")) for row in table]

    adar = ProfileFiles("adar1000")
    alike = driving(layout.profile, layout.full_table) == driving(adar.profile, adar.table_at(_ADAR_HZ))
    return (
        alike
        and not layout.profile.phase.bands
        and layout.path.gain in (None, adar.profile.sides[layout.direction].gain)
    )


def mock_board(layout: ArrayLayout, clock: MockClock | None = None) -> Board:
    """The ADAR1000 has a mock of its own, written apart from its profile. Other chips' mocks read theirs."""
    profile, config, is_adar = layout.profile, layout.config, _is_adar1000(layout)
    gain_table = layout.files.gain_table(layout.direction)
    amplifiers = None
    if is_adar and layout.given("pa_on") and "pa_gate" in config.limits:
        amplifiers = Amplifiers(config.limits["pa_gate"][0], config.options["pa_pinch_off"])
    chips: dict[tuple[int, int], MockChip] = {
        (chip.cs, chip.address): Adar1000(chip.address, layout.direction, amplifiers)
        if is_adar
        else ProfiledChip(profile, layout.path, chip, layout.full_table, gain_table)
        for chip in layout.chips
    }
    return Board(chips, layout.wiring, clock)
