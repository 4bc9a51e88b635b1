"""Choosing settings: from a random pool that keeps to the envelope, those that the posterior finds worth most.

A large array is served a window of elements at a time, so that no matrix spans all its states.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labcal.core.calibration import WORKING_RANGE_DB
from labcal.core.envelope import Envelope
from labcal.core.numeric import OFF_CODE, Bools, Floats, Ints, decibels, flat_codes
from labcal.core.setting import Setting
from labcal.core.size import MAX_ELEMENTS
from labcal.solver.posterior import Posterior

__all__ = ["Chooser", "few_codes", "most_on"]

_USUAL_MOST_ON = 16
"""Where `max_on` is not given. That many in phase are 24 dB above one element, and draw 16 times its current."""
_MOST_FOR_A_WINDOW = 200
"""Settings in one batch. The cost of choosing grows with the cube of this."""

_POOL_FOR_EACH, _POOL, _POOL_WHEN_SMALL, _SMALL_STATES = 3, 150, 1000, 128
"""A small array can afford a wider choice, and with its few readings gains more from it."""
_DEAD_HANDICAP, _ANCHOR_FAVOUR = 0.3, 0.15
"""Added to, and taken from, a draw between 0 and 1. The elements with the lowest draws are on."""
_AT_THE_ORIGIN = 0.1
"""The share of the pool that has the anchor at its first code, against which all phases are given."""
_MARGIN = 0.5
"""Of the rms sum of a setting's fields. It allows for errors of 30 degrees in the table so far."""
_TRIES, _SCATTER_DB = 3, 4.0
"""An element takes the nearest of this many random gain codes to its setting's level, give or take that much. Such
loose aim keeps every code in use, and a setting's elements within about 10 dB of each other."""
_BELOW_THE_RANGE_DB = 10
"""Codes that are farther below the working range than this count as alike in level."""
_CORE_STATES = 256
"""In a free table, states that share many-on readings share a dense matrix."""


def few_codes(elements: int, codes: int, least: int) -> Ints:
    """Evenly spaced ones, for many-on readings that follow the paper's plan. A large array's use only some."""
    used = min(codes, max(least, _CORE_STATES // elements))
    return np.arange(used) * codes // used


def most_on(envelope: Envelope) -> int:
    return _USUAL_MOST_ON if envelope.max_on == MAX_ELEMENTS else envelope.max_on


@dataclass(frozen=True, eq=False)
class Chooser:
    posterior: Posterior
    envelope: Envelope
    codes: Ints
    """Those that a setting may use."""
    rng: np.random.Generator
    for_guards: bool = False
    """Guards have two or more on. They are few and only have to show a term, so a small pool serves."""

    def choose(self, windows: Sequence[Ints], count: int) -> list[Setting]:
        """Each window has the anchor first. They take turns, so that drift touches them alike.

        Fewer come back if the pool has nothing under the ceiling.
        """
        shares = np.array_split(np.arange(min(count, _MOST_FOR_A_WINDOW * len(windows))), len(windows))
        order = self.rng.permutation(len(windows))
        picked = [self._best(windows[at], len(share)) for at, share in zip(order, shares, strict=True) if len(share)]
        return [each[turn] for turn in range(len(shares[0])) for each in picked if turn < len(each)]

    def _pool(self, members: Ints, size: int) -> Ints:
        """Most have many on. Some elements must be off, or their means could not be told apart."""
        rng = self.rng
        draw = rng.uniform(size=(size, len(members))) + _DEAD_HANDICAP * ~self.posterior.live[members]
        draw[:, 0] -= _ANCHOR_FAVOUR
        wanted = np.ceil(len(members) * (1 - rng.uniform(size=(size, 1)) ** 2))
        codes = rng.choice(self.codes, draw.shape)
        codes[rng.uniform(size=size) < _AT_THE_ORIGIN, 0] = 0
        on = draw.argsort(axis=1).argsort(axis=1) < wanted.clip(1 + self.for_guards, most_on(self.envelope))
        return flat_codes(np.where(on, codes, OFF_CODE), self._gain_codes(draw), self.posterior.codes)

    def _gain_codes(self, draw: Floats) -> Ints:
        """Weak elements are best seen beside one that is strong, and with no others that are.

        So each setting has a level that most of its elements lie near, and its first is at full gain.
        """
        level_db, rng = decibels(self.posterior.gain_amplitudes), self.rng
        if len(level_db) == 1:
            return np.zeros(draw.shape, np.intp)
        level_db = np.maximum(level_db - level_db.max(), -WORKING_RANGE_DB - _BELOW_THE_RANGE_DB)
        tried = rng.integers(len(level_db), size=(*draw.shape, _TRIES))
        wanted_db = rng.choice(level_db, (len(draw), 1, 1)) + _SCATTER_DB * rng.normal(size=(*draw.shape, 1))
        gains = np.take_along_axis(tried, np.abs(level_db[tried] - wanted_db).argmin(axis=2)[..., None], axis=2)[..., 0]
        gains[np.arange(len(draw)), draw.argmin(axis=1)] = len(level_db) - 1
        return np.asarray(gains)

    def _is_safe(self, members: Ints, pool: Ints) -> Bools:
        parts = self.posterior.predict(members, pool)
        most = np.abs(parts.sum(axis=1)) + _MARGIN * np.linalg.norm(parts, axis=1)
        return np.asarray((most**2 < self.envelope.ceiling_w) & self.envelope.holds_while_switching(parts))

    def _best(self, members: Ints, count: int) -> list[Setting]:
        """Shuffled, so that time is not confounded with anything."""
        small = len(self.posterior.inferred) <= _SMALL_STATES and not self.for_guards
        pool = self._pool(members, _POOL_FOR_EACH * count + (_POOL_WHEN_SMALL if small else _POOL))
        pool, members = pool[:, members.argsort()], np.sort(members)
        if not len(pool := pool[self._is_safe(members, pool)]):
            return []
        rows = pool[self.rng.permutation(self.posterior.worth(members, pool).best(count))]
        return [self._setting(members[row != OFF_CODE], row[row != OFF_CODE]) for row in rows]

    def _setting(self, elements: Ints, flat: Ints) -> Setting:
        gains, codes = np.divmod(flat, self.posterior.codes)
        reduced = gains.min() < len(self.posterior.gain_amplitudes) - 1
        return Setting(zip(elements, codes, strict=True), dict(zip(elements, gains, strict=True)) if reduced else None)
