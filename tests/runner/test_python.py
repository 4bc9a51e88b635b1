"""labcal.calibrate, labcal.solve and labcal.load, as a script or a notebook uses them."""

import itertools
import pickle
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest

import labcal
from tests.kit.builders import calibrated, dry_run, world
from tests.kit.folders import table_of
from tests.kit.saved import dbm, paper_log


def meter(bench, change):
    """`change` is given each reading's watts and number."""
    count = itertools.count(1)
    return SimpleNamespace(read_watts=lambda: change(bench.read_watts(), next(count)))


@dataclass(frozen=True)
class FrozenError(Exception):
    code: int


@pytest.mark.parametrize("error", [TimeoutError("VISA"), KeyboardInterrupt(), SystemExit(), FrozenError(3)])
def test_no_exception_loses_the_readings(error):
    def fail_at_100(watts, count):
        if count == 100:
            raise error
        return watts

    bench = world()
    with pytest.raises(type(error)) as caught:
        labcal.calibrate(bench, meter(bench, fail_at_100))
    turned = labcal.solve(caught.value.readings).response / bench.truth
    assert (len(caught.value.readings), np.angle(turned / turned.mean(), deg=True).std() < 3) == (99, True)


def test_a_refusal_of_the_solver_or_a_listener_that_fails_keeps_them_too():
    bench = world(snr_db=-30)
    with pytest.raises(labcal.UndeterminedError) as caught:
        labcal.calibrate(bench, bench, guards=False)
    assert len(pickle.loads(pickle.dumps(caught.value)).readings) == 93
    with pytest.raises(ZeroDivisionError) as caught:
        labcal.calibrate(bench, bench, on_event=lambda event: 1 / 0)
    assert len(caught.value.readings) == 1


@pytest.mark.parametrize("plan", ["paper", "optimal", "rev"])
def test_a_meter_that_returns_dbm_is_named_at_once(plan):
    bench = world()
    with pytest.raises(labcal.InputError, match="look like dBm") as caught:
        labcal.calibrate(bench, meter(bench, lambda watts, _: dbm(watts)), plan)
    assert len(caught.value.readings) <= 4


@pytest.mark.parametrize("plan", ["paper", "rev"])
def test_positive_dbm_gives_no_table_but_any_linear_unit_does(plan):
    bench = world(level_dbm=40)
    with pytest.raises(labcal.InputError, match="look like dBm"):
        labcal.calibrate(bench, meter(bench, lambda watts, _: dbm(watts)), plan, guards=False)
    bench = world(level_dbm=50, detector_noise_dbm=35)
    assert labcal.calibrate(bench, bench, plan).level_dbm == pytest.approx(50, abs=0.7)


@pytest.mark.parametrize("answer", [None, [1.0, 2.0], "-20 dBm", 1 + 2j])
def test_a_reading_that_is_no_number_is_named(answer):
    with pytest.raises(labcal.InputError, match=f"read_watts.. returned .* of type {type(answer).__name__}"):
        labcal.calibrate(world(), SimpleNamespace(read_watts=lambda: answer))


def array(**keys):
    return SimpleNamespace(**{"elements": 4, "codes": 8, "apply": pytest.fail} | keys)


METER = SimpleNamespace(read_watts=pytest.fail)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: labcal.calibrate(array(), METER, settle_s="1 ms"), "settle_s is '1 ms', of type str"),
        (lambda: labcal.calibrate(array(), METER, "optimal", prior=["runs/a"]), "prior .* labcal.load"),
        (lambda: labcal.calibrate(array(), METER, "optimal", prior=calibrated()[0]), "a list of Calibration"),
        (lambda: labcal.calibrate(array(), METER, on_event=[]), "on_event"),
        (lambda: labcal.calibrate(array(), METER, plan=3), "plan"),
        (lambda: labcal.calibrate(array(codes=8.0), METER), "codes is 8.0, of type float"),
        (lambda: labcal.calibrate(array(elements="4"), METER), "elements is '4', of type str"),
        (lambda: labcal.calibrate(array(), SimpleNamespace(read_watts=1.0)), "read_watts is 1.0"),
        (lambda: labcal.calibrate(METER, array()), "the array first"),
        (lambda: labcal.calibrate(array(), type(world())), "is the class World"),
        (lambda: labcal.solve("log.csv"), "labcal solve takes files"),
        (lambda: labcal.solve([1e-5]), r"readings\[0\] is 1e-05"),
        (lambda: labcal.solve([({0: 0}, 1e-5), ([0, 1], 1e-5)]), r"readings\[1\]: its setting"),
        (lambda: labcal.solve([({0: -1}, 1e-5)]), "leave out those that are off"),
        (lambda: labcal.solve([({0: 0}, float("nan"))]), "finite number of watts"),
        (lambda: labcal.solve(paper_log(), codes=8.0), "codes is 8.0"),
        (lambda: labcal.solve(paper_log(), elements=3), "Ant3Ph0 is outside"),
        (lambda: labcal.solve([(setting, dbm(watts)) for setting, watts in paper_log()]), "look like dBm"),
        (lambda: labcal.solve([({n: k + 1 for n, k in s.items()}, w) for s, w in paper_log()]), "must count from 0"),
        (lambda: labcal.load(3), "folder is 3"),
        (lambda: labcal.Station(None), "bench is None"),
        (lambda: labcal.design_codebook(calibrated()[0], [0]), "as cal.response is"),
        (lambda: labcal.design_codebook(np.ones((4, 8)), [0], "14 mm"), "spacing_wavelengths"),
        (lambda: labcal.run_study("accuracy", arrays="2"), "arrays is '2'"),
    ],
)
def test_an_argument_of_the_wrong_type_is_named_before_anything_is_switched(call, words):
    with pytest.raises(labcal.InputError, match=words):
        call()


def test_solve_takes_readings_or_pairs_and_gives_what_calibrate_did():
    cal, _ = calibrated()
    assert np.array_equal(labcal.solve(cal.readings).response, cal.response)
    plain = calibrated({"guards": False})[0].response
    for form in (str, dict):
        pairs = ((form(setting), watts) for setting, watts in paper_log())
        assert labcal.solve(pairs, phase_sense=-1).response == pytest.approx(plain.conj(), rel=0.01)


def test_load_gives_a_runs_table_with_what_is_known_of_it(cli):
    dry_run(cli, "run", "guards = false")
    cal = labcal.load("run")
    assert cal.response / 10 ** (cal.mean_gain_db / 20) == pytest.approx(table_of("run"))
    assert (len(cal.readings), cal.frequency_hz, cal.simulated, cal.picks["origin"]) == (93, 28e9, True, (0, 0))
    bench = world()
    assert len(labcal.calibrate(bench, bench, "optimal", budget=30, prior=[cal]).readings) <= 30
