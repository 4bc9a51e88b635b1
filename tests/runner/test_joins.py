"""A golden run, a prior, and a bench that is given to `codebook` or `verify`."""

import json
from pathlib import Path

import pytest

from tests.kit.builders import (
    RUN,
    dry_run,
    fault,
    quick_bench,
    served,
    stopped,
    verified_on_another_unit,
    write_bench,
    write_sequence,
)
from tests.kit.folders import result_of

ROLES = ['golden = "earlier"\nlimits.max_golden_phase_deg = 9', 'plan = "optimal"\nbudget = 40\nprior = ["earlier"]']
SWAPPED = {"map": [{"chip": 0, "channel": n} for n in (1, 0, 2, 3)]}


@pytest.mark.parametrize(
    ("sequence", "keys", "words"),
    [
        ("production", fault("stuck_bit"), "its outcome was fail"),
        ("production", {"snr_db": 12}, "its outcome was error"),
        (None, {"snr_db": 12}, "its findings include noise"),
        (None, fault("stuck_bit"), "its findings include stuck"),
        (None, {"array": {"phase_bits": 2}}, "4 elements x 4 codes"),
        (None, {"array": {"phase_sense": -1}}, "other phase sense"),
        (None, {"array": {"direction": "rx"}}, "other direction"),
        (None, {"array": SWAPPED}, "another element map"),
        ("frequencies = [27e9]", {}, "it is at 27 GHz"),
    ],
)
def test_a_run_that_cannot_stand_for_good_units_is_refused(cli, sequence, keys, words):
    dry_run(cli, "earlier", sequence, **keys)
    for role in ROLES:
        code, _, err = dry_run(cli, "run", role)
        assert (code, Path("run").exists(), words in err) == (2, False, True), err


def test_a_golden_unit_may_have_a_fault_that_its_limits_allow(cli):
    dry_run(cli, "earlier", "limits.max_dead_elements = 1", **fault("dead"))
    assert dry_run(cli, "run", ROLES[0])[0] == 0


def test_a_weak_element_that_no_limit_allowed_bars_a_golden_run_but_not_a_prior(cli):
    dry_run(cli, "earlier", **fault("weak", loss_db=9))
    assert "weak element" in dry_run(cli, "run", ROLES[0])[2]
    assert dry_run(cli, "run", ROLES[1])[0] == 0


def test_a_golden_run_whose_verification_has_since_failed_is_refused(cli):
    dry_run(cli, "earlier")
    assert verified_on_another_unit(cli, "earlier") == 1
    assert "verification failed" in dry_run(cli, "run", ROLES[0])[2]


@pytest.mark.parametrize("role", ROLES)
def test_a_simulated_run_is_not_joined_to_a_real_one(cli, monkeypatch, role):
    dry_run(cli, "earlier")
    monkeypatch.setattr("labcal.bench.instruments.Instruments.simulated", False)
    with served("bench.toml", quick_bench(frequency=28e9)) as bench:
        code, _, err = cli(*RUN, *write_sequence(role))
        assert (code, "is simulated" in err, "resume" in err) == (2, True, False)
        assert (cli("resume", "run", "--no-report")[0], bench.mocks.meter.measurements) == (2, 0)


def test_a_run_goes_on_at_every_frequency_when_its_golden_run_and_prior_are_gone(cli):
    dry_run(cli, "earlier", "frequencies = [9e9, 11e9]")
    stopped(
        20,
        write_sequence("frequencies = [9e9, 11e9]\n" + "\n".join(ROLES[::-1]).replace("phase_deg = 9", "level_db = 9"))[
            1
        ],
        dry_run=True,
    )
    Path("earlier").rename("gone")
    assert cli("resume", "run", "--no-report")[0] == 0
    assert result_of("run/11GHz")["golden"]["id"] == result_of("gone/11GHz")["id"]
    assert json.loads(Path("run/11GHz/prior.json").read_bytes())["units"] == 1


@pytest.mark.parametrize(
    ("array", "more", "words"),
    [
        ({"phase_bits": 7}, {}, "and the bench 4 x 128"),
        ({}, {"frequency": 10e9}, "it is at 28 GHz, and the bench at 10 GHz"),
        (SWAPPED, {}, "another element map"),
        ({"direction": "rx"}, {}, "other direction"),
    ],
)
def test_a_bench_that_is_given_must_be_the_tables(cli, array, more, words):
    dry_run(cli, "run")
    write_bench(array, **more)
    for command in (("codebook", "run", "--directions=0"), ("verify", "run")):
        code, _, err = cli(*command, "--bench", "bench.toml")
        assert (code, words in err) == (2, True)
    assert not list(Path("run").glob("codebook*"))


def test_but_it_may_give_the_geometry(cli):
    dry_run(cli, "run")
    write_bench(geometry={"spacing_wavelengths": 0.7})
    own, given = (cli("codebook", "run", "--directions=30", *flags) for flags in ((), ("--bench", "bench.toml")))
    assert (own[0], given[0], own[1].splitlines()[1] == given[1].splitlines()[1]) == (0, 0, False)


@pytest.mark.parametrize(
    ("earlier", "limit", "words"),
    [('plan = "rev"', "gain_db", "inferred states"), (None, "level_db", "meter.path_loss_db")],
)
def test_a_golden_run_must_have_what_its_limits_compare(cli, earlier, limit, words):
    dry_run(cli, "earlier", earlier)
    code, _, err = dry_run(cli, "run", f'golden = "earlier"\nlimits.max_golden_{limit} = 3', meter={"path_loss_db": 40})
    assert (code, words in err) == (2, True)


def test_a_unit_that_failed_at_another_frequency_is_no_golden_one(cli):
    dry_run(cli, "earlier", "frequencies = [27e9, 28e9]")
    Path("earlier/result.json").write_text(json.dumps(result_of("earlier") | {"outcome": "fail"}), encoding="utf-8")
    assert "its outcome was fail" in dry_run(cli, "run", ROLES[0])[2]


def test_another_path_loss_would_mislabel_the_levels(cli):
    dry_run(cli, "run")
    write_bench(meter={"path_loss_db": 40})
    assert "Give it the same" in cli("codebook", "run", "--directions=0", "--bench", "bench.toml")[2]
