import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labcal
from labcal.bench.instruments import Instruments
from labcal.core.accuracy import accuracy
from labcal.core.envelope import Envelope
from labcal.core.instrument import Size
from labcal.model.log import Log
from labcal.runner.sequencer import Sequencer
from labcal.sequences.methods import METHODS
from labcal.sequences.paper import paper_plan
from labcal.solver.classic.least_squares import jacobian
from tests.kit.builders import (
    calibrated,
    world,
)


@given(
    st.integers(3, 9),
    st.integers(2, 6),
    st.sampled_from([1, -1]),
    st.integers(0, 2**32),
    st.sampled_from(["closed-form", "least-squares", "ml"]),
)
def test_noise_free_recovery(elements, bits, sense, seed, solver):
    cal, truth = calibrated(
        {"solver": solver, "guards": False},
        elements=elements,
        codes=2**bits,
        phase_sense=sense,
        seed=seed,
        snr_db=math.inf,
    )
    assert len({reading.setting for reading in cal.readings}) >= len(cal.readings) - 1
    assert len(cal.readings) == 3 * elements * 2**bits - 3
    assert accuracy(cal.response, truth).phase_max_deg < 1e-6
    assert accuracy(cal.response, truth).gain_max_db < 1e-7


@pytest.mark.parametrize(
    ("snr_db", "expected"),
    [
        (20, {"closed-form": (8.6, 26), "least-squares": (5.4, 18)}),
        (30, {"closed-form": (2.65, 8.1), "least-squares": (1.69, 5.6)}),
    ],
)
@pytest.mark.slow
def test_reference_errors_over_400_arrays(snr_db, expected):
    runs = []
    for seed in range(400):
        bench = world(seed=seed, snr_db=snr_db)
        sequencer = Sequencer(Instruments.plain(bench, bench), Envelope())
        sequencer.walk(paper_plan(4, 8))
        runs.append((Log.of(sequencer.readings, Size(4, 8)), bench.truth.ravel()))
    for name, (avg_deg, max_deg) in expected.items():
        solver = METHODS["paper"].classic_solvers[name]
        errors = [accuracy(solver(log) * log.unit_w**0.5, truth) for log, truth in runs]
        assert np.mean([error.phase_avg_deg for error in errors]) == pytest.approx(avg_deg, rel=0.1), name
        assert np.mean([error.phase_max_deg for error in errors]) == pytest.approx(max_deg, rel=0.1), name


def test_picks_are_the_codes_nearest_quadrature():
    cal, truth = calibrated({"guards": False}, seed=3, snr_db=math.inf)

    def nearest(element, reference):
        return (element, np.abs(np.cos(np.angle(truth[element] / truth[reference]))).argmin())

    r1 = nearest(1, (0, 0))
    assert cal.picks == {"origin": (0, 0), "R1": r1, "R2": nearest(2, r1), "R3": nearest(2, (0, 0))}


def test_jacobian_equals_finite_differences():
    cal, _ = calibrated()
    log = Log.of(cal.readings, Size(4, 8))
    x, step = np.random.default_rng(1).normal(size=(2, 64)).view(complex)
    change = np.abs(log.on @ (x + 1e-6 * step)) ** 2 - np.abs(log.on @ (x - 1e-6 * step)) ** 2
    assert jacobian(log, x) @ step.view(float) == pytest.approx(change / 2e-6, abs=1e-6)


def test_the_array_is_left_off_when_the_meter_fails():
    bench, applied = world(), []
    bench.apply = applied.append
    bench.read_watts = lambda: 1 / (5 - len(applied))
    with pytest.raises(ZeroDivisionError):
        labcal.calibrate(bench, bench)
    assert applied[-2]
    assert applied[-1] == {}
