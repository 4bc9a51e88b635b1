from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labcal.beams.geometry import Geometry
from labcal.core.instrument import Size
from labcal.core.numeric import line_of
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.model.bench import BenchTerms
from labcal.model.forward import Prediction
from labcal.model.log import Log
from labcal.model.term import Stage
from labcal.model.terms import terms_for

LIVE = np.array([True, True, False, True])


def rough_model(rows, rng):
    settings = (Setting((n, code) for n, code in enumerate(row) if code >= 0) for row in rows)
    readings = [Reading(each, rng.uniform(0, 5), step="a", session=at // 20) for at, each in enumerate(settings)]
    log = Log.of(readings, Size(4, 4), 1.0)
    bench = BenchTerms.absent(terms_for(log, line_of(4), LIVE)).wary()
    return log, rng.normal(size=32).view(complex), bench.with_scaled(rng.normal(size=len(bench.values)))


@given(st.integers(0, 2**32))
def test_every_slope_equals_finite_differences(seed):
    rng = np.random.default_rng(seed)
    log, states, bench = rough_model(rng.integers(-1, 4, (40, 4)), rng)
    assert len(bench.terms) == 9
    prediction, weight = Prediction(log, states, bench), rng.uniform(size=40)
    for term, at in bench.places.items():
        change = np.zeros(len(bench.values))
        change[at] = 1e-6 * rng.normal(size=term.count)
        up, down = (Prediction(log, states, bench.with_scaled(bench.scaled + s * change)).power for s in (1, -1))
        assert prediction.by_terms(weight) @ change == pytest.approx(weight * (up - down) / 2, abs=1e-11), term.kind
    change = 1e-6 * rng.normal(size=32).view(complex)
    up, down = (Prediction(log, states + sign * change, bench).power for sign in (1, -1))
    slopes = log.summed(prediction.by_states(weight).conj() * change[log.on.indices]).real
    assert slopes == pytest.approx(weight * (up - down) / 2, abs=1e-11)


@given(st.integers(0, 2**32))
def test_the_terms_vanish_in_use(seed):
    rng = np.random.default_rng(seed)
    rows = np.where(LIVE, rng.integers(4, size=(1000, 4)), -1)
    log, states, bench = rough_model(rows, rng)
    ahead = np.concatenate([np.full(term.count, term.stage < Stage.METER) for term in bench.terms])
    bench = bench.with_widths(bench.widths * ahead).with_term("leakage", np.zeros(2))
    bench = replace(bench, values=bench.values.clip(max=1))  # a time constant within the run
    last = Prediction(log, states, bench).power[-1]
    assert last == pytest.approx(abs(log.on @ states)[-1] ** 2)


def test_neighbours_follow_the_geometry():
    assert Geometry.line(3).neighbours().tolist() == line_of(3).tolist() == [[0, 1], [1, 2]]
    square = Geometry(np.array([[0, 0, 0], [0.5, 0.6, 0], [0.5, 0, 0], [0, 0.6, 0]]))
    assert square.neighbours().tolist() == [[0, 2], [0, 3], [1, 2], [1, 3]]
    assert Geometry(np.zeros((20, 3))).neighbours().shape[1] == 2
