import csv
import json
import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import labcal
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.files.sequence import BeamsWanted
from labcal.records.codebook_json import read_beams
from labcal.records.record import Settings, Setup
from labcal.runner.beams import design_beams, design_lut, export
from tests.kit.builders import PROFILES, dry_run
from tests.kit.folders import result_of
from tests.kit.gains import jagged_chip, table_of_chip

CAL = replace(table_of_chip(jagged_chip(5, 16, 8), 0.1, 1, live=np.arange(5) != 4), frequency_hz=1e10)
SETUP = Setup.new(Size(5, 8), Settings(method=Method()), simulated=True)


@pytest.fixture
def written(tmp_path):
    formats = ("csv", "json", "c", "mat", "npz", "touchstone", "lut")
    wanted = BeamsWanted(directions=(0, 20), level=True, formats=formats)
    beams, lut = design_beams(CAL, None, wanted, SETUP), design_lut(CAL, None, wanted)
    export(beams, lut, None, wanted, SETUP, tmp_path)
    return beams.book, lut


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def test_every_format_carries_the_gain_codes(written, tmp_path):
    book, stored = written[0], json.loads((tmp_path / "codebook.json").read_bytes())
    for arrays in (stored, loadmat(tmp_path / "codebook.mat"), dict(np.load(tmp_path / "codebook.npz"))):
        assert (arrays["format_version"], np.array(arrays["gain_codes"]).tolist()) == (2, book.gain_codes.tolist())
        assert np.ravel(arrays["sidelobes_db"]) == pytest.approx(book.sidelobes_db)
    row = rows_of(tmp_path / "codebook.csv")[1]
    assert [row[f"gain_code{n}"] for n in range(5)] == [*map(str, book.gain_codes[1, :4]), "off"]
    with zipfile.ZipFile(tmp_path / "touchstone.zip") as archive:
        s21 = [complex(*map(float, archive.read(f"Ant1Ph2G{g}.s2p").split()[-6:-4])) for g in (3, 15)]
    assert s21[0] / s21[1] == pytest.approx(CAL.response_by_gain[1, 3, 2] / CAL.response[1, 2])


def test_each_row_of_the_look_up_table_gives_its_gain_and_phase_and_its_error(written, tmp_path):
    rows, top_db = rows_of(tmp_path / "lut.csv"), written[1].top_db
    assert len(rows) == 5 * 21 * 8
    assert {(row["code"], row["gain_code"], row["gain_error_db"]) for row in rows[-168:]} == {("off", "off", "")}
    for row in rows[:-168:7]:
        gain_db = top_db + float(row["gain_db"]) + float(row["gain_error_db"])
        phase = np.radians(float(row["phase_deg"]) + float(row["phase_error_deg"]))
        state = CAL.response_by_gain[int(row["element"]), int(row["gain_code"]), int(row["code"])]
        assert state == pytest.approx(10 ** (gain_db / 20) * np.exp(1j * phase), rel=1e-3)


@pytest.mark.skipif(not shutil.which("gcc"), reason="there is no C compiler")
def test_both_headers_compile_together_and_hold_the_codes(written, tmp_path):
    values = (
        "labcal_gain_codes[1][2], labcal_lut_code[1][3][5], labcal_lut_gain_code[1][3][5], labcal_lut_code[4][0][0]"
    )
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "codebook.h"\n#include "lut.h"\n'
        f'int main(void) {{ printf("%d %d %d %d", {values}); return 0; }}\n',
        encoding="utf-8",
    )
    subprocess.run(["gcc", "-Wall", "-Wextra", "-Werror", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    book, lut = written
    printed = subprocess.check_output([tmp_path / "main"]).split()
    assert list(map(int, printed)) == [book.gain_codes[1, 2], lut.codes[3, 5, 1], lut.gain_codes[3, 5, 1], -1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"run_id": "other"}, "another run"),
        ({"run_id": None}, "does not say"),
        ({"gain_codes": None}, "damaged"),
        ({"gain_codes": [[16] * 5] * 2}, "damaged"),
        ({"codes": [[0] * 5, [0] * 4]}, "damaged"),
        ({"codes": [[-1] * 5] * 2}, "damaged"),
        ({"codes": [["a"]]}, "no codebook"),
    ],
)
def test_a_codebook_is_read_back_only_if_it_belongs_to_the_table(written, tmp_path, change, words):
    path = tmp_path / "codebook.json"
    assert (read_beams(path, SETUP.id, CAL) == written[0].states).all()
    path.write_text(json.dumps(json.loads(path.read_bytes()) | change), encoding="utf-8")
    with pytest.raises(labcal.InputError, match=words):
        read_beams(path, SETUP.id, CAL)


def test_a_run_without_gain_codes_gets_a_table_of_phases_and_no_taper(cli):
    assert dry_run(cli, "run", 'codebook.formats = ["lut"]')[0] == 0
    assert (len(rows_of("run/lut.csv")), "coverage" in result_of("run")) == (32, False)
    code, out, _ = cli("codebook", "run", "--format", "lut", "--lut-phases", "4")
    assert (code, len(rows_of("run/lut.csv")), "to be expected" in out) == (0, 16, True)
    assert "gain_code" not in rows_of("run/lut.csv")[0]
    for flags, words in (
        (["--directions=0", "--level"], "--gains"),
        (["--beams=2", "--sidelobes-db=30"], "--gains"),
        (["--format", "lut", "--lut-range-db=6"], "--gains"),
        (["--format", "lut", "csv"], "directions or beams"),
        (["--directions=0", "--lut-phases=4"], "lut format"),
    ):
        code, _, err = cli("codebook", "run", *flags)
        assert (code, words in " ".join(err.split())) == (2, True)
    assert dry_run(cli, "early", "codebook = {directions = [0], level = true}")[0] == 2
    assert not Path("early").exists()


def test_the_chips_own_numbers_come_with_labcals(cli):
    array = {"profile": str(PROFILES / "attenuator.toml"), "phase_bits": 2, "gain_bits": 2}
    sequence = 'gains = true\ncodebook = { directions = [0], formats = ["c", "lut"] }'
    assert dry_run(cli, "run", sequence, array=array, gain_range_db=12)[0] == 0
    rows = rows_of("run/lut.csv")
    assert {(row["code"], row["chip_code"]) for row in rows} == {(f"{k}", f"{2 * k}") for k in range(4)}
    assert {int(row["chip_gain_code"]) + 8 * int(row["gain_code"]) for row in rows} == {24}  # it is an attenuator
    for name in ("lut.h", "codebook.h"):
        assert "_chip_gain_code[4] = {24, 16, 8, 0};" in Path("run", name).read_text(encoding="utf-8")


def test_revs_table_claims_no_errors(cli):
    dry_run(cli, "run", 'plan = "rev"')
    out = cli("codebook", "run", "--format", "lut")[1]
    assert ("unknown" in out, "before" in out) == (True, False)
    assert {row["phase_error_deg"] for row in rows_of("run/lut.csv")} == {""}


def test_each_beam_gets_a_row_of_a_beam_ram_and_more_beams_than_rows_are_refused_before_a_run(cli):
    sivers = {"profile": "sivers60", "phase_bits": 2, "map": [{"chip": 0, "channel": n} for n in range(4)]}
    too_many = f"codebook.directions = {list(range(65))}"
    for sequence in ("codebook.beams = 65", too_many):
        code, _, err = dry_run(cli, "run", sequence, array=sivers)
        assert (code, "has 64, and there are 65 beams" in err, Path("run").exists()) == (2, True, False)
    assert dry_run(cli, "run", f'{too_many}\ncodebook.formats = ["c"]', array=sivers)[0] == 0
    assert cli("codebook", "run", "--directions=0,20")[0] == 0
    text = Path("run/codebook_registers.txt").read_text(encoding="utf-8")
    assert ("row n of the beam RAM" in text, "# beam 1\n# fill row 1\n" in text) == (True, True)
