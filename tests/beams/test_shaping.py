import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal.windows import chebwin

import labcal
from labcal.beams.coverage import patterns
from labcal.beams.geometry import unit_vectors
from labcal.beams.shortfalls import shortfalls
from labcal.beams.sky import Sky
from labcal.beams.taper import tapers
from labcal.core.numeric import decibels, ideal_ramp
from tests.kit.gains import jagged_chip, measured_chip, table_of_chip

AZIMUTHS = np.linspace(-90, 90, 3601)


def parts_of(truth, book, beam=0):
    return truth[np.arange(len(truth)), book.gain_codes[beam], book.codes[beam]] * (book.codes[beam] >= 0)


def sidelobes_of_a_line(parts, places=None):
    """The second highest maximum of the cut, found without the code under test."""
    places = 0.5 * np.arange(len(parts)) if places is None else places
    level = np.pad(abs(np.exp(2j * np.pi * np.outer(np.sin(np.radians(AZIMUTHS)), places)) @ parts), 1)
    *_, second, first = np.sort(level[1:-1][(level[1:-1] > level[:-2]) & (level[1:-1] >= level[2:])])
    return 20 * np.log10(second / first)


def grid(columns, rows):
    return np.array([[0.5 * x, 0.5 * y, 0] for y in range(rows) for x in range(columns)])


@settings(max_examples=40)
@given(st.integers(1, 4), st.integers(1, 5), st.integers(1, 6), st.integers(0, 2**32), st.booleans())
def test_a_plain_beam_is_the_strongest_over_all_gain_codes(elements, gain_codes, codes, seed, coarse):
    response = np.random.default_rng(seed).normal(size=(elements, gain_codes, 2 * codes))
    response = (response.round() if coarse else response).view(complex)
    book, flat = (labcal.design_codebook(each, [20]) for each in (response, response.reshape(elements, -1)))
    steering = np.exp(1j * np.pi * np.arange(elements) * np.sin(np.radians(20)))
    assert abs(parts_of(response, book) @ steering) ** 2 == pytest.approx(flat.power[0])
    assert (flat.gain_codes, book.eirp_loss_db[0]) == (None, 0)


@pytest.mark.filterwarnings("ignore:This window")
def test_an_even_line_gets_chebyshevs_taper():
    taper = next(tapers(Sky(labcal.Geometry.line(12)), np.array([0.0, 0, 1]), 30, 0.01))
    assert taper.amplitudes == pytest.approx(chebwin(12, 30), abs=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_a_30_db_taper_on_a_measured_chip_has_true_sidelobes_under_26_db(seed):
    truth = measured_chip(16, seed)
    table = table_of_chip(truth, 0.13, 0.8, seed=seed + 99).response_by_gain
    book = labcal.design_codebook(table, directions_deg=[0, 20], spacing_wavelengths=0.5, sidelobes_db=30, sigma=0.02)
    true_db = [sidelobes_of_a_line(parts_of(truth, book, beam)) for beam in range(2)]
    assert max(true_db) < -26
    assert (true_db < book.figures.expected_sidelobes_db + 2).all()


@pytest.mark.parametrize("dead", [None, 0, 3])
def test_a_taper_allows_for_dead_elements_and_uneven_places(dead):
    places = 0.45 * np.arange(16) + np.random.default_rng(1).normal(0, 0.02, 16)
    truth, geometry = jagged_chip(16), labcal.Geometry(np.outer(places, [1, 0, 0]))
    book = labcal.design_codebook(truth, [15], geometry=geometry, live=np.arange(16) != dead, sidelobes_db=27)
    assert sidelobes_of_a_line(parts_of(truth, book), places) == pytest.approx(book.sidelobes_db[0], abs=0.1)
    assert book.sidelobes_db[0] < -26.5
    assert np.flatnonzero(book.gain_codes[0] < 0).tolist() == ([] if dead is None else [dead])


def test_a_hole_in_the_middle_leaves_the_longer_side():
    book = labcal.design_codebook(jagged_chip(12, span_db=45), [0], live=np.arange(12) != 5, sidelobes_db=25)
    assert book.sidelobes_db[0] < -24


@pytest.mark.parametrize("scatter", [[0, 0, 0], [0.02, 0.02, 0], [0, 0, 0.02]], ids=["grid", "scattered", "bent"])
def test_a_plane_has_low_sidelobes_in_every_cut(scatter):
    geometry = labcal.Geometry(grid(6, 6) + np.random.default_rng(0).normal(0, scatter, (36, 3)), cosine_power=1)
    truth = jagged_chip(36)
    book = labcal.design_codebook(truth, [(15, -10)], geometry=geometry, live=np.arange(36) != 1, sidelobes_db=22)
    towards = unit_vectors(np.mgrid[-89:90:1.0, -89:90:1.0].reshape(2, -1).T)
    level_db = patterns(truth, book.states, geometry, towards)[0]
    far = towards @ unit_vectors(book.directions_deg)[0] < np.cos(np.radians(35))
    assert level_db[far].max() - level_db.max() == pytest.approx(book.sidelobes_db[0], abs=0.5)
    assert book.sidelobes_db[0] < -21.5


@pytest.mark.parametrize("codes", [8, 64])
def test_levelling_brings_the_others_down_to_the_low_element(codes):
    truth = jagged_chip(gain_codes=128, codes=codes)
    truth[2] *= 0.7
    book = labcal.design_codebook(truth, [10], level=True)
    level_db = decibels(parts_of(truth, book))
    assert np.ptp(level_db) < 1
    assert level_db.mean() == pytest.approx(decibels(truth[:, -1]).min(), abs=0.5)
    assert book.eirp_loss_db[0] == pytest.approx(10 * np.log10(labcal.design_codebook(truth, [10]).power / book.power))


@pytest.mark.parametrize("axis", [[1, 0, 0], [0.6, 0.8, 0]])
def test_the_figures_of_an_even_line_that_squints_are_the_textbooks(axis):
    line = labcal.Geometry(np.outer(0.5 * np.arange(32), axis))
    squinted = np.exp(-1j * np.pi * np.arange(32) * np.sin(np.radians(1)))[:, None]
    book = pickle.loads(pickle.dumps(labcal.design_codebook(squinted, [0], geometry=line)))
    assert (book.sidelobes_db[0], book.pointing_error_deg[0]) == pytest.approx((-13.23, 1), abs=0.01)


def test_one_or_two_elements_have_no_sidelobes():
    for elements in (1, 2):
        assert labcal.design_codebook(np.tile(ideal_ramp(4, 1), (elements, 1)), [0]).sidelobes_db[0] == -np.inf


@pytest.mark.parametrize(
    ("chip", "azimuth", "spacing", "cause"),
    [
        ({}, 40, 0.8, "grating lobe"),
        ({"span_db": 7}, 0, 0.5, "reaches down only"),
        ({"codes": 4}, 10, 0.5, "too coarse"),
        ({"elements": 3}, 25, 0.5, "3 live elements"),
    ],
)
def test_sidelobes_that_cannot_be_met_are_said_so_with_their_cause(chip, azimuth, spacing, cause):
    book = labcal.design_codebook(jagged_chip(**chip), [azimuth], spacing, sidelobes_db=30)
    missed, why = shortfalls(book, level=False, sidelobes_db=30)
    assert "NOT MET in 1 of 1" in missed
    assert cause in why


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"sidelobes_db": -30}, "10 to 60"), ({"level": "yes"}, "True or False"), ({"sigma": [1, 2]}, "shape")],
)
def test_bad_arguments_are_named(keys, words):
    with pytest.raises(labcal.InputError, match=words):
        labcal.design_codebook(jagged_chip(), [0], **keys)


def test_shaping_needs_gain_codes():
    for table in (jagged_chip()[:, -1], jagged_chip()[:, -1:]):
        with pytest.raises(labcal.InputError, match="gains=True"):
            labcal.design_codebook(table, [0], level=True)
