import math

import numpy as np
import pytest

from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.world import World

IDEAL = {"snr_db": math.inf, "gain_error_db": 0, "phase_error_deg": 0, "offset_deg": 0, "level_dbm": 30}
"""Every element gives 1 W at code 0, in phase."""


def ideal(positions=None, **keys):
    return World(Simulation(**IDEAL, **keys), positions)


def read(bench, *elements):
    bench.apply(dict.fromkeys(elements, 0))
    return bench.read_watts()


def test_droop():
    bench = ideal(droop_db=0.1)
    assert [read(bench, 0), read(bench, 0, 1, 2)] == pytest.approx([1, 9 * 10**-0.02])
    assert abs(bench.in_use) == pytest.approx(10**-0.015)


def test_each_pair_of_neighbours_has_its_own_coupling():
    line, grid = ideal(pair_coupling_db=-20), ideal(np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]]), pair_coupling_db=-20)
    assert read(line, 0, 2) == read(grid, 1, 2) == pytest.approx(4)
    assert len({read(line, 0, 1), read(line, 1, 2), 4}) == len({read(grid, 0, 1), read(grid, 0, 2), 4}) == 3
    assert abs(line.in_use[0, 0] - 1) == pytest.approx(0.1)
    assert read(line, 0, 1, 2, 3) == pytest.approx(abs(line.in_use[:, 0].sum()) ** 2)


def test_the_meters_slope_and_memory():
    assert read(ideal(meter_slope=0.03), 0, 1) == pytest.approx(4**1.03)
    bench = ideal(meter_memory=0.1)
    assert [read(bench, 0), read(bench), read(bench)] == pytest.approx([0.9, 0.09, 0.009])


def test_an_element_turns_as_it_warms_up():
    bench = ideal(heating_deg=40, heating_readings=2)
    for _ in range(50):
        read(bench, 0)
    warm_rad = np.angle(bench.in_use[:2, 0])
    assert np.degrees(warm_rad) == pytest.approx([40, 40], abs=10)
    assert read(bench, 0, 1) == pytest.approx(2 + 2 * math.cos(warm_rad[0] - warm_rad[1] * (1 - math.exp(-0.5))))


def test_elements_wander_by_the_stated_rms():
    bench = ideal(elements=400, wander_deg=3, wander_readings=50)
    for _ in range(50):
        read(bench)
    assert np.angle(bench.in_use[:, 0], deg=True).std() == pytest.approx(3, rel=0.15)
