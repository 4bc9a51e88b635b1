import math
from pathlib import Path

import pytest

from tests.kit.builders import (
    calibrated,
)
from tests.kit.folders import table_of


@pytest.fixture(scope="module")
def logged():
    cal, _ = calibrated({"guards": False})
    rows = [(reading.setting, 10 * math.log10(reading.power_w) + 30) for reading in cal.readings]
    return rows, cal.response / 10 ** (cal.mean_gain_db / 20)


def long_form(rows):
    return "setting,power_dbm\n" + "".join(f"{setting},{power}\n" for setting, power in rows)


def wide_form(rows):
    lines = (",".join([*(str(setting.get(n, "off")) for n in range(4)), str(power)]) for setting, power in rows)
    return "code0,code1,code2,code3,power_dbm\n" + "\n".join(lines)


@pytest.mark.parametrize("form", [long_form, wide_form])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").upper().encode("utf-16"),
        lambda text: ("Bench 3 at 20 °C\n;;\n" + text.replace(",", ";").replace(".", ",") + "\n;;\n").encode("cp1252"),
    ],
)
def test_tables_as_users_save_them(cli, logged, form, save):
    Path("log.csv").write_bytes(save(form(logged[0][::-1])))
    assert cli("solve", "log.csv", "--out", "out", "--no-report")[0] == 0
    assert table_of("out") == pytest.approx(logged[1], abs=1e-3)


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
def test_bad_tables_are_refused_by_name(cli, logged, change, words):
    Path("log.csv").write_text(long_form(change(logged[0])), encoding="utf-8")
    code, _, err = cli("solve", "log.csv", "--out", "out")
    assert (code, Path("out").exists()) == (2, False)
    assert words in err
