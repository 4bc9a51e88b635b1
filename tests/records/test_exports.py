import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import labcal
from labcal.mock_instruments.chips.adar1000 import Adar1000
from tests.kit.builders import dry_run
from tests.kit.folders import result_of, table_of


def test_every_export_holds_the_same_beams(cli):
    import skrf

    cli("demo", "--out", "run", "--no-report")
    assert cli("codebook", "run", "--directions=-19,40")[0] == 0
    assert cli("codebook", "run", "--beams", 2, "--format", "touchstone")[0] == 0
    codes = labcal.design_codebook(table_of("run"), [-19, 40]).codes.tolist()
    assert json.loads(Path("run/codebook.json").read_bytes())["codes"] == codes
    assert np.load("run/codebook.npz")["codes"].tolist() == loadmat("run/codebook.mat")["codes"].tolist() == codes
    assert str(codes[1])[1:-1].encode() in Path("run/codebook.h").read_bytes()
    assert ",".join(map(str, codes[1])).encode() in Path("run/codebook.csv").read_bytes()
    chip = Adar1000(0)
    chip.holding[0x38], chip.holding[0x31] = 0x60, 0x42
    for line in Path("run/codebook_registers.txt").read_text(encoding="utf-8").split("# beam 1\n")[1].splitlines():
        chip.transfer(bytes.fromhex(line[4:]), 0)
    assert [drive.turns * 8 for drive in chip.drives().values()] == codes[1]
    with zipfile.ZipFile("run/touchstone.zip") as archive:
        s21 = skrf.Network(archive.extract("Ant2Ph3.s2p")).s[0, 1, 0]
    assert np.angle(s21) == pytest.approx(np.angle(table_of("run")[2, 3]))


@pytest.mark.parametrize(
    ("meter", "unit", "peak"), [({}, "dB over one element", 13), ({"path_loss_db": 40}, "dBm EIRP", 33)]
)
def test_coverage_is_in_the_unit_that_it_names(cli, meter, unit, peak):
    dry_run(cli, "run", "codebook.directions = [0]", meter=meter)
    coverage = result_of("run")["coverage"]
    assert (coverage["unit"], coverage["after"]["peak"]) == (unit, pytest.approx(peak, abs=0.3))
