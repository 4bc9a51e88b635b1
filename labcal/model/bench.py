"""A bench as the model has it: its terms, their values, and how far from zero each value is expected to lie."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labcal.core.numeric import Bools, Floats
from labcal.model.term import Part, Term

__all__ = ["BenchTerms", "PlacedPart"]


class PlacedPart(NamedTuple):
    term: Term
    part: Part
    at: slice
    """Its values among those of all terms."""


@dataclass(frozen=True, eq=False)
class BenchTerms:
    terms: tuple[Term, ...]
    values: Floats
    """Of all terms, end to end."""
    widths: Floats
    """The standard deviation of each value's prior. Zero holds the value at zero, and so out of the fit."""

    @classmethod
    def absent(cls, terms: tuple[Term, ...] = ()) -> "BenchTerms":
        nothing = np.zeros(sum(term.count for term in terms))
        return cls(terms, nothing, nothing).with_widths(nothing)

    @cached_property
    def places(self) -> dict[Term, slice]:
        ends = np.cumsum([term.count for term in self.terms]).tolist()
        return {term: slice(end - term.count, end) for term, end in zip(self.terms, ends, strict=True)}

    @cached_property
    def parts(self) -> list[PlacedPart]:
        return [each for term in self.terms for each in self._parts_of(term)]

    def _parts_of(self, term: Term) -> Iterator[PlacedPart]:
        start = self.places[term].start
        for part in term.parts:
            yield PlacedPart(term, part, slice(start, start := start + part.size))

    @cached_property
    def plausible(self) -> Floats:
        """The widths that a rough bench might have."""
        return np.concatenate([np.zeros(0), *(np.full(each.part.size, each.part.plausible) for each in self.parts)])

    @cached_property
    def fitted(self) -> Bools:
        return self.widths > 0

    @property
    def scaled(self) -> Floats:
        """The fitted values, each over its width."""
        return self.values[self.fitted] / self.widths[self.fitted]

    def term(self, kind: str) -> Term | None:
        return next((term for term in self.terms if term.kind == kind), None)

    def values_of(self, kind: str) -> Floats | None:
        """None if that term is not in the fit."""
        term = self.term(kind)
        return self.values[self.places[term]] if term and self.fitted[self.places[term]].any() else None

    def with_scaled(self, scaled: Floats) -> "BenchTerms":
        values = np.zeros(len(self.values))
        values[self.fitted] = scaled * self.widths[self.fitted]
        return replace(self, values=values)

    def with_widths(self, widths: Floats) -> "BenchTerms":
        """Parts whose width is not learnt follow the rest of their term."""
        widths = widths.copy()
        for term, part, at in self.parts:
            if not part.learnt:
                learnt = [widths[each.at].any() for each in self._parts_of(term) if each.part.learnt]
                widths[at] = part.plausible * (any(learnt) or not learnt)
        return replace(self, values=self.values * (widths > 0), widths=widths)

    def wary(self, share: float = 1) -> "BenchTerms":
        """With every term in the fit, and at least that share of its plausible width."""
        return self.with_widths(np.maximum(self.widths, share * self.plausible))

    @property
    def is_clean(self) -> bool:
        """Whether no term of a rough bench is in the fit."""
        return not any(self.fitted[at].any() for term, at in self.places.items() if term.roughens)

    def with_term(self, kind: str, values: Floats) -> "BenchTerms":
        """With that term in the fit, starting from these values."""
        term, widths, start = self.term(kind), self.widths.copy(), self.values.copy()
        if term is not None:
            at = self.places[term]
            start[at], widths[at] = values, np.maximum(self.plausible[at], np.abs(values).max())
        return replace(self, values=start).with_widths(widths)

    def carried_to(self, terms: tuple[Term, ...]) -> "BenchTerms":
        """What has been learnt so far, for a longer log's terms."""
        new = BenchTerms.absent(terms)
        values, widths = new.values.copy(), new.widths.copy()
        for term, at in new.places.items():
            if (old := self.term(term.kind)) and old.count == term.count:
                values[at], widths[at] = self.values[self.places[old]], self.widths[self.places[old]]
        return replace(new, values=values).with_widths(widths)
