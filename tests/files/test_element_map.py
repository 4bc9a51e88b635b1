"""Maps by chip, maps and positions from a table, and a phase table with columns that nothing reads."""

from pathlib import Path

import numpy as np
import pytest

from labcal import InputError
from labcal.bench.file import load_bench
from tests.kit.builders import dry_run, write_bench
from tests.kit.saved import WAYS, save

pytestmark = pytest.mark.usefixtures("cli")

CHIPS = {"chips": [{"address": 0}, {"address": 1}]}
WIRING = ((0, 1, 0), (0, 1, 1), (0, 0, 0), (0, 0, 1), (0, 1, 3), (0, 1, 2), (0, 0, 3), (0, 0, 2))
"""Chip select, address and channel of each element."""
PLACES_MM = [(14.5 * (n % 4), 15.0 * (n // 4)) for n in range(8)]
MAP = [
    ["Element", "Chip", "Channel", "X (mm)", "Y (mm)", "Remarks"],
    *([n + 1, WIRING[n][1] + 1, f"TX{WIRING[n][2] + 1}", *PLACES_MM[n], "ok"] for n in reversed(range(8))),
]


def bench(array, **more):
    write_bench(CHIPS | array, **more)
    return load_bench(Path("bench.toml"))


def assert_placed(config):
    assert config.resolve_geometry(8).positions[:, :2] * 299792458e3 / 28e9 == pytest.approx(np.array(PLACES_MM))


@pytest.mark.parametrize(
    "array",
    [
        {"map": [[3, 4, 8, 7], [1, 2, 6, 5]], "index_base": 1},
        {"map": [[3, 4, 8, 7], [1, 2, 6, 5]]},
        {"map": [[2, 3, 7, 6], [0, 1, 5, 4]]},
        {"map": {"2": [1, 2, 6, 5], "1": [3, 4, 8, 7]}, "index_base": 1},
    ],
)
def test_a_map_by_chip(array):
    assert bench(array).layout().wiring == WIRING


def test_a_channel_may_have_no_element():
    assert bench({"map": [[1, -1, "off", 2], [0]]}).layout().wiring == ((0, 1, 0), (0, 0, 0), (0, 0, 3))


@pytest.mark.parametrize("way", WAYS)
def test_maps_and_positions_from_a_table_however_it_is_saved(way):
    config = bench({"map": str(path := save(MAP, way)), "index_base": 1})
    assert config.layout().wiring == WIRING
    assert_placed(config)
    assert_placed(bench({}, geometry={"positions": str(path)}))
    assert_placed(
        bench({}, geometry={"positions": str(save([["x", "y_cm"], *([f"{x} mm", y / 10] for x, y in PLACES_MM)], way))})
    )
    by_chip = [["chip", "ch1", "ch2", "ch3", "ch4"], [0, 3, 4, 8, 7], [1, 1, 2, 6, 5]]
    assert bench({"map": str(save(by_chip, way))}).layout().wiring == WIRING


@pytest.mark.parametrize(
    ("array", "words"),
    [
        ({"map": [[1, 2, 3, 3]]}, "element 3 is there twice"),
        ({"map": [[1, 2, 3, 5]]}, "element 4 is missing"),
        ({"map": [[1, 2, 3, 0]], "index_base": 1}, "write -1"),
        ({"map": [3, 4, 1, 2]}, "a list for each chip"),
        ({"map": "data.csv"}, "see also index_base"),
        ({"map": "absent.csv"}, "cannot read absent.csv"),
    ],
)
def test_a_bad_map_is_named(array, words):
    save(MAP)
    with pytest.raises(InputError, match=words):
        bench(array)


def test_no_column_of_a_map_is_passed_over_in_silence():
    titles = ["Antenna Element", "chip", "channel", "X_coord_mm", "y (millimetres)", "Remarks"]
    assert_placed(bench({"map": str(save([titles, *MAP[1:]])), "index_base": 1}))
    with pytest.raises(InputError, match="does not know remarks, row"):
        bench({"map": str(save([["row", *titles[1:]], *MAP[1:]])), "index_base": 1})


def test_positions_with_no_unit_are_questioned():
    with pytest.raises(InputError, match=r'Did you mean "14\.5 mm"'):
        bench({}, geometry={"positions": str(save([["x", "y"], *PLACES_MM]))})


def test_a_run_keeps_its_map_when_the_table_has_gone(cli):
    array = CHIPS | {"map": str(save(MAP)), "index_base": 1}
    assert dry_run(cli, "run", "guards = false", array=array)[0] == 0
    Path("data.csv").unlink()
    assert cli("codebook", "run", "--directions=20:10")[0] == 0


@pytest.mark.parametrize("way", WAYS)
def test_a_phase_table_may_have_columns_that_nothing_reads_in_any_order(way):
    rows = [["wanted_deg", "word", "code", "Remarks"], *([45.0 * k - 0.2, hex(3 * k), k, "checked"] for k in range(8))]
    profile = 'extends = "pe44820"\nphase = {{ codes = 8, table = "{}" }}\n'
    profile += 'tx.controls.phase = {{ address = 0, bits = 9, source = "word" }}'
    Path("chip.toml").write_text(profile.format(save(rows, way)), encoding="utf-8")
    assert bench({"profile": "chip.toml"}).layout().full_table == [{"word": 3 * k, "code": k} for k in range(8)]
    rows[3][1] = 2.5
    save(rows, way)
    with pytest.raises(InputError, match=r"word is '2[.,]5', not a whole number"):
        bench({"profile": "chip.toml"})
