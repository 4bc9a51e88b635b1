from pathlib import Path

import pytest

from labcal.files.sequence import Limits, load_sequence
from labcal.judge.limits import RULES
from tests.kit.builders import dry_run, write_bench, write_sequence
from tests.kit.folders import result_of


@pytest.mark.parametrize(
    ("name", "plan", "judged"), [("quick", "rev", True), ("bench", "paper", False), ("Production", "paper", True)]
)
def test_shipped_sequences_run(cli, name, plan, judged):
    assert dry_run(cli, "run", name)[0] == 0
    assert load_sequence(name).plan == result_of("run")["settings"]["method"]["plan"] == plan
    assert (result_of("run")["sequence_name"], result_of("run")["judged"]) == (name.lower(), judged)


def test_every_limit_has_its_rule():
    assert list(Limits.model_fields) == list(RULES)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# truncated", "is empty"),
        ('plan = "paper"\n[Limits]\n', "[limits] is empty"),
        ("limits.max_gain_spred_db = 6", "did you mean 'max_gain_spread_db'"),
        ("limits.max_dead_elements = true", "takes a number"),
        ("limits.max_gain_spread_db = false", "takes a number"),
        ("codebook.directions = [true]", "takes a number"),
        ("limits.max_verify_error_db = 1", "needs verify = true"),
        ("limits.max_golden_level_db = 1", "needs golden"),
        ("limits.min_peak_eirp_dbm = 1", "needs a [codebook]"),
        ("codebook.beams = 2\nlimits.min_peak_eirp_dbm = 1", "needs meter.path_loss_db"),
        ("codebook.directions = [400]", "Give directions in degrees"),
        ("limits = {min_level_dbm = -10, max_level_dbm = -20}", "every unit would fail"),
        ('plan = "rev"\nlimits.max_stuck_elements = 0', "a plan other than rev"),
        *(
            (f'plan = "optimal"\nbudget = 92\nlimits.{name} = 1', "the least is 93")
            for name in ("max_gain_ripple_db", "max_rms_phase_error_deg", "max_stuck_elements")
        ),
        ("budget = 50", "for the optimal plan only"),
        ('prior = ["earlier"]', "needs the optimal plan"),
        ('plan = "optimal"\nsolver = "closed-form"', "Use solver ml"),
        ("frequencies = [9, 10]", 'Did you mean "9 GHz"?'),
        ('frequencies = ["10 GHz", 10000000000.5]', "10GHz is listed twice"),
    ],
)
def test_a_sequence_that_cannot_judge_is_refused_before_measuring(cli, text, words):
    code, _, err = dry_run(cli, "run", text)
    assert (code, Path("run").exists()) == (2, False)
    assert words in err


@pytest.mark.parametrize(
    "text", ["codebook.beams = 6", "codebook.directions = [0]\nlimits.min_percentile_eirp_dbm = 0"]
)
def test_so_is_a_percentile_at_which_nothing_radiates(cli, text):
    write_bench(meter={"path_loss_db": 40}, geometry={"cosine_power": 1})
    code, _, err = cli("run", "bench.toml", "--out", "run", "--dry-run", *write_sequence(text))
    assert (code, Path("run").exists(), "above 50" in err) == (2, False, True)


def test_choices_in_a_list_may_be_in_any_letter_case(tmp_path):
    (path := tmp_path / "s.toml").write_text('[codebook]\nformats = ["PHASER", " Lut"]', encoding="utf-8")
    assert load_sequence(path).codebook.formats == ("phaser", "lut")
