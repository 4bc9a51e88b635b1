"""Gain and phase that were measured some other way."""

import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import labcal
from tests.kit.builders import dry_run, fault, kinds, world
from tests.kit.folders import columns_of, result_of
from tests.kit.saved import WAYS, read, save, table_rows, write_table, write_touchstone

pytestmark = pytest.mark.usefixtures("cli")

TRUTH = world(level_dbm=30).truth


def response(path, **hints):
    return read(path, **hints).data.response * 1e3**0.5


def db(value):
    return float(20 * np.log10(abs(value)))


def deg(value):
    return float(np.angle(value, deg=True))


def rows(header, cells):
    return [header, *(cells(n, k, complex(x)) for (n, k), x in np.ndenumerate(TRUTH))]


@pytest.mark.parametrize(
    "table",
    [
        table_rows(TRUTH),
        rows(["element", "code", "Insertion Loss (dB)", "deg"], lambda n, k, x: [n, k, 7 - db(x), deg(x)]),
        rows(["ch", "code", "phase_deg", "gain_db", "measured_deg"], lambda n, k, x: [n, k, 45 * k, db(x), deg(x)]),
        rows(
            ["ch", "code", "S11 (dB)", "S11 (deg)", "S21 (dB)", "S21 (deg)"],
            lambda n, k, x: [n, k, -k, n + k / 3, db(x), deg(x)],
        ),
        [
            ["code", *(f"el{n}_{what}" for n in range(4) for what in ("gain_db", "phase_deg"))],
            *([k, *(part(x) for x in TRUTH[:, k] for part in (db, deg))] for k in range(8)),
        ],
        rows(["Ch", "State", "Re", "Im"], lambda n, k, x: [n + 1, k + 1, x.real, x.imag]),
        rows(
            ["Set phase (°)", "Port", "S21 (dB)", "S21 phase (rad)", "Remarks"],
            lambda n, k, x: [45 * k, n, float(20 * np.log10(abs(x))), float(np.angle(x)), "ok"],
        ),
    ],
)
def test_a_table_however_it_is_saved(table):
    for way in WAYS:
        assert response(save(table, way)) == pytest.approx(TRUTH * 10 ** (-7 / 20 * ("Loss" in table[0][2])))


def test_a_table_in_a_matlab_file():
    savemat("a.mat", {"S21": TRUTH})
    savemat("b.mat", {"gain_db": 20 * np.log10(abs(TRUTH.T)), "phase_deg": np.angle(TRUTH.T, deg=True)})
    assert [response("a.mat"), response("b.mat")] == [pytest.approx(TRUTH)] * 2


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("ch{0}_{1:02}.s2p", str.encode),
        ("28GHz_EL{2}/STATE{1}.S2P", lambda text: text.upper().replace("\n", "\r\n").encode("utf-16")),
        ("code{1}-ant{0}.s2p", lambda text: f"Bench 3, 20 °C\n\n{text.lower()}\n\n".replace(".", ",").encode("cp1252")),
        ("p{1}_e{0}.s2p", str.encode),
        ("tx{2}_{3:g}deg.s2p", lambda text: text.replace(" ", "\t").encode("utf-8-sig")),
    ],
)
def test_touchstone_files_however_they_are_named_and_saved(name, change):
    write_touchstone("vna", TRUTH, name, change)
    assert (response("vna"), read("vna").frequency_hz) == (pytest.approx(TRUTH), 28e9)
    assert "the middle one was taken" in " ".join(read("vna").assumed)
    turned = pytest.approx(TRUTH * np.exp(1j * np.arange(4))[:, None])
    assert response("vna", frequency=29e9) == turned
    assert response(shutil.make_archive("vna", "zip", "vna"), where=(("freq_hz", "29e9"),)) == turned
    assert abs(response("vna", parameter=("s12",))) == pytest.approx(0.001)


def test_a_file_for_each_code_with_a_port_for_each_element(cli):
    Path("vna").mkdir()
    for code in range(8):
        matrix = np.zeros((4, 4), complex)
        matrix[1:, 0] = TRUTH[:3, code]
        lines = (" ".join(f"{x.real} {x.imag}" for x in row) for row in matrix)
        Path(f"vna/{code}.s4p").write_text("# GHz S RI R 50\n28 " + "\n".join(lines), encoding="utf-8")
    assert "--parameter S21,S31,S41" in cli("solve", "vna", "--out", "out")[2]
    assert response("vna", parameter=("S21", "S31", "S41")) == pytest.approx(TRUTH[:3])


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("spoil", "flags", "words"),
    [
        (lambda: Path("vna/ch2_03.s2p").unlink(), (), "no row for element 2, code 3"),
        (lambda: Path("vna/thru.s2p").touch(), (), "thru.s2p is not named like ch0_00.s2p"),
        (lambda: Path("vna/ch2_03.s2p").write_bytes(pickle.dumps(Trap(), 0)), (), "ch2_03.s2p"),
        (lambda: None, ("--frequency", "28.2GHz"), 'give --frequency "28 GHz"'),
        (lambda: None, ("--phase-sense=-1",), "its phase rises"),
    ],
)
def test_bad_touchstone_folders(cli, spoil, flags, words):
    write_touchstone("vna", TRUTH)
    spoil()
    code, _, err = cli("solve", "vna", "--out", "out", *flags)
    assert (code, words in err, Path("out").exists(), Path("unpickled").exists()) == (2, True, False, False)


def test_a_table_becomes_a_run_folder_that_the_other_commands_take(cli):
    truth = world(codes=32, phase_sense=-1, **fault("weak")).truth
    write_table("vna.csv", truth)
    assert "labcal solve vna.csv" in cli("codebook", "vna.csv", "--directions=0")[2]
    assert cli("solve", "vna.csv", "--out", "vna")[0] == cli("codebook", "vna", "--directions=0,20")[0] == 0
    cal = labcal.load("vna")
    assert cal.response / cal.response[0, 0] == pytest.approx(truth / truth[0, 0])
    assert (cal.phase_sense, kinds(cal), cal.has_error_bars, cal.level_unit) == (-1, {("weak", 2)}, False, "dB")
    assert (Path("vna/report.html").exists(), "uncertainty" in result_of("vna")) == (True, False)
    assert "neither table has error bars" in cli("compare", "vna", "vna")[1]
    assert [cli("verify", "vna")[0], cli("solve", "vna", "--out", "again")[0]] == [2, 2]

    dry_run(cli, "run", "guards = false", array={"phase_sense": -1}, table=str(Path("vna.csv").absolute()), snr_db=50)
    sigmas = [float(line.split()[-1]) for line in cli("compare", "run", "vna")[1].splitlines()[-5:-1]]
    assert 0.4 < min(sigmas) < max(sigmas) < 2
    cli("solve", "run", "--phase-sense=1", "--out", "mirror", "--no-report")
    assert "--phase-sense=-1" in cli("compare", "mirror", "vna")[1]


def test_one_channel_at_several_frequencies(cli):
    write_touchstone("vna", TRUTH[:1], "state{1}.s2p")
    assert cli("solve", "vna", "--split", "freq_hz", "--out", "out", "--no-report")[0] == 0
    assert (cli("report", "out")[0], Path("out/27GHz/report.html").exists()) == (0, True)
    assert labcal.load("out/29GHz").response.shape == (1, 8)


def test_what_labcal_exports_comes_back_and_is_still_marked_simulated(cli):
    dry_run(cli, "run", "guards = false", **fault("dead"))
    cli("codebook", "run", "--directions=0", "--format", "touchstone", "mat")
    for at, source in enumerate(("calibration.csv", "touchstone.zip", "codebook.mat")):
        assert cli("solve", f"run/{source}", "--out", at, "--no-report")[0] == 0
        assert (result_of(str(at))["simulated"], columns_of(str(at))["phase_deg"]) == (
            True,
            pytest.approx(columns_of("run")["phase_deg"], abs=1e-6),
        )
    assert {name: pytest.approx(each) for name, each in columns_of("run").items()} == columns_of("0")


@pytest.mark.parametrize(
    ("more", "words"),
    [([2, 3, 0.0, 0.0, "b"], "element 2, code 3 is given twice"), ([5, 0, 0.0, 0.0, "a"], "element 4")],
)
def test_a_table_with_a_state_twice_or_a_gap(cli, more, words):
    header, *body = table_rows(TRUTH)
    code, _, err = cli("solve", save([[*header, "board"], *([*row, "a"] for row in body), more]), "--out", "out")
    assert (code, words in err) == (2, True)


def test_a_receiver_that_is_wired_from_port_2_and_angles_with_a_sign():
    write_touchstone(
        "vna", TRUTH, change=lambda text: re.sub(r" 0\.1 0 (\S+ \S+) 0\.001 0", r" 0.1 0 0.001 0 \1", text).encode()
    )
    for path in list(Path("vna").iterdir()):
        path.rename(path.with_name(f"{path.stem[:3]}_{(45 * int(path.stem[-1]) + 180) % 360 - 180}deg.s2p"))
    assert response("vna") == pytest.approx(TRUTH)


def test_a_table_of_half_a_turn_says_so_and_is_not_paired_with_a_whole_one(cli):
    write_table("whole.csv", TRUTH)
    write_table("half.csv", TRUTH[:, :4])
    save([row[1:] for row in table_rows(TRUTH[:1])], name="one.csv")
    said = [cli("solve", f"{name}.csv", "--out", name, "--no-report")[1] for name in ("whole", "half", "one")]
    assert (["not one turn" in each for each in said], cli("compare", "whole", "half")[0]) == ([False, True, False], 2)


def test_compare_names_an_element_that_it_leaves_out(cli):
    for name, truth in (("a", TRUTH), ("b", TRUTH * [[1], [1e-3], [1], [1]])):
        write_table(f"{name}.csv", truth)
        cli("solve", f"{name}.csv", "--out", name, "--no-report")
    assert "Dead in B, and left out of the figures: element 1." in cli("compare", "a", "b")[1]
