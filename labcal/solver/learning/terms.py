"""Which terms the bench has, and how large they may be.

The table is first eliminated, which leaves one small matrix, [Z t]ᵀ·W·[Z t], for the slopes Z of every term. There,
each part in turn gets the variance with the most evidence given the others, until none changes. No refit is needed.

    -2·ln(evidence) = ν·ln c + ln det(I + V·ZᵀW·Z)        c = tᵀW·t - tᵀW·Z·(V⁻¹ + ZᵀW·Z)⁻¹·ZᵀW·t

    V       the parts' variances, on a diagonal
    W, t    as in `algebra/system.py`
    ν       the readings beyond the free unknowns

A bench is taken to be clean until the terms of a rough one are together beyond doubt. After that a part needs far
less evidence to stay in the fit, and so in the error bars. Leakage and drift are common on any bench, so where guards
have watched for them they never need more than that.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from labcal.core.numeric import Floats, Ints
from labcal.model.bench import BenchTerms
from labcal.solver.learning.evidence import (
    Evidence,
    best_evidence,
    by_chance,
    expected_variance,
    implausibility,
    rounding,
    second_order,
)
from labcal.solver.point import Fit

__all__ = ["TermEvidence", "learn_widths"]

_FALSE_ALARMS_PER_PART = 2e-4
"""There are 21 parts, so under 0.5 % of healthy runs get a term."""
_TO_STAY = 2.0
"""The gain that keeps a part in the fit of a rough bench. It is Akaike's price for one more variance."""
_CHANCE_IN_A_SEEN_TERM, _CHANCE_IN_ANOTHER = 0.7, 0.3
"""That a rough bench has a part which it has not shown."""
_A_HINT, _CHANCE_ON_ANY_BENCH = 1.5, 0.2
"""A part that gains this much more is too likely to be left out of the error bars, if not likely enough to name."""
_PROMISING = 0.5
"""Of the gain that is needed. If no part on its own has this much, all together will not have enough."""
_PASSES = 3
"""Over all parts. Any further change is taken up in the fit's next round."""
_SAME_GAIN = 1.0
"""A new set of widths that gains less than this leaves the table as it is, for all practical purposes."""
_RIDGE = 1e-12
"""Against rounding."""


class TermEvidence:
    """Variances here are for each part, in units of its plausible one and of the noise's."""

    _kept: ClassVar["WeakKeyDictionary[Fit, TermEvidence]"] = WeakKeyDictionary()

    def __init__(self, found: Fit) -> None:
        point, bench = found.linearised_at, found.point.bench
        self._bench, self._surplus = bench, found.surplus
        self.needed = by_chance(_FALSE_ALARMS_PER_PART) + second_order(found)
        """The gain that puts a term beyond doubt."""
        self.to_stay = _TO_STAY + self.needed - by_chance(_FALSE_ALARMS_PER_PART)
        every = replace(point.bench, widths=bench.plausible)
        slopes = replace(point, bench=every).prediction.by_terms(point.weight)
        self._gram = found.system.for_evidence(slopes, with_terms=False)
        self._gram[-1, -1] += rounding(found)
        self._answers: dict[tuple[int, bytes], Evidence] = {}
        self._columns = [np.arange(each.at.start, each.at.stop) for each in bench.parts]
        self._learnt = [at for at, each in enumerate(bench.parts) if each.part.learnt]
        self._rare = [at for at in self._learnt if bench.parts[at].term.roughens or not point.log.has_all_off]
        """The parts that need to be beyond doubt, together."""
        relative = np.array([bench.widths[each.at.start] / bench.plausible[each.at.start] for each in bench.parts])
        self.now: Floats = relative**2 / max(found.point.cost / found.surplus, _RIDGE)

    @classmethod
    def of(cls, found: Fit) -> "TermEvidence":
        """A fit's last round and its finish ask for the same, so it is kept for as long as that fit lives."""
        if found not in cls._kept:
            cls._kept[found] = cls(found)
        return cls._kept[found]

    def _given(self, variances: Floats) -> tuple[Ints, Floats, float]:
        """The columns of the parts that are in, the Cholesky factor of their normal matrix, and Σ ln(1 + v·λ)."""
        fitted = np.flatnonzero(variances)
        columns = np.concatenate([np.zeros(0, np.intp), *(self._columns[at] for at in fitted)])
        precision = np.repeat(1 / variances[fitted], [len(self._columns[at]) for at in fitted])
        normal = self._gram[np.ix_(columns, columns)]
        normal[np.diag_indices_from(normal)] += precision + _RIDGE * np.abs(normal).max(initial=0)
        factor = np.linalg.cholesky(normal)
        return columns, factor, float(2 * np.log(factor.diagonal()).sum() - np.log(precision).sum())

    def _taken(self, columns: Ints, factor: Floats, of: Ints) -> Floats:
        among = self._gram[np.ix_(columns, of)]
        return (
            np.asarray(linalg.solve_triangular(factor, among, lower=True, check_finite=False)) if len(among) else among
        )

    def _grams(self, parts: list[int], variances: Floats) -> Iterator[Floats]:
        """For parts that are out: each one's [Z t]ᵀ·W·[Z t], where W has the parts that are in."""
        columns, factor, _ = self._given(variances)
        for part in parts:
            own = np.append(self._columns[part], -1)
            taken = self._taken(columns, factor, own)
            yield self._gram[np.ix_(own, own)] - taken.T @ taken

    def _each(self, parts: list[int], variances: Floats) -> list[Evidence]:
        """The same question comes up several times on a clean bench, so the answers are kept."""
        key = variances.tobytes()
        if new := [part for part in parts if (part, key) not in self._answers]:
            for part, gram in zip(new, self._grams(new, variances), strict=True):
                self._answers[part, key] = best_evidence(gram, self._surplus, scaled=True)
        return [self._answers[part, key] for part in parts]

    def with_doubt(self) -> BenchTerms:
        """A part that is out may yet be there. It gets the variance that it is expected to have, given the readings."""
        parts, variances = self._bench.parts, self.now.copy()
        kinds = {parts[at].term.kind for at in self._learnt if variances[at]}
        out = [at for at in self._learnt if not variances[at]]
        for at, gram in zip(out, self._grams(out, self.now), strict=True):
            chance = _CHANCE_IN_A_SEEN_TERM if parts[at].term.kind in kinds else _CHANCE_IN_ANOTHER
            variances[at] = expected_variance(gram, self._surplus, chance)
        return self.bench_with(variances, self.cost(self.now)[0])

    def hinted(self) -> BenchTerms:
        """On a bench not known to be rough, the likeliest part gets its expected variance, if there is a hint."""
        variances, out = self.now.copy(), [at for at in self._rare if not self.now[at]]
        evidence, part = max(zip(self._each(out, self.now), out, strict=True))
        if evidence.gain < self.to_stay + _A_HINT:
            return self._bench
        variances[part] = expected_variance(next(self._grams([part], self.now)), self._surplus, _CHANCE_ON_ANY_BENCH)
        return self.bench_with(variances, self.cost(self.now)[0])

    def bench_with(self, variances: Floats, cost: float) -> BenchTerms:
        sizes = [each.part.size for each in self._bench.parts]
        return self._bench.with_widths(
            np.repeat(np.sqrt(variances * cost / self._surplus), sizes) * self._bench.plausible
        )

    def cost(self, variances: Floats) -> tuple[float, float]:
        """The cost c that is left, and minus twice the log of the evidence."""
        columns, factor, volume = self._given(variances)
        whole = float(self._gram[-1, -1])
        left = max(whole - float(np.sum(self._taken(columns, factor, np.array([-1])) ** 2)), _RIDGE * whole)
        prior = implausibility(variances[self._learnt] * left / self._surplus).sum()
        return left, float(self._surplus * np.log(left) + volume + prior)

    def gain_of(self, parts: list[int], variances: Floats) -> float:
        without = variances.copy()
        without[parts] = 0
        return self.cost(without)[1] - self.cost(variances)[1]

    def seen(self) -> frozenset[str]:
        """The terms without which the evidence would fall beyond chance.

        Where two resemble each other too much for either to be beyond doubt, it is the likelier.
        """
        parts = {at: self._bench.parts[at].term.kind for at in self._learnt if self.now[at]}
        gains = {kind: self.gain_of([at for at in parts if parts[at] == kind], self.now) for kind in parts.values()}
        likeliest = max((parts[at] for at in self._rare if at in parts), key=gains.__getitem__, default=None)
        return frozenset(kind for kind, gain in gains.items() if gain > self.needed or kind == likeliest)

    def any_in(self, variances: Floats) -> bool:
        return bool(variances[self._rare].any())

    def priced(self, variances: Floats) -> float:
        """Minus twice the log of the evidence, plus the price of each part that is in."""
        return self.cost(variances)[1] + self.to_stay * int(np.count_nonzero(variances[self._learnt]))

    def best(self) -> Floats:
        """With all parts in, any one can be stood in for by others, so that start is tried against an empty one."""
        starts, empty = [self.now.copy()], self.now.copy()
        empty[self._learnt] = 0
        return min(map(self._improved, [*starts, empty] if self.now.all() else starts), key=self.priced)

    def _improved(self, variances: Floats) -> Floats:
        for _ in range(_PASSES):
            before = variances > 0
            for part in (at for at in self._learnt if variances[at]):
                variances[part] = 0
                (evidence,) = self._each([part], variances)
                variances[part] = evidence.variance * (evidence.gain > self.to_stay)
            self._add(variances, self._learnt)
            if np.array_equal(before, variances > 0):
                break
        further_parts = int(np.count_nonzero(variances[self._rare])) - 1
        if further_parts >= 0 and self.gain_of(self._rare, variances) < self.needed + self.to_stay * further_parts:
            variances[self._rare] = 0
            self._add(variances, [at for at in self._learnt if at not in self._rare])
        return variances

    def _add(self, variances: Floats, parts: list[int]) -> None:
        """The strongest part first, since a weaker one may only resemble it."""
        while out := [at for at in parts if not variances[at]]:
            first = self.to_stay if self.any_in(variances) else _PROMISING * self.needed
            each = zip(self._each(out, variances), out, strict=True)
            if not (worthy := [(e, at) for e, at in each if e.gain > (first if at in self._rare else self.to_stay)]):
                return
            evidence, part = max(worthy)
            variances[part] = evidence.variance


def learn_widths(found: Fit) -> tuple[BenchTerms, float]:
    """The terms with their new widths, and the gain from that; 0 if they are as they were."""
    bench = found.point.bench
    if not any(each.part.learnt for each in bench.parts):
        return bench, 0.0
    evidence = TermEvidence.of(found)
    variances = evidence.best()
    gain = evidence.priced(evidence.now) - evidence.priced(variances)
    if gain < _SAME_GAIN and evidence.any_in(variances) == evidence.any_in(evidence.now):
        return bench, 0.0
    return evidence.bench_with(variances, evidence.cost(variances)[0]), max(gain, _SAME_GAIN)
