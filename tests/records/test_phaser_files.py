import pickletools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labcal.bench.file import load_bench
from labcal.bench.mock_array import mock_world
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.files.sequence import BeamsWanted
from labcal.records.phaser import phaser_files
from labcal.records.record import Settings, Setup
from labcal.runner.phaser import design_phaser, phaser_notes
from tests.kit.builders import dry_run, exact, fault, quick_bench
from tests.kit.gains import table_of_chip

PHASER = {"profile": "cn0566"}
KIT_MAP = [{"chip": chip, "channel": channel} for chip in (1, 0) for channel in (2, 3, 0, 1)]
WANTED = BeamsWanted(formats=("phaser",))
STEP_DEG = 2.8125


def floats_in(content):
    """Without loading it. It may hold nothing but one list of floats."""
    steps = list(pickletools.genops(content))
    assert {step.name for step, *_ in steps} <= {"PROTO", "EMPTY_LIST", "BINPUT", "MARK", "BINFLOAT", "APPENDS", "STOP"}
    assert max(step.proto for step, *_ in steps) <= 3
    return np.array([value for step, value, _ in steps if step.name == "BINFLOAT"])


def as_the_kit_sets(files, wanted_deg=0):
    """Each element's phase code and amplifier code."""
    phases, gains, channels = (floats_in(files[f"{name}_cal_val.pkl"]) for name in ("phase", "gain", "channel"))
    assert (phases[0], abs(phases).max() <= 180, gains.max(), list(channels)) == (0, True, 1, [0, 0])
    return np.rint((wanted_deg + phases) % 360 / STEP_DEG).astype(int), np.array([int(127 * each) for each in gains])


def spread_deg(fields):
    return np.std(np.angle(fields / fields.sum(), deg=True))


@given(st.sampled_from([1, -1]), st.integers(2, 7), st.permutations(range(8)), st.integers(-40, 40), st.integers(0, 99))
def test_the_kit_lines_up_any_array_at_boresight_whatever_the_bench_and_its_probe(sense, bits, order, azimuth, seed):
    rng = np.random.default_rng(seed)
    own = rng.uniform(0.75, 1, 8) * np.exp(2j * np.pi * rng.random(8))
    places = [KIT_MAP[n] | {"x": 0.014 * n} for n in order]
    config = quick_bench(PHASER | {"phase_bits": bits, "phase_sense": sense, "map": places})
    config = config.model_copy(update={"geometry": config.geometry.model_copy(update={"probe_azimuth_deg": azimuth})})
    at_the_probe = own * np.exp(2j * np.pi * np.arange(8) * 0.014 / 0.0299792 * np.sin(np.radians(azimuth)))
    table = np.outer(at_the_probe[order], np.exp(2j * np.pi * sense * np.arange(2**bits) / 2**bits))
    table[:, :2] *= np.exp(0.1j * np.outer(rng.choice([-1, 1], 8), [1, -1]))  # code 0 alone would mislead

    trim = design_phaser(replace(exact(table), phase_sense=sense), config, WANTED)
    codes, gains = as_the_kit_sets(dict(phaser_files(trim)))
    assert spread_deg(own * np.exp(1j * sense * np.radians(STEP_DEG * codes))) <= STEP_DEG / np.sqrt(12)
    assert np.abs(gains - 127 * np.abs(own).min() / np.abs(own)).max() < 0.51


def test_measured_curves_set_the_gains_and_the_phases_that_go_with_them():
    config = quick_bench(PHASER | {"gain_bits": 4})
    own = 10 ** (np.linspace(0, -5, 8) / 20) * np.exp(1j * np.arange(8))

    def chip(register):
        """Far from the linear law: 0.1 dB and 0.4 degrees for each code, and an attenuator."""
        down = 127 - register % 128
        return 10 ** (-0.1 * down / 20) * np.exp(0.4j * np.radians(down)) * np.where(register < 128, 0.2j, 1)

    truth = own[:, None, None] * chip(np.arange(15, 256, 16))[:, None] * np.exp(2j * np.pi * np.arange(8) / 8)
    trim = design_phaser(table_of_chip(truth), config, WANTED)
    codes, gains = as_the_kit_sets(dict(phaser_files(trim)))
    fields = own * chip(128 + gains) * np.exp(1j * np.radians(STEP_DEG * codes))
    assert np.ptp(20 * np.log10(np.abs(fields))) == pytest.approx(trim.spread_db)
    assert (trim.spread_db < 0.1, spread_deg(fields) < 0.82, "UNVERIFIED" in trim.in_words()[0]) == (True, True, False)


def test_a_very_weak_element_is_named_and_so_is_the_sources_frequency():
    table = np.outer([1, 1, 0.1, 1, 1, 1, 1, 0.8], np.exp(2j * np.pi * np.arange(8) / 8))
    trim = design_phaser(exact(table), config := quick_bench(PHASER), WANTED)
    assert list(trim.gain_codes) == [102, 102, 127, 102, 102, 102, 102, 127]
    setup = Setup.new(Size(8, 8), Settings(method=Method()), simulated=False)
    notes = " ".join(phaser_notes(trim, config, setup.model_copy(update={"tone_hz": 10.4123e9})))
    assert all(words in notes for words in ("Element 2 is", "10.4123 GHz", "not the kit's Pluto"))
    assert "SIMULATED" not in notes


def test_the_commands_files_steer_the_mock_array(cli):
    quiet = {"snr_db": 50, "gain_error_db": 0.2, "phase_error_deg": 1}
    code, out, _ = dry_run(cli, "run", 'codebook.formats = ["phaser"]', array=PHASER | {"phase_sense": -1}, **quiet)
    assert (code, "mark SIMULATED" in out, "UNVERIFIED" in out, len(list(Path("run").glob("*.pkl")))) == (
        0,
        True,
        True,
        3,
    )
    code, out, _ = cli("codebook", "run", "--format", "phaser", "lut", "--out", "again")
    assert (code, "mark SIMULATED" in out, "UNVERIFIED" in out, Path("again/lut.csv").exists()) == (0, True, True, True)
    files = {path.name: path.read_bytes() for path in Path("again").glob("*.pkl")}
    truth, wanted_deg = mock_world(load_bench(Path("bench.toml")).centred(28e9)).truth, 11 * STEP_DEG * np.arange(8)
    codes = as_the_kit_sets(files, wanted_deg)[0]
    fields = truth[np.arange(8), codes // 16] * np.exp(-1j * np.radians(STEP_DEG * (codes % 16)))
    assert (len(files), spread_deg(fields * np.exp(1j * np.radians(wanted_deg))) < 1.5) == (3, True)

    assert cli("codebook", "run", "--directions=0", "--out", "usual")[0] == 0
    assert not list(Path("usual").glob("*.pkl"))


@pytest.mark.parametrize(
    ("array", "words"),
    [
        ({}, "this array has 4"),
        (PHASER | {"direction": "tx"}, "another array"),
        ({"direction": "rx", "chips": [{"address": 0}, {"address": 1}]}, "another array"),
    ],
)
def test_another_array_is_refused_before_it_is_measured(cli, array, words):
    code, _, err = dry_run(cli, "run", 'codebook.formats = ["phaser"]', array=array)
    assert (code, words in err, Path("run").exists()) == (2, True, False)


def test_a_unit_with_a_dead_element_gets_no_files(cli):
    sequence = 'codebook.formats = ["phaser", "lut"]'
    code, out, _ = dry_run(cli, "run", sequence, array=PHASER | {"phase_bits": 2}, **fault("dead"))
    assert (code, "are not written" in " ".join(out.split()), Path("run/lut.csv").exists()) == (0, True, True)
    code, _, err = cli("codebook", "run", "--format", "phaser")
    assert (code, "Element 2 is dead" in err, list(Path("run").glob("*.pkl"))) == (2, True, [])
