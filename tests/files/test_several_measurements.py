"""Several frequencies, angles or the like in one file are never blended."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

import labcal
from tests.kit.builders import world
from tests.kit.folders import result_of, table_of
from tests.kit.saved import WAYS, paper_log, read, save, wide

pytestmark = pytest.mark.usefixtures("cli")

SOLVE = ("solve", "data.csv", "--out", "out", "--no-report")


def two_passes(title, values, turn_deg=5, level_db=0):
    """In the second, each element is turned against the one before, as by a turntable."""
    rows, bench = [["code0", "code1", "code2", "code3", "power_dbm", title]], world(snr_db=50)
    for value in values:
        log = [(setting, (bench.apply(setting), bench.read_watts())[1]) for setting, _ in paper_log()]
        rows += [[*row, value] for row in wide([], log=log)[1:]]
        bench.truth, bench.level_db = bench.truth * np.exp(1j * np.radians(turn_deg) * np.arange(4))[:, None], level_db
    return rows


@pytest.mark.parametrize(
    ("title", "values", "turn_deg"),
    [
        ("Freq (GHz)", (27.5, 28), 0),
        ("f", (27, 28), 0),
        ("azimuth", (0, 2), 0),
        ("El (deg)", (0, 2), 0),
        ("fc", ("2,400,000,000", "2,450,000,000"), 0),
        ("Pol", "HV", 0),
        ("gain_code", (0, 8), 0),
        ("stand", ("left", "right"), 3),
        ("note", ("", ""), 3),
    ],
)
def test_two_measurements_are_refused_and_what_tells_them_apart_is_named(cli, title, values, turn_deg):
    save([[f'"{cell}"' for cell in row] for row in two_passes(title, values, turn_deg)])
    code, _, err = cli(*SOLVE)
    named, first = ("pass", 1) if title == "note" else (title, values[0])
    assert (code, f"{named} has the values" in err, "--where" in err, "--split" in err) == (2, True, True, True)
    assert cli(*SOLVE, "--where", f"{named}={first}")[0] == 0
    assert result_of("out")["readings"] == 93
    turned = table_of("out") / world().truth
    assert np.angle(turned / turned.mean(), deg=True).std() < 0.4


@pytest.mark.parametrize(
    ("title", "values", "flags"),
    [
        ("repeat", (1, 2), ()),
        ("freq_hz", (28e9, 28e9 + 300), ()),
        ("az", (0.01, 0), ()),
        ("az", (0, 360), ("--ignore", "AZ")),
    ],
)
def test_plain_repeats_are_pooled_even_if_the_level_has_drifted(cli, title, values, flags):
    save(two_passes(title, values, turn_deg=0, level_db=0.2))
    assert (cli(*SOLVE, *flags)[0], result_of("out")["readings"]) == (0, 186)


@pytest.mark.parametrize("second", ["cut short", "other settings"])
def test_a_second_measurement_is_seen_even_if_it_repeats_little_or_nothing(cli, second):
    rows, bench, rng = two_passes("stand", ["left"]), world(snr_db=50), np.random.default_rng(0)
    bench.truth = bench.truth * np.exp(0.1j * np.arange(4))[:, None]
    random = [dict(enumerate(rng.integers(8, size=4).tolist())) for _ in range(40)]
    settings = [setting for setting, _ in paper_log()[:40]] if second == "cut short" else random
    log = [(setting, (bench.apply(setting), bench.read_watts())[1]) for setting in settings]
    save([*rows, *([*row, "right"] for row in wide([], log=log)[1:])])
    assert "stand has the values left, right" in cli(*SOLVE)[2]


@pytest.mark.parametrize("way", WAYS)
def test_a_frequency_is_chosen_in_any_unit_and_recorded(way):
    path = save(two_passes("Frequency (MHz)", (2400, 2450.5)), way)
    found = [read(path, where=(("frequency (mhz)", typed),)) for typed in ("2450.5", "2.4505 GHz")]
    found.append(read(path, frequency=2.4505e9))
    assert [(each.frequency_hz, len(each.data.readings)) for each in found] == [(2.4505e9, 93)] * 3


def test_split_gives_a_table_for_each_value_that_can_be_solved_again(cli):
    save(two_passes("freq_ghz", (10, 9)))
    assert cli(*SOLVE, "--split", "freq_ghz")[0] == cli("solve", "out", "--out", "again", "--no-report")[0] == 0
    assert result_of("out")["parts"] == result_of("again")["parts"] == ["9GHz", "10GHz"]
    low, high = labcal.load("again/9GHz"), labcal.load("again/10GHz")
    assert low.element_offset_deg - high.element_offset_deg == pytest.approx([0, 5, 10, 15], abs=0.5)


@pytest.mark.parametrize("values", [("../up", "a/b"), ("x?", "x*"), ("$\\\\frac$", "<b>")])
def test_values_stay_text_in_paths_and_pages(cli, values):
    save(two_passes("who", values))
    assert cli(*SOLVE, "--split", "who")[0] == cli("report", "out")[0] == 0
    assert sorted(path.parent.parent.name for path in Path().rglob("calibration.csv")) == ["out", "out"]
    assert "= <b>" not in Path("out/report.html").read_text(encoding="utf-8")


def test_a_workbook_with_a_log_on_two_sheets_asks_which(cli):
    book = openpyxl.Workbook()
    for name in ("27 GHz", "28 GHz"):
        sheet = book.create_sheet(name)
        for row in two_passes("note", [name])[: 94 if name == "28 GHz" else 50]:
            sheet.append(row)
    book.save("data.xlsx")
    assert "27 GHz, 28 GHz. Choose one with --sheet" in cli("solve", "data.xlsx", "--out", "out")[2]
    assert len(read("data.xlsx", sheet="28 ghz").data.readings) == 93
