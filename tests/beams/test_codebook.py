import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labcal
from labcal.beams.coverage import PAPER_DIRECTIONS_DEG, choose_beams, coverage_db, patterns, uncalibrated
from labcal.beams.geometry import unit_vectors
from labcal.bench.geometry import GeometryConfig
from tests.kit.builders import (
    world,
)


@given(st.integers(1, 4), st.integers(1, 6), st.floats(-90, 90), st.integers(0, 2**32), st.booleans())
def test_codewords_equal_brute_force(elements, codes, azimuth, seed, coarse):
    response = np.random.default_rng(seed).normal(size=(elements, 2 * codes))
    response = (response.round() if coarse else response).view(complex)
    steered = response * np.exp(1j * np.pi * np.arange(elements) * np.sin(np.radians(azimuth)))[:, None]
    chosen = labcal.design_codebook(response, [azimuth]).codes[0]
    best = max(abs(sum(parts)) for parts in itertools.product(*steered))
    assert abs(steered[np.arange(elements), chosen].sum()) == pytest.approx(best)


def test_a_near_off_axis_probe_is_removed_from_a_planar_array():
    config = GeometryConfig(spacing="5 mm", columns=4, probe_distance="10 cm", probe_azimuth_deg=20)
    geometry, far = config.resolve(16, 29.9792458e9, []), world(elements=16, codes=64).truth
    probe = 10 * np.array([math.sin(math.radians(20)), 0, math.cos(math.radians(20))]) + geometry.positions.mean(axis=0)
    seen = far * np.exp(-2j * np.pi * np.linalg.norm(probe - geometry.positions, axis=1))[:, None]
    book = labcal.design_codebook(seen, [(30, -15)], geometry=geometry, live=np.arange(16) != 5)
    row, column = np.divmod(np.arange(16), 4)
    path = column * math.sin(math.radians(30)) * math.cos(math.radians(15)) - row * math.sin(math.radians(15))
    parts = np.delete(far[np.arange(16), book.codes[0]] * np.exp(1j * np.pi * path), 5)
    assert book.codes[0, 5] == -1
    assert abs(parts.sum()) > 0.97 * abs(parts).sum()


@pytest.mark.parametrize("seed", range(4))
def test_chosen_beams_cover_as_well_as_the_papers(seed):
    truth, line = world(seed=seed).truth, labcal.Geometry.line(4)
    books = choose_beams(truth, 6, line, np.ones(4, bool)), labcal.design_codebook(truth, PAPER_DIRECTIONS_DEG)
    chosen, papers = (np.median(coverage_db(truth, book.codes, line)) for book in books)
    assert chosen >= papers - 1e-3


def test_a_beam_peaks_where_the_convention_says():
    """The field towards θ is Σ x_i · exp(+j·2π·d·i·sinθ), so phases that fall along x point towards +x."""
    line, response = labcal.Geometry.line(8), np.tile(np.exp(2j * np.pi * np.arange(4) / 4), (8, 1))
    codes, azimuths = np.array([-np.arange(8) % 4]), np.arange(-90.0, 91)
    level_db = patterns(response, codes, line, unit_vectors(np.column_stack([azimuths, 0 * azimuths])))[0]
    assert (azimuths[level_db.argmax()], level_db.max()) == (30, pytest.approx(20 * math.log10(8)))
    assert labcal.design_codebook(response, [30]).power == pytest.approx([64])


def test_an_elements_power_goes_as_the_cosine_to_its_power():
    geometry = labcal.Geometry(np.zeros((1, 3)), cosine_power=2)
    assert labcal.design_codebook([[1.0]], [0, 60, 120], geometry=geometry).power == pytest.approx([1, 0.25, 0])


def test_the_uncalibrated_codewords_follow_the_phase_sense():
    for sense in (1, -1):
        codes = uncalibrated(4, sense, np.array([[30.0, 0]]), labcal.Geometry.line(4))[0]
        assert set(np.diff(codes) % 4) == {-sense % 4}


def test_a_percentile_in_the_dark_half_of_the_sphere_is_refused():
    geometry = labcal.Geometry(labcal.Geometry.line(4).positions, cosine_power=1)
    with pytest.raises(labcal.InputError, match="above 50"):
        choose_beams(world().truth, 6, geometry, np.ones(4, bool))
    assert len(choose_beams(world().truth, 6, geometry, np.ones(4, bool), 75).codes) == 6


def test_coverage_is_that_of_the_best_beam_in_each_direction():
    response, line = world().truth, labcal.Geometry.line(4)
    codes = labcal.design_codebook(response, [-30, 30]).codes
    alone = [coverage_db(response, codes[[n]], line) for n in range(2)]
    assert coverage_db(response, codes, line) == pytest.approx(np.maximum(*alone))


def test_a_pattern_towards_the_probe_is_what_the_probe_reads():
    towards = unit_vectors(np.array([[40.0, 0]]))
    geometry = labcal.Geometry(labcal.Geometry.line(4).positions, cosine_power=2, probe=tuple(towards[0]))
    response = world().truth
    level_db = patterns(response, np.array([[0, 1, 2, 3]]), geometry, towards)
    assert level_db[0, 0] == pytest.approx(20 * np.log10(abs(np.trace(response))))


def test_the_search_keeps_the_best_of_its_starts(monkeypatch):
    def climb(gain_db, start, percentile):
        return float(scores.pop()), np.full(2, 10 * len(scores))

    scores = [1, 3, 2]
    monkeypatch.setattr("labcal.beams.coverage._climb", climb)
    book = choose_beams(world().truth, 2, labcal.Geometry.line(4), np.ones(4, bool))
    assert book.directions_deg[0, 0] == pytest.approx(np.degrees(np.arcsin(-1 + 2 * (10 - 6) / 120)))
