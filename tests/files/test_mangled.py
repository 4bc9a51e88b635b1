"""Every parser that we wrote gives a result or an InputError for mangled input, and nothing else.

LABCAL_MANGLED sets how many inputs each one gets.
"""

import json
import os
import re
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy
from scipy.io import savemat

import labcal
from labcal.bench.file import load_bench
from labcal.bench.mock_array import mock_world
from labcal.cli.parser import build_parser
from labcal.drivers.chips.profiles import ProfileFiles
from labcal.files import quantities
from labcal.files.data.hints import Hints
from labcal.files.data.source import read_measurements
from labcal.files.schema import load_toml
from labcal.files.sequence import load_sequence
from labcal.records.folder import RunFolder
from labcal.records.prior import read_prior
from labcal.records.verifications import read_verifications
from tests.kit.builders import ROOT, write_bench
from tests.kit.saved import aligned, dbm, paper_log, save, swept, table_rows, wide, write_touchstone

MANY = settings(
    max_examples=int(os.environ.get("LABCAL_MANGLED", 40)), suppress_health_check=[HealthCheck.function_scoped_fixture]
)
WORDS = [
    *(
        "",
        " ",
        "0",
        "1",
        "-1",
        "2",
        "7",
        "0.5",
        "360",
        "4097",
        "99999999999",
        "1e308",
        "-1e308",
        "1e-320",
        "1e999",
        "9" * 5000,
    ),
    *(
        "nan",
        "NaN",
        "inf",
        "null",
        "true",
        "off",
        "0x" + "f" * 40,
        "²",
        "٣",
        "\x00",
        "é\ufffd",
        "1,5",
        "3 GHz",
        "~nobody/x",
    ),
    *('"', '""', '"x"', "'", ",", ";", "\t", "\n", "#", "=", "[", "]", "{", "}", "[]", "{}", "[[]]", "[0]", "Ant0Ph0"),
    *("element", "code", "power_w", "freq_hz", "phase_deg", "gain_db", "ch1", "pass"),
]
TOKEN = re.compile(r'"[^"\n]{0,80}"|[-+\w.]+|.', re.DOTALL)
PLACE = st.integers(0, 10**6)
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["word", "every", "insert", "line", "twice", "cut", "byte"]), PLACE, st.sampled_from(WORDS)
    ),
    min_size=1,
    max_size=3,
)


def mangled(data, edits):
    for kind, place, word in edits:
        tokens, lines = TOKEN.findall(data.decode("latin-1")) or [""], data.splitlines(keepends=True) or [b""]
        values = [at for at, token in enumerate(tokens) if token[:1].isalnum() or len(token) > 1] or [0]
        at, line, word = values[place % len(values)], place % len(lines), word.encode().decode("latin-1")
        if kind in ("word", "every", "insert"):
            chosen = [n for n in values if tokens[n] == tokens[at]] if kind == "every" else [at]
            for n in chosen:
                tokens[n] = word + tokens[n] * (kind == "insert")
            data = "".join(tokens).encode("latin-1")
        elif kind in ("line", "twice"):
            data = b"".join(lines[:line] + lines[line : line + 1] * 2 * (kind == "twice") + lines[line + 1 :])
        else:
            at = place % (len(data) + 1)
            data = data[:at] if kind == "cut" else data[:at] + bytes([place % 256]) + data[at + 1 :]
    return data


def measurements(path, **hints):
    return lambda: read_measurements(Path(path), Hints(**hints))


def copied(source, name):
    return Path(shutil.copy(ROOT / source, name))


def log():
    rows = wide(["ph1", "ph2", "ph3", "ph4", "Power (dBm)"], lambda code: 45 * code, log=paper_log()[::2])
    return save([[*row, "freq_hz" if not at else 1e9 * (1 + (at > 20))] for at, row in enumerate(rows)]), measurements(
        "data.csv", split=("freq_hz",)
    )


def long_log():
    rows = ([setting, dbm(watts), watts] for setting, watts in paper_log()[::4])
    return save([["setting", "power_dbm", "power_w"], *rows]), measurements("data.csv")


def sweeps():
    rows = table_rows(swept(aligned(codes=4))[0])
    return save([["ch", "state", "power_db", "phase"], *rows[1:]]), measurements("data.csv")


def matrix():
    rows = ([n, *map(dbm, abs(row) ** 2)] for n, row in enumerate(swept(aligned(codes=4))[0]))
    return save([["element", 0, 90, 180, 270], *rows]), measurements("data.csv")


def table():
    return save(table_rows(aligned(codes=4))), measurements("data.csv")


def workbook():
    return save(table_rows(aligned(codes=4)), "workbook"), measurements("data.xlsx")


def touchstone():
    write_touchstone("vna", aligned(codes=4)[:2])
    return Path("vna/ch0_00.s2p"), measurements("vna")


def bench():
    return copied("tests/formats/1/bench.toml", "bench.toml"), lambda: mock_world(load_bench(Path("bench.toml")))


def bench_with_a_map():
    simulation = {"faults": [{"kind": "stuck_bit", "element": 1, "bit": 1}], "centre_frequency": "27 GHz"}
    write_bench(
        {"map": [[2, 1, 4, 3]], "index_base": 1},
        geometry={"positions": [["5 mm", n / 200] for n in range(4)]},
        simulation=simulation,
    )
    return Path("bench.toml"), lambda: mock_world(load_bench(Path("bench.toml")))


def element_map():
    write_bench({"map": "data.csv"}, geometry={"positions": "data.csv"})
    rows = [["element", "chip", "channel", "x_mm", "y"], *([n, 0, n, 5 * n, "1 mm"] for n in range(4))]
    return save(rows), lambda: load_bench(Path("bench.toml"))


def sequence():
    return copied("tests/formats/1/sequence.toml", "s.toml"), lambda: load_sequence("s.toml")


def profile():
    write_bench({"profile": "chip.toml"})
    return copied("tests/profiles/paged.toml", "chip.toml"), lambda: load_bench(Path("bench.toml"))


def phase_table():
    copied("drivers/profiles/adar1000.toml", "chip.toml")
    return copied("drivers/profiles/adar1000_phase.csv", "adar1000_phase.csv"), lambda: ProfileFiles(
        "chip.toml"
    ).table_at(1e10)


def in_a_run(name, source="paper"):
    def parser():
        shutil.copytree(ROOT / "tests/formats/1/runs" / source, "run")
        Path("run/residuals.csv").write_text("residual_sigmas,used,drift_db\n" + "0.5,1,0.01\n" * 3, encoding="utf-8")
        folder = RunFolder(Path("run"))

        def read():
            folder.read_setup(), labcal.load("run"), read_verifications(folder.path), read_prior(folder.prior)

        return Path("run", name), read

    parser.__name__ = name
    return parser


PARSERS = [
    *(log, long_log, sweeps, matrix, table, workbook, touchstone),
    *(bench, bench_with_a_map, element_map, sequence, profile, phase_table),
    *map(in_a_run, ("run.json", "result.json", "readings.jsonl", "calibration.csv", "residuals.csv", "verify-1.json")),
    in_a_run("prior.json", "prior"),
]


@pytest.mark.parametrize("parser", PARSERS)
def test_a_mangled_file(cli, parser):
    path, read = parser()
    clean = path.read_bytes()
    read()

    @MANY
    @given(EDITS)
    def check(edits):
        path.write_bytes(mangled(clean, edits))
        with suppress(labcal.InputError), warnings.catch_warnings(action="error", category=RuntimeWarning):
            read()

    check()


NUMBERS = st.sampled_from([0, 1, 2, -20, 0.5, 1j, 1e300, -1e300, np.nan, np.inf])
SHAPES = st.sampled_from([(), (4,), (8,), (4, 8), (8, 4), (2, 2), (2, 2, 2)])
NAMES = st.sampled_from(["power_dbm", "P", "codes", "code", "element", "phase_deg", "S21", "freq", "x1", "x2"])


@MANY
@given(st.dictionaries(NAMES, numpy.arrays(complex, SHAPES, elements=NUMBERS), max_size=4), st.booleans())
def test_any_variables_in_a_matlab_file(cli, monkeypatch, variables, real):
    """The bytes are scipy's to read."""
    Path("data.mat").touch()
    arrays = {name: np.array(each.real if real else each) for name, each in variables.items()}
    monkeypatch.setattr("labcal.files.data.matlab.numbers_in", lambda data: arrays)
    with suppress(labcal.InputError), warnings.catch_warnings(action="error", category=RuntimeWarning):
        measurements("data.mat")()


def test_a_matlab_file_that_crashes_scipy(cli):
    savemat("data.mat", {"s": np.ones((2, 4))})
    data = bytearray(Path("data.mat").read_bytes())
    data[176] = 0  # the type of its numbers
    Path("data.mat").write_bytes(data)
    code, _, err = cli("solve", "data.mat", "--out", "out")
    assert (code, "is damaged" in err) == (2, True)


@MANY
@given(st.sampled_from(["Ant0Ph1+Ant2Ph3", "28.5 GHz", "1,5 ms", "-14 mm", "30:10,-4", "f=28e9", "last"]), EDITS)
def test_mangled_words(capsys, text, edits):
    """A quantity's ValueError becomes an InputError where its key is known, and argparse exits with 2 itself."""
    text = mangled(text.encode(), edits).decode(errors="replace")
    with suppress(labcal.InputError):
        labcal.Setting.parse(text)
    for parse in (quantities.parse_hertz, quantities.parse_metres, quantities.parse_seconds):
        with suppress(ValueError):
            assert abs(parse(text)) < float("inf")
    for words in (
        ["codebook", "r", f"--directions={text}"],
        *(["solve", "a", "--out=b", f"--{flag}={text}"] for flag in ("where", "rest", "frequency")),
    ):
        try:
            PARSER.parse_args(words)
        except SystemExit as stop:
            assert stop.code == 2


PARSER = build_parser()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a = " + "[" * 40 + "]" * 40, "the limit is 32 levels"),
        ("a = " + "[" * 10**6, "the limit is 32 levels"),
        ("a = " + "{b=" * 10**5, "the limit is 32 levels"),
        ("a." * 40_000 + "a = 1", "32 dotted parts"),
        ("[" + "a." * 20 + "a]\n" + "b." * 20 + "b = 1", "the limit is 32 levels"),
        ("a" * 10**6 + " = 1", "limit of 256 characters"),
    ],
    ids=range(6),
)
def test_toml_past_the_limits_on_nesting_and_keys(tmp_path, text, words):
    (path := tmp_path / "a.toml").write_text(text, encoding="utf-8")
    with pytest.raises(labcal.InputError, match=words):
        load_toml(path)


@pytest.mark.parametrize(
    ("text", "words"),
    [("[" * 40 + "]" * 40, "32 levels"), ("[" * 10**6, "32 levels"), (json.dumps({"k" * 257: 1}), "256 characters")],
    ids=range(3),
)
def test_json_past_the_same_limits(tmp_path, text, words):
    (tmp_path / "result.json").write_text(text, encoding="utf-8")
    with pytest.raises(labcal.InputError, match=words):
        labcal.load(tmp_path)
