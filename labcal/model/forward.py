"""What a setting reads. This is the only forward model: the fit, the chooser and `verify` all predict through it.

    F = L + Σ x·exp(u)          over the states that are on
    y = meter(g·|F|²) + noise

    x       a state's response in use, from the table, at its gain code
    u       what wander, heating, droop and coupling do to that element in this reading
    L       leakage
    g       drift, and steps at resumes
    meter   its curve, and then its memory

A complex slope s stands for dy = Re(conj(s)·dx), so its real and imaginary parts are the slopes against those of x.
"""

from typing import Any

import numpy as np
from scipy import sparse

from labcal.core.numeric import Complexes, Floats
from labcal.model.bench import BenchTerms
from labcal.model.gains import GainTable
from labcal.model.log import Log
from labcal.model.term import Applied, Stage, Term

__all__ = ["Prediction"]

_MOST_DENSE = 4_000_000
"""Slopes with more numbers than this are kept sparse, where the terms are."""
_LEAST_PASSED = 0.05
"""No reading is trusted as if the meter passed less of the noise than this, since its curve is only estimated."""


class Prediction:
    def __init__(self, log: Log, states: Complexes, bench: BenchTerms, gains: GainTable | None = None) -> None:
        """Terms that are out of the fit do nothing, and are passed over."""
        self._log, self._bench, self._gains = log, bench, gains
        self._applied: dict[Term, Applied] = {}
        self._of_terms = np.exp(self._through(Stage.ELEMENTS, np.zeros(len(log.row), complex)))
        self.factor: Complexes = self._of_terms * gains.factor(log) if gains else self._of_terms
        """What multiplies each entry's state at full gain: exp(u), and the effect of its gain code."""
        self._states = states
        self.parts: Complexes = states[log.on.indices] * self.factor
        self.field: Complexes = self._through(Stage.FIELD, log.summed(self.parts))
        self.at_meter: Floats = self._through(Stage.LEVEL, np.abs(self.field) ** 2)
        self.power: Floats = self._through(Stage.METER, self.at_meter)

    def _through(self, stage: Stage, signal: np.ndarray) -> np.ndarray:
        bench = self._bench
        for term, at in bench.places.items():
            if term.stage is stage and bench.fitted[at].any():
                self._applied[term] = term.apply(signal, self._log, bench.values[at])
                signal = self._applied[term].signal
        return signal

    def _by_power(self, stage: Stage, after: Term | None = None) -> Floats:
        """The slope of y against the power on its way into that stage, or out of that term."""
        terms = list(self._applied)
        slope = np.ones(len(self._log))
        for term in terms[terms.index(after) + 1 :] if after else terms:
            if term.stage >= stage:
                slope = slope * self._applied[term].by_signal
        return slope

    @property
    def by_power(self) -> Floats:
        """dy / d|F|²."""
        return self._by_power(Stage.LEVEL)

    @property
    def by_field(self) -> Complexes:
        return np.asarray(2 * self.by_power * self.field)

    @property
    def passed_noise(self) -> Floats | float:
        """q of `Noise`. Noise on the field has the variance 2·f·P ahead of the meter, and (dy/dP)² times that after."""
        if (curve := self._bench.term("nonlinear")) not in self._applied:
            return 1.0
        read, slope, _ = self._applied[curve]
        gain = np.divide(read, self.at_meter, out=np.ones(len(read)), where=self.at_meter > 0)
        return np.asarray(np.maximum(slope**2 / gain, _LEAST_PASSED))

    def by_states(self, weight: Floats) -> Complexes:
        """The slope of each entry's weighted reading against its state."""
        return np.asarray((weight * self.by_field)[self._log.row] * self.factor.conj())

    def by_factors(self, weight: Floats, basis: Any) -> Any:
        """The weighted readings' slopes against values v, where u changes by basis · v."""
        log = self._log
        pull = (weight * self.by_field).conj()[log.row] * self.parts
        summing = sparse.csr_array((pull, np.arange(len(pull)), log.on.indptr), shape=(len(log), len(pull)))
        return (summing @ basis).real

    def by_gain_factors(self, weight: Floats) -> Complexes:
        """For each entry: Re(this · d) is what its weighted reading gains if its gain code's effect changes by d."""
        log = self._log
        return np.asarray((weight * self.by_field).conj()[log.row] * self._states[log.on.indices] * self._of_terms)

    def by_values(self, weight: Floats) -> Any:
        """The slopes against the gain table's values, if there is one, and then those of `by_terms`."""
        if self._gains is None:
            return self.by_terms(weight)
        by_gains = self._gains.real_slopes(self._gains.slopes(self._log, self.by_gain_factors(weight)))
        by_terms = self.by_terms(weight)
        return np.hstack([by_gains, by_terms.toarray() if sparse.issparse(by_terms) else by_terms])

    def by_terms(self, weight: Floats) -> Any:
        """Readings x fitted values: the weighted readings' slopes against each value over its width."""
        bench, blocks = self._bench, []
        dense = len(weight) * bench.fitted.sum() <= _MOST_DENSE
        for term, applied in self._applied.items():
            if term.stage is Stage.ELEMENTS:
                block = self.by_factors(weight, applied.by_values())
            elif term.stage is Stage.FIELD:
                block = ((weight * self.by_field).conj()[:, None] * applied.by_values()).real
            else:
                block = (weight * self._by_power(Stage.LEVEL, term))[:, None] * applied.by_values()
            widths = bench.widths[bench.places[term]]
            block = block.toarray() if dense and sparse.issparse(block) else block
            blocks.append((block if widths.all() else block[:, widths > 0]) * widths[widths > 0])
        if any(map(sparse.issparse, blocks)):
            return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
        return np.hstack([np.zeros((len(weight), 0)), *blocks])
