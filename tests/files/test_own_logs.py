"""Logs in which each row says what was on."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import labcal
from tests.kit.builders import world
from tests.kit.folders import result_of, table_of
from tests.kit.saved import WAYS, dbm, paper_log, read, save, wide

pytestmark = pytest.mark.usefixtures("cli")

CODES = ["code0", "code1", "code2", "code3"]
OURS = [*CODES, "power_dbm"]


def long(log=None, base=(0, 0)):
    def named(setting):
        return "+".join(f"Ant{n + base[0]}Ph{k + base[1]}" for n, k in setting.items())

    return [["setting", "power_dbm"], *([named(setting), dbm(watts)] for setting, watts in log or paper_log())]


def beside(rows, title, value):
    return [[*rows[0], title], *([*row, value(at)] for at, row in enumerate(rows[1:]))]


def with_enables():
    rows = wide(["ph0", "ph1", "ph2", "ph3", "P (dBm)"], off=0)
    for n in range(4):
        rows = beside(rows, f"en{n}", lambda at, n=n: int(n in paper_log()[at][0]))
    return rows


SPELLINGS = {
    "long": (long, {}),
    "wide": (lambda: wide(OURS), {}),
    "from 1": (lambda: long(base=(1, 1)), {}),
    "elements from 1": (lambda: long(base=(1, 0)), {}),
    "elements from 1, told": (lambda: long(base=(1, 0)), {"index_base": 1}),
    "own names": (lambda: beside(wide(["ph1", "ph2", "ph3", "ph4", "Measured Power (dBm)"]), "t", float), {}),
    "names around the number": (lambda: wide([*(f"Ch {n} phase code" for n in range(4)), "PowerdBm"]), {}),
    "milliwatts": (lambda: wide([*CODES, "P_mW"], power=lambda watts: watts * 1e3), {}),
    "microwatts": (lambda: wide([*CODES, "Power (µW)"], power=lambda watts: watts * 1e6), {}),
    "unit in the cells": (lambda: wide([*CODES, "level"], power=lambda watts: f"{dbm(watts)} dBm"), {}),
    "unit in a row": (lambda: [[*CODES, "power"], ["", "", "", "", "mW"], *wide([], power=lambda w: w * 1e3)[1:]], {}),
    "the generator's level too": (lambda: beside(wide([*CODES, "rx_dbm"]), "tx_dbm", lambda at: -10), {}),
    "a rounded twin": (lambda: beside(wide(OURS), "power_w", lambda at: f"{paper_log()[at][1]:.5f}"), {}),
    "degrees": (lambda: wide(OURS, lambda code: 45 * code), {}),
    "signed degrees": (lambda: wide(OURS, lambda code: (45.0 * code + 180) % 360 - 180), {}),
    "radians": (
        lambda: wide([*(f"phase{n}_rad" for n in range(4)), "dBm"], lambda code: round(code * np.pi / 4, 3)),
        {},
    ),
    "register steps": (lambda: wide(OURS, lambda code: 16 * code), {}),
    "hexadecimal": (lambda: wide(OURS, lambda code: hex(32 * code)), {}),
    "steps of 10, told": (lambda: wide(OURS, lambda code: 10 * code), {"code_step": 10}),
    "off as -1": (lambda: wide(OURS, off=-1), {}),
    "off as nothing": (lambda: wide(OURS, off=""), {}),
    "off as 0, told": (lambda: wide(OURS, lambda code: code + 1, off=0), {"index_base": 1}),
    "enables": (with_enables, {}),
    "enables as 1.0": (
        lambda: [[float(c) if at > 4 and n else c for at, c in enumerate(row)] for n, row in enumerate(with_enables())],
        {},
    ),
    "bare radians": (lambda: wide(OURS, lambda code: round(code * np.pi / 4, 4)), {}),
    "a power for each frequency": (
        lambda: beside(wide([*CODES, "power_dbm_28GHz"]), "power_dbm_29GHz", float),
        {"power_column": "power_dbm_28GHz"},
    ),
    "all told": (
        lambda: wide(["N", "E", "S", "West", "y"], power=lambda watts: watts * 1e3),
        {"code_columns": ("n", "e", "s", "west"), "power_column": "Y", "unit": "mw"},
    ),
}


def assert_is_the_log(logged):
    settings, watts = zip(*paper_log(), strict=True)
    assert (logged.elements, logged.codes, tuple(each.setting for each in logged.readings)) == (4, 8, settings)
    assert [each.power_w for each in logged.readings] == pytest.approx(watts, rel=1e-9)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_readings_however_it_is_saved(spelling):
    rows, hints = SPELLINGS[spelling]
    for way in WAYS:
        found = read(save(rows(), way), **hints)
        assert_is_the_log(found.data)
        needs_no_word = bool(hints) or spelling in ("long", "wide")
        assert (found.level_unit, bool(found.assumed)) == ("dBm", not needs_no_word or spelling == "off as 0, told")


@pytest.mark.parametrize(
    "titles",
    ["temp_f", "peak_freq_hz", "rbw_hz", "atten_db", "table", "phi", "gain", "power_mw", "state0 state1", "Temp (°C)"],
)
def test_other_columns_beside_our_own_are_ignored(titles):
    rows = wide(OURS)
    for title in titles.split(" ", titles.count("state") // 2):
        rows = beside(rows, title, lambda at: 1 + at % 3)
    assert_is_the_log(read(save(rows)).data)


def test_a_matlab_log():
    rows = np.array(wide([], off=np.nan)[1:])
    savemat("log.mat", {"data": {"codes": rows[:, :4].T, "P_dBm": rows[:, 4]}, "freq": 28e9, "note": "bench 3"})
    assert_is_the_log((found := read("log.mat")).data)
    assert found.frequency_hz == 28e9


@pytest.mark.parametrize(("title", "unit"), [("power_dbfs", "dBFS"), ("power_db", "dB"), ("RSSI", "dB")])
def test_a_relative_level_is_never_called_dbm(cli, title, unit):
    save(wide([*CODES, title]))
    code, out, _ = cli("solve", "data.csv", "--out", "out", "--no-report", "--frequency", "28GHz", "--dut", "SN1")
    assert (code, f"{unit} (relative)" in out, f"Assumed: The power is in {title}" in out) == (0, True, True)
    assert cli("solve", "out", "--out", "again", "--no-report")[0] == 0
    assert [result_of("again")[key] for key in ("level_unit", "frequency_hz", "dut")] == [unit, 28e9, "SN1"]


def test_the_order_of_rows_means_nothing_and_some_may_be_missing(cli):
    log = [each for at, each in enumerate(paper_log()) if at % 9]
    save(long(log), name="a.csv"), save(long(log[::-1]), name="b.csv")
    assert [cli("solve", f"{name}.csv", "--out", name, "--no-report")[0] for name in "ab"] == [0, 0]
    assert np.array_equal(table_of("a"), table_of("b"))
    cal, turned = labcal.load("a"), table_of("a") / world().truth
    assert np.abs(np.angle(turned / turned.mean(), deg=True) / cal.relative_phase_sigma_deg).max() < 4


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (lambda: wide(["a", "b", "c", "d", "power_dbm"]), "the columns are a, b, c, d, power_dbm.|--code-columns"),
        (lambda: wide([*CODES, "y"]), "the columns are code0, code1, code2, code3, y.|--power-column"),
        (lambda: wide([*CODES, "power"], power=float), "--unit"),
        (lambda: beside(wide([*CODES, "a_dbm"]), "b_dbm", float), "a_dbm, b_dbm|--power-column"),
        (lambda: beside(wide(OURS), "power_w", lambda at: 1e-3 * at), "disagree"),
        (lambda: wide([*CODES, "power_w"]), "looks like dBm"),
        (lambda: wide([*CODES, "power_w"], power=lambda watts: dbm(watts) + 55), "look like dBm|--unit dbm"),
        (lambda: wide(OURS, power=float), "looks like watts"),
        (lambda: wide(OURS, lambda code: 10 * code), "steps of 10|--degrees|--code-step 10"),
        (lambda: wide(OURS, lambda code: code + 1, off=0), "If 0 means off"),
        (lambda: wide(OURS, lambda code: code or 7), "--index-base"),
        (lambda: [*wide(OURS), [45, "off", "off", "off", -20]], "code 45 stands far above"),
        (lambda: wide(OURS, off=255), "If it means off"),
        (lambda: beside(wide(OURS, power=lambda watts: hash(watts) % 97 / -10), "rx_dbm", float), "Not used: rx_dbm"),
        (lambda: [*wide(OURS), [4, "", "off", "off", -20]], "line 95: code1 is empty"),
        (lambda: wide(["code0", "code1", "code2", "code4", "power_dbm"]), "no gap"),
        (lambda: long([each for each in paper_log() if 0 not in each[0]]), "element 0 is missing"),
        (lambda: wide(OURS)[1:], "no header"),
    ],
)
def test_what_is_unclear_is_refused_with_the_flag_to_give(cli, rows, words):
    code, _, err = cli("solve", save(rows()), "--out", "out")
    assert (code, Path("out").exists(), [each for each in words.split("|") if each not in err]) == (2, False, [])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda rows: [*rows[:3], ("Ant0Ph3", "n/a"), *rows[3:]], "line 5: power_dbm is 'n/a'"),
        (lambda rows: [("Ant0Ph1+Ant0Ph2", 0), *rows], "line 2: Ant0Ph1+Ant0Ph2 names an element twice"),
        (lambda rows: [("Ant0Ph1", "-20,5"), *rows], "line 2: more cells"),
        (lambda rows: [("Ant0Ph1", "9.91E37"), *rows], "mark for no reading"),
        (lambda rows: [("Ant0Ph1", "-9.9E37"), *rows], "mark for no reading"),
        (lambda rows: [("Ant0Ph1", "-999"), *rows], "mark for no reading"),
        (lambda rows: [("Ant99999Ph1", 0), *rows], "past the limit"),
        (lambda rows: rows[:32], "No reading has two elements on"),
        (lambda rows: [row for row in rows if 3 not in row[0] or len(row[0]) == 1], "tie the phase of element 3"),
        (lambda rows: [row for row in rows if 2 not in row[0]], "No reading has element 2 on"),
    ],
)
def test_bad_rows_are_refused_by_name(cli, change, words):
    save([["setting", "power_dbm"], *change([(setting, dbm(watts)) for setting, watts in paper_log()])])
    code, _, err = cli("solve", "data.csv", "--out", "out")
    assert (code, Path("out").exists()) == (2, False)
    assert words in err
