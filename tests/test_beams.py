import itertools
import json
import math
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat

import labcal
from labcal.beams.coverage import PAPER_DIRECTIONS_DEG, choose_beams, coverage_db
from labcal.bench.geometry import GeometryConfig
from labcal.mock_instruments.adar1000 import Adar1000
from tests.kit import calibrated, result_of, served, table_of, world
from tests.test_hardware import WORD, write_bench
from tests.test_trust import MEASURED


@given(st.integers(1, 4), st.integers(1, 6), st.floats(-90, 90), st.integers(0, 2**32), st.booleans())
def test_codewords_equal_brute_force(elements, codes, azimuth, seed, coarse):
    response = np.random.default_rng(seed).normal(size=(elements, 2 * codes))
    response = (response.round() if coarse else response).view(complex)
    steered = response * np.exp(1j * np.pi * np.arange(elements) * np.sin(np.radians(azimuth)))[:, None]
    chosen = labcal.design_codebook(response, [azimuth]).codes[0]
    best = max(abs(sum(parts)) for parts in itertools.product(*steered))
    assert abs(steered[np.arange(elements), chosen].sum()) == pytest.approx(best)


def test_a_near_off_axis_probe_is_removed_from_a_planar_array():
    config = GeometryConfig(spacing="5 mm", columns=4, probe_distance="10 cm", probe_azimuth_deg=20)
    geometry, far = config.resolve(16, 29.9792458e9, []), world(elements=16, codes=64).truth
    probe = 10 * np.array([math.sin(math.radians(20)), 0, math.cos(math.radians(20))]) + geometry.positions.mean(axis=0)
    seen = far * np.exp(-2j * np.pi * np.linalg.norm(probe - geometry.positions, axis=1))[:, None]
    book = labcal.design_codebook(seen, [(30, -15)], geometry=geometry, live=np.arange(16) != 5)
    row, column = np.divmod(np.arange(16), 4)
    path = column * math.sin(math.radians(30)) * math.cos(math.radians(15)) - row * math.sin(math.radians(15))
    parts = np.delete(far[np.arange(16), book.codes[0]] * np.exp(1j * np.pi * path), 5)
    assert book.codes[0, 5] == -1
    assert abs(parts.sum()) > 0.97 * abs(parts).sum()


@pytest.mark.parametrize("seed", range(4))
def test_chosen_beams_cover_as_well_as_the_papers(seed):
    truth, line = world(seed=seed).truth, labcal.Geometry.line(4)
    books = choose_beams(truth, 6, line, np.ones(4, bool)), labcal.design_codebook(truth, PAPER_DIRECTIONS_DEG)
    chosen, papers = (np.median(coverage_db(truth, book.codes, line)) for book in books)
    assert chosen >= papers - 1e-3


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
    ("options", "code"), [({}, 0), ({"isolation_db": 20}, 0), ({"coupling_db": -15}, 1), ({"compression_dbm": -8}, 1)]
)
def test_verify_exposes_what_pairs_miss(cli, options, code):
    with served("bench.toml", snr_db=40, **options):
        cli("run", "bench.toml", "--out", "run", "--no-report")
        assert cli("verify", "run")[0] == code


def test_rev_needs_no_off_state(cli):
    ideal = {"snr_db": 200, "gain_error_db": 0, "phase_error_deg": 0}
    write_bench({**WORD, "profile": "pe44820"}, simulation=ideal)
    code, out, _ = cli("run", "bench.toml", "--out", "run", "--dry-run", "--plan", "rev")
    assert (code, result_of("run")["readings"], "per-element values only" in out) == (0, 64, True)
    assert result_of("run")["against_truth"]["phase_max_deg"] < 1e-3


def test_classic_rev_is_as_good_as_its_step():
    cal, truth = calibrated(
        {"plan": "rev", "solver": "closed-form"}, codes=64, gain_error_db=0, phase_error_deg=0, snr_db=200
    )
    assert np.abs(np.angle(cal.response / truth * truth[0, 0], deg=True)).max() < 360 / 64 * 1.5


@pytest.mark.skipif(not MEASURED.is_dir(), reason="needs measured sweeps")
def test_a_real_rev_sweep(cli):
    element, code, power_db, phase_deg = np.loadtxt(MEASURED / "rev_28ghz_8ch_sweeps.csv", delimiter=",", skiprows=1).T
    codes = np.where(np.arange(8) == element[:, None], code[:, None], 63 * (np.arange(8) < element[:, None]))
    header = ",".join([*(f"code{n}" for n in range(8)), "power_dbm"])
    np.savetxt("log.csv", np.column_stack([codes, power_db]), "%g", ",", header=header)
    assert cli("solve", "log.csv", "--out", "run", "--no-report")[0] == 0
    recorded = np.fft.fft((10 ** (power_db / 20) * np.exp(1j * np.radians(phase_deg))).reshape(8, 64))[2:6, 1]
    error_deg = np.angle(table_of("run")[2:6, 0] / recorded * recorded[0] / table_of("run")[2, 0], deg=True)
    print(error_deg)
    assert np.ptp(error_deg) < 5


def test_the_report_is_self_contained_and_keeps_markup_as_text(cli):
    write_bench(simulation={"faults": [{"kind": "dead", "element": 1}]})
    cli("run", "bench.toml", "--out", "run", "--dry-run", "--dut", "<b>&x")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;&amp;x" in page
    assert page.index("Element 1 is dead") < page.index("<img")
    assert page.count("src=") == page.count('src="data:') == 3
    assert cli("report", "run")[0] == 0


@pytest.mark.parametrize("name", ["accuracy", "rev", "coverage"])
def test_studies_give_the_same_numbers_on_any_executor(name):
    with ThreadPoolExecutor(2) as executor:
        assert repr(labcal.run_study(name, arrays=2, executor=executor)) == repr(labcal.run_study(name, arrays=2))
