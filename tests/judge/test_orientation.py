"""Settling the sense of phase and the order of the elements from moves of the probe."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labcal.beams.geometry import Geometry, unit_vectors
from labcal.core.errors import InputError, UndeterminedError
from labcal.core.numeric import ideal_ramp
from labcal.runner.orient import Question
from tests.kit.builders import exact

SHAPES = [(1, 4), (1, 8), (2, 8), (4, 4)]


def grid(rows, columns):
    row, column = np.divmod(np.arange(rows * columns), columns)
    return Geometry(np.column_stack([column, row, 0 * row]) / 2)


def answer(geometry, slots, question, *, flipped=False, times=1.0, sigma_deg=1.0, dead=()):
    """Element n really stands in place slots[n], and each move is `times` what is advised."""
    rng, count = np.random.default_rng(0), len(slots)
    true = Geometry(geometry.positions[list(slots)])
    table = np.exp(2j * np.pi * rng.uniform(size=(count, 1))) * ideal_ramp(8, 1)
    tables = []
    for move in (None, *question.moves(geometry)):
        if move is None or move.way == "nearer":  # without_probe takes out what a near probe puts in
            factor = Geometry(true.positions, probe_distance=move and move.size).without_probe(np.ones(count)).conj()
        else:
            angle = move.sign * move.size * times
            factor = true.steering(unit_vectors(np.array([[0, angle] if move.way == "up" else [angle, 0]])))[0]
        noise = rng.normal(0, np.radians(sigma_deg), table.shape) + rng.uniform(0, 7)
        seen = table * factor[:, None] * np.exp(1j * noise)
        live = [n not in dead for n in range(count)]
        tables.append(exact(seen.conj() if flipped else seen, sigma_deg=sigma_deg, live=live))
    return question.answer(geometry, tables)


@given(st.data(), st.sampled_from(SHAPES), st.booleans(), st.sampled_from(["left", "right"]), st.floats(0.6, 1.4))
def test_any_order_and_sense_are_found_and_the_mirror_image_is_told_by_either_clue(data, shape, flipped, side, times):
    geometry = grid(*shape)
    slots = tuple(data.draw(st.permutations(range(len(geometry.positions)))))
    found = answer(geometry, slots, Question(side), flipped=flipped, times=times)
    mirrored = tuple(len(slots) - 1 - slot for slot in slots)
    assert {(each.flipped, each.slots) for each in (found, found.mirror)} == {(flipped, slots), (not flipped, mirrored)}
    first = "left" if slots[0] % shape[1] < shape[1] / 2 else "right"
    for question in (Question(side, first_element=first), Question(side, nearer=True)):
        found = answer(geometry, slots, question, flipped=flipped, times=times)
        assert (found.flipped, found.slots, found.mirror) == (flipped, slots, None)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_probe_that_went_too_far_gives_no_answer(shape):
    geometry = grid(*shape)
    for times in np.arange(1.7, 85 / max(move.size for move in Question().moves(geometry)), 0.1):
        with pytest.raises(UndeterminedError, match="too far"):
            answer(geometry, range(len(geometry.positions)), Question(), times=times)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"times": 0}, "not moved"), ({"sigma_deg": 12}, "too noisy"), ({"dead": range(4)}, "dead or unsteady")],
)
def test_it_says_why_it_cannot_tell(keys, words):
    with pytest.raises(UndeterminedError, match=words):
        answer(grid(1, 8), range(8), Question(), **keys)


def test_a_dead_element_gets_the_place_that_is_left_unless_that_could_be_either_end():
    slots = (2, 3, 0, 1, 6, 7, 4, 5)
    found = answer(grid(1, 8), slots, Question(first_element="left"), dead=[1])
    assert (found.slots, found.unplaced) == (slots, (1,))
    assert answer(grid(1, 8), range(8), Question(), dead=[0]).slots == tuple(range(8))
    with pytest.raises(UndeterminedError, match="dead element hides"):
        answer(grid(1, 8), slots, Question(), dead=[2])


def test_clues_that_disagree_give_no_answer():
    with pytest.raises(UndeterminedError, match="do not agree"):
        answer(grid(1, 8), range(8), Question(first_element="right", nearer=True))


def test_an_uneven_line_has_no_mirror_image():
    uneven = Geometry(np.outer([0, 0.5, 1, 2.25], [1.0, 0, 0]))
    found = answer(uneven, range(4), Question(), flipped=True)
    assert (found.flipped, found.misplaced, found.mirror) == (True, 0, None)


def test_a_nearer_probe_is_refused_at_once_where_it_can_show_nothing():
    with pytest.raises(InputError, match="--first-element"):
        Question(nearer=True).moves(grid(2, 2))
