"""The sense of phase and the order of the elements, from how the phases change when the probe is moved.

A move changes element n's phase by s · 2π · g · p(n), where p(n) is its true place, g is the change in the direction
of the probe, and s is -1 if the table's phase_sense is wrong. The other s, with every place turned about the centre,
gives the same changes. So on a symmetric array, moves to the side settle only the product of the two. Telling them
apart takes an element whose side is known, or a nearer probe, for which the edges lag whichever way the elements run.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Bools, Floats, Ints
from labcal.judge.probe_moves import Change, Move, Side, Slots, curvature_design, unwrapped

__all__ = ["Orientation", "orientation"]

_OFF_ITS_PLACE = 0.3
"""Pitches. Two elements would each have to err by over twice this to be taken for each other."""
_OFF_BESIDE_A_HOLE = 0.2
"""With an element missing, three in a row can pass for three with a gap, which are then only a third of a pitch off."""
_SIGMAS_PER_PITCH = 7
"""Noise then exchanges two neighbours less than once in a million times."""
_LEAST_SHARE = 0.25
"""Of the advised angle. A smaller change may be drift, or a cable that was touched."""
_ASKEW = 0.6
"""How far a move may stray across its stated way, against how far it goes along it: about 30°."""
_ROUNDS = 4
"""Of matching elements to places and fitting the move. A move that is askew needs more than one."""
_MOST_FOR_A_HOLE = 64
"""Elements. Each place is tried as a dead element's."""
_CURVED = 5
"""Standard deviations by which a nearer probe's curvature must stand out."""
_LEAST_BOW_RAD = math.radians(10)
"""Between the centre and the edge. Less may come from the elements' own patterns."""


@dataclass(frozen=True)
class Orientation:
    flipped: bool
    """Whether phase turns the other way than the tables have it."""
    slots: tuple[int, ...]
    """For each element, the one whose place in the geometry it really has."""
    angles_deg: tuple[float, ...]
    """Of each move to the side or up, as the phases show it."""
    unplaced: tuple[int, ...]
    """Dead or unsteady elements. They are given the places that are left."""
    mirror: "Orientation | None" = None
    """The other answer that fits as well, if nothing has ruled it out."""

    @property
    def misplaced(self) -> int:
        return sum(slot != element for element, slot in enumerate(self.slots))


class _Puzzle:
    """The usable elements' changes, in turns, a column for each axis and signed as for a move towards + on it."""

    def __init__(self, slots: Slots, moves: Sequence[Move], changes: Sequence[Change]) -> None:
        self.slots, self.moves = slots, moves
        self.usable: Bools = np.all([change.usable for change in changes], axis=0)
        by_move = [move.sign * unwrapped(c.phase[self.usable]) for move, c in zip(moves, changes, strict=True)]
        self.turns = np.column_stack(by_move) / math.tau
        self.sigma = np.array([change.sigma[self.usable].max() for change in changes]) / math.tau

    def require_a_clear_move(self) -> None:
        if np.count_nonzero(self.usable) <= len(self.usable) / 2:
            raise UndeterminedError("Half of the elements or more are dead or unsteady. Run labcal check.")
        sines = np.ptp(self.turns, axis=0) / np.ptp(self.slots.places, axis=0)
        for move, sine, sigma, steepest in zip(self.moves, sines, self.sigma, self.slots.steepest(), strict=True):
            advised = f"Move it {move.way} by about {move.size:.2g} deg"
            if _SIGMAS_PER_PITCH * sigma > steepest * self.slots.pitch:
                raise UndeterminedError("The runs are too noisy to tell neighbours apart. Raise the level, or average.")
            if sine < _LEAST_SHARE * math.sin(math.radians(move.size)):
                raise UndeterminedError(
                    f"The phases have hardly changed, so the probe has not moved enough. {advised}."
                )
            if _SIGMAS_PER_PITCH * sigma > sine * self.slots.pitch:
                raise UndeterminedError(f"The move is too small for the noise. {advised}, or average more.")

    def _fit(self, order: Ints) -> tuple[Floats, Floats]:
        """turns = places · G + c. Gives G, and the places that the turns then imply."""
        design = np.column_stack([self.slots.places[order], np.ones(len(order))])
        solution = np.linalg.lstsq(design, self.turns, rcond=None)[0]
        return solution[:-1], (self.turns - solution[-1]) @ np.linalg.pinv(solution[:-1])

    def matched(self, sense: int, free: Ints) -> Ints:
        """The best of these places for each usable element. At first the two are scaled to the same extent."""
        places = self.slots.places[free]
        share = (sense * self.turns - (sense * self.turns).min(axis=0)) / np.ptp(self.turns, axis=0)
        implied = places.min(axis=0) + share * np.ptp(places, axis=0)
        for _ in range(_ROUNDS):
            order = free[linear_sum_assignment(np.sum((implied[:, None] - places) ** 2, axis=2))[1]]
            implied = self._fit(order)[1]
        return np.asarray(order)

    def answer(self, order: Ints) -> Orientation | None:
        """If the usable elements, at these places, fit moves that went the stated ways and did not wrap."""
        gradient, implied = self._fit(order)
        along = np.diag(gradient)
        sines, across = np.abs(along), np.abs(gradient - np.diag(along)).sum(axis=0)
        allowed = (_OFF_ITS_PLACE if self.usable.all() else _OFF_BESIDE_A_HOLE) * self.slots.pitch
        if (
            np.linalg.norm(implied - self.slots.places[order], axis=1).max() > allowed
            or np.ptp(np.sign(along))
            or (across >= _ASKEW * sines).any()
            or (sines > np.minimum(self.slots.steepest(), 1)).any()
        ):
            return None
        slots = np.zeros(len(self.usable), int)
        slots[self.usable], unplaced = order, np.flatnonzero(~self.usable).tolist()
        left = sorted(set(range(len(slots))) - set(order.tolist()))
        slots[unplaced] = left if order[0] < order[-1] else left[::-1]
        angles_deg = np.degrees(np.arcsin(sines)).tolist()
        return Orientation(bool(along[0] < 0), tuple(slots.tolist()), tuple(angles_deg), tuple(unplaced))

    def answers(self) -> list[Orientation]:
        """Those in which the elements run as the geometry says or its mirror images, or failing that, any others."""
        for orders in (self._regular_orders(), self._any_orders()):
            if found := {(each.flipped, each.slots): each for order in orders if (each := self.answer(order))}:
                return list(found.values())
        return []

    def _regular_orders(self) -> Iterator[Ints]:
        places = self.slots.places
        for signs in np.ndindex(*[2] * places.shape[1]):
            apart = np.linalg.norm(places[:, None] * (-1) ** np.array(signs) - places, axis=2)
            if apart.min(axis=1).max() < _OFF_ITS_PLACE * self.slots.pitch:
                yield np.argmin(apart, axis=1)[self.usable]

    def _any_orders(self) -> Iterator[Ints]:
        every, missing = np.arange(len(self.usable)), np.count_nonzero(~self.usable)
        if missing == 0:
            yield from (self.matched(sense, every) for sense in (1, -1))
        elif missing == 1 and len(every) <= _MOST_FOR_A_HOLE:
            yield from (self.matched(sense, np.delete(every, hole)) for sense in (1, -1) for hole in every)


def orientation(
    slots: Slots,
    moves: Sequence[Move],
    changes: Sequence[Change],
    *,
    first_element: Side | None = None,
    nearer: Change | None = None,
) -> Orientation:
    """`first_element` is the side that element 0 is known to be on. Raises UndeterminedError unless all fits."""
    puzzle = _Puzzle(slots, moves, changes)
    puzzle.require_a_clear_move()
    answers = puzzle.answers()
    if not answers:
        advised = " and ".join(f"{move.size:.2g} deg {move.way}" for move in moves)
        raise UndeterminedError(
            f"The phases fit no order of the elements. The probe may have moved too far: go about {advised}. "
            "Otherwise check [geometry], take away what reflects, and repair any dead elements."
        )
    if len({each.flipped for each in answers}) < len(answers):
        raise UndeterminedError("The order is not the bench file's, and a dead element hides which it is. Repair that.")
    if nearer:
        flipped = _curves_the_wrong_way(slots.places[list(answers[0].slots)], nearer, puzzle.usable)
        answers = [each for each in answers if each.flipped == flipped]
    if first_element:
        answers = [each for each in answers if _may_be_on(first_element, slots, each)]
    if not answers:
        raise UndeterminedError("The side of element 0, the moves and [geometry] do not agree. Check each of them.")
    best, *others = sorted(answers, key=lambda each: (each.misplaced > 0, each.flipped))
    return Orientation(best.flipped, best.slots, best.angles_deg, best.unplaced, others[0] if others else None)


def _may_be_on(side: Side, slots: Slots, answer: Orientation) -> bool:
    """In the middle column, or unplaced among scrambled elements, element 0 says nothing."""
    if 0 not in slots.axes or (0 in answer.unplaced and len(answer.unplaced) > 1):
        return True
    x = float(slots.places[answer.slots[0], 0])
    return abs(x) < _OFF_ITS_PLACE * slots.pitch or (x < 0) == (side == "left")


def _curves_the_wrong_way(places: Floats, nearer: Change, placed: Bools) -> bool:
    """Fits phase = c + g · p + q |p|². A nearer probe has q < 0, and turning the places over changes only g."""
    usable = placed & nearer.usable
    if (design := curvature_design(places[usable])) is None:
        raise UndeterminedError("Too few elements are alive to show a nearer probe. Give --first-element instead.")
    square = design[:, 0]
    phase, weights = unwrapped(nearer.phase[usable]), np.linalg.pinv(design)
    misfit = phase - design @ weights @ phase
    scatter = math.sqrt(misfit @ misfit / max(len(phase) - design.shape[1], 1))
    sigma = max(scatter, float(nearer.sigma[usable].max())) * float(np.linalg.norm(weights[0]))
    curvature = float(weights[0] @ phase)
    if abs(curvature) < _CURVED * sigma or abs(curvature) * np.ptp(square) < _LEAST_BOW_RAD or np.ptp(phase) > math.pi:
        raise UndeterminedError(
            "The nearer probe shows no clear curvature. Keep it straight in front, at the distance that is advised, "
            "or give --first-element instead."
        )
    return curvature > 0
