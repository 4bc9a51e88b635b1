"""Choosing settings: from a random pool that keeps to the envelope, those that the posterior finds worth most.

A large array is served a window of elements at a time, so that no matrix spans all its states.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labcal.core.envelope import Envelope
from labcal.core.numeric import OFF_CODE, Bools, Ints
from labcal.core.setting import Setting
from labcal.core.size import MAX_ELEMENTS
from labcal.solver.posterior import Posterior

__all__ = ["Chooser", "most_on"]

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
        return np.where(on, codes, OFF_CODE)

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
        return [Setting((n, code) for n, code in zip(members, row, strict=True) if code != OFF_CODE) for row in rows]
