import json
from pathlib import Path

import pytest

import labcal
from labcal.bench.file import load_bench
from labcal.bench.mock_array import mock_world
from labcal.studies.rough import METRICS, error_figures
from tests.kit.builders import PROFILES, RUN, dry_run, fault, stopped, write_bench, write_sequence
from tests.kit.folders import journal, kinds_of, limits_of, result_of

ARRAY = {"gain_bits": 4}
QUICK = 'gains = true\nplan = "optimal"\nbudget = 160\n'
LIMITS = """gains = true
verify = true
[limits]
max_stuck_elements = 0
min_gain_range_db = 25
max_corrected_gain_error_db = 1
max_corrected_phase_error_deg = 18
"""


def assert_right(folder, rms_deg):
    figures = error_figures(labcal.load(folder), mock_world(load_bench(Path("bench.toml"))).in_use_by_gain)
    assert figures[METRICS.index("phase_rms_deg")] < rms_deg and figures[METRICS.index("phase_held")] > 0.75


def test_a_run_with_gain_codes_from_the_bench_to_a_loaded_table(cli):
    code, out, _ = dry_run(cli, "run", None, "--gains", array=ARRAY, snr_db=45, **fault("weak", loss_db=4))
    result, cal = result_of("run"), labcal.load("run")
    assert (code, result["format_version"], result["gain_codes"], cal.response_by_gain.shape) == (0, 2, 16, (4, 16, 8))
    assert "4 elements x 16 gain codes x 8 codes" in out and "with a look-up table over 10 dB" in out
    assert result["correction"]["gain_before_db"] > 1.5 > 0.9 > result["correction"]["gain_after_db"]
    assert_right("run", 0.5)
    assert cli("solve", "run", "--out", "again", "--no-report")[0] == 0
    assert labcal.load("again").response_by_gain == pytest.approx(cal.response_by_gain)
    assert "Over the top 20 dB of gain they differ by 0.000 dB" in cli("compare", "run", "again")[1]
    assert cli("codebook", "run", "--directions=0,20", "--level")[0] == cli("verify", "run", "--codebook")[0] == 0
    gain_codes = json.loads(Path("run/codebook.json").read_bytes())["gain_codes"]
    assert all(beam[2] > max(beam[:2] + beam[3:]) for beam in gain_codes)


def test_a_run_without_them_says_nothing_of_them(cli):
    assert "of phase alone" in dry_run(cli, "run", "production")[1]
    stored = "".join(Path("run", name).read_text(encoding="utf-8") for name in ("run.json", "result.json"))
    assert result_of("run")["format_version"] == 1
    assert not any(key in stored for key in ('"gains"', "gain_codes", "gain_wiring", "correction"))
    assert not Path("run/gains.csv").exists()


@pytest.mark.parametrize(("plan", "after"), [(QUICK, 30), (QUICK, 80), ("gains = true", 115), ("gains = true", 190)])
def test_a_resume_repeats_no_reading_of_the_survey(cli, plan, after):
    write_bench(ARRAY, simulation={"snr_db": 45})
    stopped(after, write_sequence(plan)[1], dry_run=True)
    saved = journal()
    assert cli("resume", "run", "--no-report")[0] == 0
    assert journal().startswith(saved) and journal().count(b"gains: survey") == 27
    assert (kinds_of("run"), result_of("run")["readings"]) == ([], 160 if plan == QUICK else 261)
    assert_right("run", 1)


def test_another_choice_of_gain_codes_does_not_go_with_the_run(cli):
    write_bench(ARRAY)
    stopped(40, write_sequence(QUICK)[1], dry_run=True)
    write_bench({"gain_bits": 5})
    code, _, err = cli("resume", "run", "--bench", "bench.toml")
    assert (code, "it has 16 gain codes, and the bench 32" in err) == (2, True)


def test_a_run_that_never_left_full_gain_gives_no_table(cli):
    write_bench(ARRAY)
    stopped(100, write_sequence("gains = true")[1], dry_run=True)
    code, _, err = cli("solve", "run", "--out", "again")
    assert (code, "No reading is below full gain" in err) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulation", "failed"),
    [
        ({}, set()),
        ({"gain_range_db": 3}, {"min_gain_range_db", "max_corrected_gain_error_db"}),
        (fault("stuck_gain_bit", bit=0, level=1), {"max_stuck_elements"}),
        (fault("stuck_gain", code=15), {"max_stuck_elements", "min_gain_range_db", "max_corrected_gain_error_db"}),
        (fault("stuck_bit", bit=2), {"max_stuck_elements", "max_corrected_phase_error_deg"}),
    ],
)
def test_limits_cover_the_gain_codes(cli, simulation, failed):
    code = dry_run(cli, "run", LIMITS, array=ARRAY, snr_db=50, **simulation)[0]
    found = {name for name, each in limits_of("run").items() if not each["passed"]}
    assert (code, found) == (1 if failed else 0, failed)


@pytest.mark.slow
def test_a_golden_unit_is_compared_over_the_gain_codes(cli):
    golden = 'golden = "{}"\ngains = true\nlimits.max_golden_phase_deg = 1.5'
    assert dry_run(cli, "plain", array=ARRAY)[0] == dry_run(cli, "gold", "gains = true", array=ARRAY, snr_db=45)[0] == 0
    assert "has no gain codes" in dry_run(cli, "refused", golden.format("plain"), array=ARRAY)[2]
    assert dry_run(cli, "same", golden.format("gold"), array=ARRAY, snr_db=45)[0] == 0
    assert dry_run(cli, "other", golden.format("gold"), array=ARRAY, snr_db=45, gain_phase_deg=60)[0] == 1


@pytest.mark.parametrize(
    ("array", "sequence", "words"),
    [
        ({"profile": str(PROFILES / "word_with_enable.toml")}, "gains = true", "has no gain control"),
        (ARRAY, "limits.min_gain_range_db = 20", "needs gains = true"),
        (ARRAY, 'plan = "rev"\nlimits.max_corrected_phase_error_deg = 20', "Use a plan other than rev"),
        (ARRAY, 'codebook.formats = ["lut"]\nlimits.min_peak_eirp_dbm = 0', "needs a [codebook] with beams"),
        (ARRAY, 'gains = true\ncodebook = { formats = ["lut"], level = true }', "is for beams"),
    ],
)
def test_a_sequence_that_cannot_work_measures_nothing(cli, array, sequence, words):
    write_bench(array, {"path_loss_db": 30})
    code, _, err = cli(*RUN, "--dry-run", *write_sequence(sequence))
    assert (code, words in err, Path("run").exists()) == (2, True, False)


def test_a_table_of_readings_with_gain_codes_is_not_read_as_if_at_full_gain(cli):
    Path("log.csv").write_text("setting,power_dbm\nAnt0Ph0,-20\nAnt0Ph0G3+Ant1Ph1,-21\n", encoding="utf-8")
    code, _, err = cli("solve", "log.csv", "--out", "run")
    assert (code, "its settings have gain codes" in err) == (2, True)
