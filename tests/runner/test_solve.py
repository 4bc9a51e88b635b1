import shutil
from pathlib import Path

import pytest

from tests.kit.builders import dry_run, fault, stopped, verified_on_another_unit, write_bench
from tests.kit.folders import junit_counts, limits_of, result_of, table_of, yield_row

COUPLED = {"pair_coupling_db": -25, "snr_db": 45}


def solve(cli, *flags):
    return cli("solve", "run", "--out", "again", "--no-report", *flags)


def test_a_run_folder_solves_to_the_same_table_or_its_mirror(cli):
    cli("demo", "--out", "run", "--no-report")
    assert solve(cli)[0] == cli("solve", "run", "--out", "flip", "--phase-sense=-1", "--no-report")[0] == 0
    assert table_of("again") == pytest.approx(table_of("run"))
    assert table_of("flip") == pytest.approx(table_of("run").conj(), abs=1e-3)
    assert result_of("again")["simulated"]


def test_a_unit_that_failed_fails_again(cli):
    dry_run(cli, "run", "production", "--dut", "SN9", **fault("dead"))
    code, out, _ = solve(cli)
    assert (code, "Verdict: FAIL" in out, result_of("again")["dut"], junit_counts("again")["failures"]) == (
        1,
        True,
        "SN9",
        2,
    )
    assert (result_of("again")["sequence_name"], yield_row(cli, ".")["runs"]) == ("production", "1")


def test_every_kind_of_limit_is_applied_again_from_the_folder_alone(cli):
    dry_run(cli, "gold", meter={"path_loss_db": 40})
    limits = "max_golden_phase_deg = 9\nmax_verify_error_db = 1\nmin_peak_eirp_dbm = 20\nmax_gain_ripple_db = 5"
    text = 'plan = "optimal"\nprior = ["gold"]\ngolden = "gold"\nverify = true\n'
    text += f"codebook.directions = [0]\n[limits]\n{limits}"
    assert dry_run(cli, "run", text, meter={"path_loss_db": 40})[0] == 0
    shutil.rmtree("gold")
    assert solve(cli)[0] == 0
    assert (limits_of("again"), len(limits_of("run"))) == (limits_of("run"), 4)


@pytest.mark.parametrize(
    ("sequence", "plan"),
    [('plan = "optimal"\nbudget = 150\ntarget_phase_deg = 0.1', "paper"), ('solver = "closed-form"', "optimal")],
)
def test_another_plans_solver_drops_what_it_has_no_use_for(cli, sequence, plan):
    dry_run(cli, "run", sequence)
    assert (solve(cli, "--plan", plan)[0], result_of("again")["settings"]["method"]["plan"]) == (0, plan)
    assert table_of("again") == pytest.approx(table_of("run"), abs=1e-9 if plan == "paper" else 0.2)


def test_a_unit_with_several_frequencies_is_solved_and_judged_whole(cli):
    text = "frequencies = [9e9, 11e9]\nguards = false\nlimits.max_dead_elements = 0"
    dry_run(cli, "run", text, **fault("dead"))
    assert (solve(cli)[0], result_of("again")["parts"]) == (1, ["9GHz", "11GHz"])
    assert table_of("again/11GHz") == pytest.approx(table_of("run/11GHz"))
    assert result_of("again")["limits"] == result_of("run")["limits"]
    stopped(5, "s.toml", "short", dry_run=True)
    assert "no readings at 11GHz" in cli("solve", "short", "--out", "none")[2]
    assert not Path("none").exists()


def test_a_verification_that_failed_later_stays_with_the_table(cli):
    dry_run(cli, "run", "limits.max_dead_elements = 0")
    assert verified_on_another_unit(cli, "run") == 1
    code, _, err = solve(cli)
    assert (code, "they do not agree" in err, result_of("again")["judged"]) == (3, True, False)


def test_a_run_that_never_reached_its_verification_is_no_pass(cli):
    dry_run(cli, "run", "verify = true\nlimits.max_dead_elements = 0")
    Path("run/verify-1.json").unlink()
    assert (solve(cli)[0], result_of("again")["judged"]) == (3, False)


def test_a_prior_is_not_applied_to_the_mirror_image(cli):
    design = {"shared": 0.97, "design_seed": 1, "phase_error_deg": 30}
    for n in range(3):
        dry_run(cli, n, seed=10 + n, snr_db=45, **design)
    dry_run(cli, "run", None, "--plan", "optimal", "--budget", 24, "--prior", 0, 1, 2, **design)
    assert result_of("run")["against_truth"]["phase_rms_deg"] < 5
    assert solve(cli, "--phase-sense=-1")[0] == 0
    Path("run/prior.json").unlink()
    assert cli("solve", "run", "--out", "plain", "--no-report", "--phase-sense=-1")[0] == 0
    assert table_of("again") == pytest.approx(table_of("plain"))


def test_a_golden_table_is_mirrored_with_the_units(cli):
    dry_run(cli, "gold")
    assert dry_run(cli, "run", 'golden = "gold"\nlimits.max_golden_phase_deg = 9')[0] == 0
    assert solve(cli, "--phase-sense=-1")[0] == 0


@pytest.mark.slow
def test_a_rough_planar_run_is_solved_again_with_its_own_neighbours(cli):
    write_bench({"chips": [{"address": 0}, {"address": 1}]}, geometry={"columns": 4}, simulation=COUPLED)
    cli("run", "bench.toml", "--out", "run", "--dry-run", "--no-report")
    result = result_of("run")
    assert ([each["kind"] for each in result["findings"]], [0, 4] in result["bench_terms"]["neighbours"]) == (
        ["coupling"],
        True,
    )
    assert result["against_truth"]["phase_rms_deg"] < 0.4
    assert (solve(cli)[0], table_of("again")) == (0, pytest.approx(table_of("run"), abs=1e-9))
