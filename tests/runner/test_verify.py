import itertools
import json
from pathlib import Path

import numpy as np
import pytest

import labcal
from labcal.core.calibration import Forecast
from labcal.core.events import Watch
from labcal.judge.verification import BEAM_STEP, verified
from labcal.mock_instruments.physics.world import World
from labcal.studies.rough import EFFECTS
from tests.kit.builders import (
    RUN,
    dry_run,
    fault,
    quick_bench,
    served,
    write_sequence,
)
from tests.kit.folders import readings_of, result_of
from tests.kit.gains import with_gain_table


@pytest.fixture
def knocked_before_verifying(monkeypatch):
    """In a dry run without guards, element 2 turns by 30 degrees once the table has been read."""
    measure, count = World.measure, itertools.count(1)

    def knocked(self, scene):
        if next(count) == 94:
            self.truth[2] *= np.exp(0.5j)
        return measure(self, scene)

    monkeypatch.setattr(World, "measure", knocked)


@pytest.mark.parametrize(
    "options",
    [{}, {"isolation_db": 20}, {"coupling_db": -15}, {"compression_dbm": -8}, {"meter_memory": 0.1}, EFFECTS["all"]],
    ids=str,
)
@pytest.mark.slow
def test_verify_predicts_through_the_benchs_terms_and_still_sees_a_changed_unit(cli, options):
    with served("bench.toml", snr_db=40, **options) as bench:
        assert cli(*RUN, "--sequence", "production")[0] == cli("verify", "run")[0] == 0
        bench.world.truth[2] *= np.exp(0.5j)
        assert cli("verify", "run")[0] == 1


def test_a_table_without_its_benchs_terms_would_not_be_confirmed(cli):
    assert dry_run(cli, "run", compression_dbm=-8, snr_db=40)[0] == cli("verify", "run")[0] == 0
    result = result_of("run")
    kept = result["bench_terms"]
    for damage in ({"unit_w": 0}, {"neighbours": [[0, 99]]}, {"terms": {"droop": {"values": [1]}}}):
        Path("run/result.json").write_text(json.dumps(result | {"bench_terms": kept | damage}), encoding="utf-8")
        code, _, err = cli("verify", "run")
        assert (code, "result.json is damaged" in err) == (2, True)
    del result["bench_terms"]
    Path("run/result.json").write_text(json.dumps(result), encoding="utf-8")
    assert cli("verify", "run")[0] == 1


def test_a_table_outlives_a_verification_that_breaks_down(cli):
    with served("bench.toml", quick_bench()) as bench:
        bench.mocks.meter_faults.at = dict.fromkeys([100, 101, 102], "sentinel")
        assert cli(*RUN, *write_sequence("guards = false\nverify = true\nlimits.max_dead_elements = 0"))[0] == 3
        assert cli("codebook", "run", "--directions=0")[0] == 0
        table, bench.world.level_db = Path("run/calibration.csv").read_bytes(), -6
        assert cli("resume", "run", "--no-report")[0] == 3
        bench.world.level_db = 0
        assert cli("resume", "run", "--no-report")[0] == 0
    assert (result_of("run")["readings"], result_of("run")["verification"], result_of("run")["judged"]) == (93, 1, True)
    assert Path("run/calibration.csv").read_bytes() == table


def test_so_does_a_failure(cli):
    with served("bench.toml", quick_bench(**fault("dead"))) as bench:
        bench.mocks.meter_faults.at = dict.fromkeys([100, 101, 102], "sentinel")
        assert cli(*RUN, *write_sequence("guards = false\nverify = true\nlimits.max_dead_elements = 0"))[0] == 1


def test_a_resume_is_not_advised_where_it_cannot_help(cli, monkeypatch):
    monkeypatch.setattr("labcal.sequences.verify._fits", lambda *setting: False)
    code, _, err = dry_run(cli, "run", "verify = true")
    assert (code, "no setting left" in err, "The table is saved" in err, "resume" in err) == (2, True, True, False)


@pytest.mark.parametrize(
    ("limit", "code"), [("", 3), ("limits.max_verify_error_db = 0.1", 1), ("limits.max_verify_error_db = 20", 0)]
)
def test_a_mismatch_is_an_error_unless_a_limit_judges_it(cli, knocked_before_verifying, limit, code):
    assert dry_run(cli, "run", f"guards = false\nverify = true\n{limit}", snr_db=40)[0] == code


def test_noise_does_not_fail_the_limit_on_verification(cli):
    assert dry_run(cli, "run", "verify = true\nlimits.max_verify_error_db = 0.05", snr_db=25)[0] == 3


def test_a_level_that_has_moved_is_the_benchs_fault(cli):
    with served("bench.toml", quick_bench()) as bench:
        cli(*RUN)
        bench.world.level_db = -4
        code, out, _ = cli("verify", "run", "--json")
    assert (code, json.loads(out)["level_change_db"]) == (3, pytest.approx(-4, abs=0.3))


@pytest.mark.parametrize("limit", ["", "limits.max_dead_elements = 0"])
def test_a_level_that_moves_before_the_runs_own_verification_leaves_it_to_be_resumed(cli, limit):
    def knock(event):
        if len(readings_of("run")) == 93:
            bench.world.level_db = -4

    with served("bench.toml", quick_bench()) as bench:
        sequence = write_sequence(f"guards = false\nverify = true\n{limit}")[1]
        with labcal.Station("bench.toml", sequence, watch=Watch(listeners=[knock])) as station:
            record = station.run(None, "run").record
        assert (record.outcome, "The level has moved" in record.message) == ("error", True)
        bench.world.level_db = 0
        assert cli("resume", "run", "--no-report")[0] == 0


def test_a_failure_is_on_disk_before_the_verification_begins(cli, monkeypatch):
    seen = []
    monkeypatch.setattr("labcal.runner.attempt.read_unseen", lambda *_: seen.append(result_of("run")["outcome"]))
    dry_run(cli, "run", "verify = true\nlimits.max_dead_elements = 0", **fault("dead"))
    assert seen == ["fail"]


def test_a_mismatch_that_its_limit_allowed_is_not_held_against_the_run_later(cli, knocked_before_verifying):
    out = dry_run(cli, "run", "guards = false\nverify = true\nlimits.max_verify_error_db = 20", snr_db=40)[1]
    assert ("Verdict: PASS" in out, json.loads(Path("run/verify-1.json").read_bytes())["outcome"]) == (True, "fail")


@pytest.mark.parametrize(("limit_db", "code"), [(0.1, 1), (2, 0)])
def test_what_rev_leaves_out_of_its_table_counts_as_a_mismatch(cli, limit_db, code):
    sequence = f'plan = "rev"\nverify = true\nlimits.max_verify_error_db = {limit_db}'
    assert dry_run(cli, "run", sequence, snr_db=60)[0] == code
    seen_db = json.loads(Path("run/verify-1.json").read_bytes())["rms_error_db"]
    assert result_of("run")["limits"][0]["value"] == pytest.approx(seen_db)


def test_one_beam_of_a_codebook_cannot_pass_for_a_unit_that_has_changed(cli):
    with served("bench.toml", quick_bench()) as bench:
        cli(*RUN)
        assert "no codebook" in cli("verify", "run", "--codebook")[2]
        cli("codebook", "run", "--directions=0")
        code, out, _ = cli("verify", "run", "--codebook")
        assert (code, "beam 0:" in out, "one direction" in out) == (0, True, True)
        bench.world.truth[2] *= np.exp(0.4j)
        code, out, _ = cli("verify", "run", "--codebook", "run/codebook.json", "--json")
    assert (code, len(json.loads(out)["beams"]), len(json.loads(out)["readings"])) == (1, 1, 33)


def test_a_beam_is_never_thinned_to_fit_the_envelope(cli):
    for name, cap, words in (("few", "max_on = 3", "max_on is 3"), ("low", "ceiling_dbm = -8", "ceiling")):
        assert dry_run(cli, name, f"{cap}\ncodebook.directions = [0]")[0] == 0
        code, _, err = cli("verify", name, "--codebook")
        assert (code, words in " ".join(err.split()), Path(name, "verify-1.json").exists()) == (2, True, False)


@pytest.mark.parametrize(
    ("predicted", "read", "state"), [(4, 4.02, "agrees"), (4, 3.5, "differs"), (0.02, 0, "too weak to tell")]
)
def test_each_beam_is_judged_alone(predicted, read, state):
    expected = np.array([2.0] * 24 + [4] * 63 + [predicted])
    readings = [
        labcal.Reading(labcal.Setting({0: 0, 1: 0}), amplitude**2, step="verify" if at < 24 else BEAM_STEP)
        for at, amplitude in enumerate([*expected[:-1], read])
    ]
    check = verified(readings, lambda level: Forecast(level * expected, np.full(88, 0.02**2), level * expected))
    assert (check.beams[-1].state, check.outcome) == (state, "fail" if state == "differs" else "pass")


@pytest.mark.parametrize("wrong", ["curve", "phase", "one element"])
def test_a_wrong_gain_table_fails_although_it_is_right_at_full_gain(cli, monkeypatch, wrong):
    with served("bench.toml", quick_bench({"gain_bits": 5})) as bench:
        cli(*RUN)
        truth = bench.world.truth_by_gain
        with_gain_table(monkeypatch, truth)
        assert cli("codebook", "run", "--directions=0,20", "--sidelobes-db=20")[0] == 0
        code, out, _ = cli("verify", "run", "--codebook", "--json")
        assert (code, [beam["state"] for beam in json.loads(out)["beams"]]) == (0, ["agrees"] * 2)
        assert "G" in json.loads(out)["readings"][-1]["setting"]
        errors = {"curve": 1.15, "phase": np.exp(0.3j * np.c_[[1, -1, 1, -1]]), "one element": np.c_[[1, 1, 0.5, 1]]}
        table = truth.copy()
        table[:, :-1] *= np.asarray(errors[wrong])[..., None]
        with_gain_table(monkeypatch, table)
        assert cli("verify", "run")[0] == 1
