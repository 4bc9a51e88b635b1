"""What all terms of the bench have in common.

A term is one way in which a real bench departs from reading = |Σ x|². It acts at one stage of the signal's way, has
some values that the fit finds, and does nothing when those are zero. Each is also written to vanish in use: with all
live elements on and warm, at low power, at the end of the run. So the fitted table is the one in use.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from labcal.core.numeric import Floats
from labcal.model.log import Log

__all__ = ["GAIN_AND_PHASE", "AddedTerm", "Applied", "Part", "Stage", "Term", "for_each_element", "log_gain"]

GAIN_AND_PHASE = np.array([1, 1j])
"""Two real values, nepers and radians, as one complex logarithm."""


class Stage(IntEnum):
    """In the order in which the signal passes them."""

    ELEMENTS = 0
    """The signal is the complex logarithm of a factor on each entry's field."""
    FIELD = 1
    """It is each reading's summed field."""
    LEVEL = 2
    """It is the power that reaches the meter."""
    METER = 3
    """It is what the meter makes of that."""


class Part(NamedTuple):
    """Values that share one Gaussian prior. The fit learns its width, which is zero if the bench lacks that part."""

    name: str
    size: int
    plausible: float | np.ndarray
    """The standard deviation that a rough bench might have."""
    learnt: bool = True
    """If false, the width is the plausible one whenever no other part of the term could be, or any is, in the fit."""


class Applied(NamedTuple):
    signal: np.ndarray
    by_signal: Floats | float
    """The slope of the new signal against the old."""
    by_values: Callable[[], Any]
    """Gives its slopes against the term's values, as a dense or sparse matrix."""


class Term(ABC):
    kind: ClassVar[str]
    """Its name in findings and in a run's folder."""
    stage: ClassVar[Stage]
    roughens: ClassVar[bool] = True
    """Whether a bench that has it is rough: likely to have other terms, and in need of more readings to pin them."""

    def __init__(self, *parts: Part) -> None:
        self.parts: Sequence[Part] = [part for part in parts if part.size]
        self.count = sum(part.size for part in parts)

    @abstractmethod
    def apply(self, signal: np.ndarray, log: Log, values: Floats) -> Applied: ...


class AddedTerm(Term):
    """Its signal is the old one + basis · values."""

    @abstractmethod
    def basis(self, log: Log) -> Any: ...

    def apply(self, signal: np.ndarray, log: Log, values: Floats) -> Applied:
        basis = log.keep(self.basis)
        return Applied(signal + basis @ values, 1.0, lambda: basis)


def log_gain(power: Floats, basis: Floats, values: Floats) -> Applied:
    """power · exp(basis · values)."""
    gain = np.exp(basis @ values)
    return Applied(power * gain, gain, lambda: (power * gain)[:, None] * basis)


def for_each_element(log: Log, shapes: np.ndarray) -> sparse.csr_array:
    """A basis in which each element has its own value for each column of `shapes`, which has a row for each entry."""
    entries, count = shapes.shape
    columns = log.element[:, None] * count + np.arange(count)
    starts = count * np.arange(entries + 1)
    return sparse.csr_array((shapes.ravel(), columns.ravel(), starts), shape=(entries, log.elements * count))
