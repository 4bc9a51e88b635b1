"""The limits that every setting keeps to. Plans choose within them, and the sequencer enforces them."""

import math
from typing import NamedTuple

import numpy as np

from labcal.core.errors import InputError
from labcal.core.instrument import Shape
from labcal.core.numeric import Bools, Complexes, ideal_ramp
from labcal.core.size import MAX_ELEMENTS

__all__ = ["LEVEL_RISE", "MOST_LEVEL_DB", "Envelope"]

MOST_LEVEL_DB = 3.0
"""How far the level may have moved since a run that is resumed or verified."""
LEVEL_RISE = 10 ** (MOST_LEVEL_DB / 10)
_DIRECTIONS = 32
"""Enough to find the strongest subset of a setting to within 0.04 dB."""


class Envelope(NamedTuple):
    max_on: int = MAX_ELEMENTS
    ceiling_w: float = math.inf
    """In the unit of the readings, which include any path loss."""

    def require_possible(self, array: Shape) -> None:
        """A chip that cannot switch off has every element on, whatever a setting names."""
        if not array.can_switch_off and self.max_on < array.elements:
            raise InputError(f"max_on is {self.max_on}, but this chip cannot switch an element off. Remove it.")

    def holds_while_switching(self, parts: Complexes) -> Bools:
        """For each row of fields in sqrt(W), one per element: does every subset of them stay under the ceiling?

        Elements do not come on at one instant, and some of them can be stronger than all together. Along a direction
        u, the strongest subset is that of the fields which point towards u, so the most that any subset gives is
        max over u of Σ max(0, Re(part · u)).
        """
        if (np.abs(parts).sum(axis=-1) ** 2 < self.ceiling_w).all():
            return np.ones(parts.shape[:-1], bool)
        along = (parts[..., None] * ideal_ramp(_DIRECTIONS, 1)).real
        peak = along.clip(0).sum(axis=-2).max(axis=-1) / math.cos(math.pi / _DIRECTIONS)
        return np.asarray(peak**2 < self.ceiling_w)
