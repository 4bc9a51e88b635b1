"""The table over gain codes. It multiplies the table at full gain, which may be the free or the structured one.

    x_ngk = x_nk · (exp(u_ngk) + b_n·(1 - a_g)·conj(ramp_k))
    u_ngk = typical_gk + Σ value·(shape(g) - shape(last))·wave(k)

    x_nk    element n at phase code k and at the last gain code, where the bracket is 1
    u       a complex log gain. Its values are shared by all elements or are one's own; `gain_shapes.py` has the shapes.
    typical what earlier units of the design showed, or zero
    a       the amplitude of gain code g on a typical element
    b       a field that follows neither code: what the element leaks when off, or what passes around its gain stage

Every value has a Gaussian prior, with one variance for its gain and one for its phase. Those are learnt.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from labcal.core.numeric import Bools, Complexes, Floats, Ints
from labcal.model.gain_shapes import GainPart, gain_parts
from labcal.model.log import Log
from labcal.model.term import GAIN_AND_PHASE

__all__ = ["GainTable", "StuckGain", "acting_as"]

_AFTER_EARLIER_UNITS = 0.1
"""Of a shared part's plausible size. One unit's curve differs from the next by far less than one design's does."""


class StuckGain(NamedTuple):
    element: int
    bit: int | None
    """None if the whole control is."""
    level: int = 1
    falling: bool = False
    """Whether the chip counts down from the strongest code. Its bits are others, unless the count is a power of two."""


def acting_as(stuck: StuckGain, codes: Ints) -> Ints:
    """The gain code that each one turns into. `codes` has an entry for each."""
    if stuck.bit is None:
        return np.full_like(codes, len(codes) - 1)
    last = len(codes) - 1
    on_chip = last - codes if stuck.falling else codes
    on_chip = np.minimum(on_chip & ~(1 << stuck.bit) | stuck.level << stuck.bit, last)
    return np.asarray(last - on_chip if stuck.falling else on_chip)


@dataclass(frozen=True, eq=False)
class GainTable:
    """Values run part by part, and within an own part element by element."""

    parts: tuple[GainPart, ...]
    elements: int
    values: Complexes
    log_variance: Floats
    """A row for each band of each part, and a column each for gain and phase."""
    expected_log_variance: Floats
    """The same, before any reading."""
    typical: Complexes
    fitted: Bools
    """False for the values of a rare part, which are then zero."""
    ramp: Complexes
    stuck: tuple[StuckGain, ...] = ()

    @classmethod
    def unread(cls, log: Log, typical: Complexes | None = None) -> "GainTable":
        """Before any reading. With no earlier units, no gain code is expected to do anything."""
        parts, shared = gain_parts(np.ones(log.gain_codes), log.codes), 1 if typical is None else _AFTER_EARLIER_UNITS
        sizes = [len(part.band) * (log.elements if part.own else 1) for part in parts]
        values, fitted = np.zeros(sum(sizes), complex), np.repeat([not part.rare for part in parts], sizes)
        expected = 2 * np.log(np.vstack([part.plausible * np.full(2, 1 if part.own else shared) for part in parts]))
        typical = np.zeros((log.gain_codes, log.codes), complex) if typical is None else typical
        return cls(parts, log.elements, values, expected, expected, typical, fitted, log.ramp).centred()

    def curve_alone(self) -> "GainTable":
        """With the parts of the curve in the fit, and b. The first readings show no more, and it is quicker."""
        *parts, _ = self.parts
        fitted = self.fitted.copy()
        for part in (part for part in parts if not part.is_of_the_curve):
            fitted[self.places[part.name]] = False
        return replace(self, fitted=fitted)

    def by_band(self, numbers: Floats) -> Floats:
        """From one number for each in `scaled`, their sum for each entry of `log_variance`."""
        sums = np.zeros(self.log_variance.shape)
        np.add.at(sums, self.band[self.fitted], numbers.reshape(-1, 2))
        alike = np.concatenate([[part.plausible.shape[1] == 1] * len(part.plausible) for part in self.parts])
        return np.where(alike[:, None], sums.sum(axis=1, keepdims=True), sums)

    @cached_property
    def places(self) -> dict[str, Ints]:
        """Each part's values: a row for each element, or one that all share."""
        places, start = {}, 0
        for part in self.parts:
            rows = self.elements if part.own else 1
            places[part.name] = start + np.arange(rows * len(part.band)).reshape(rows, -1)
            start += places[part.name].size
        return places

    @cached_property
    def band(self) -> Ints:
        """Each value's row of `log_variance`."""
        firsts = np.cumsum([0, *(len(part.plausible) for part in self.parts[:-1])])
        each = zip(self.parts, firsts, strict=True)
        return np.concatenate([np.resize(first + part.band, self.places[part.name].size) for part, first in each])

    @cached_property
    def widths(self) -> Floats:
        """The priors' standard deviations, of gain and of phase in turn, for the values in the fit."""
        return np.asarray(np.exp(self.log_variance[self.band[self.fitted]] / 2).ravel())

    @property
    def scaled(self) -> Floats:
        """Those values, each over its width."""
        return np.asarray(self.values[self.fitted].view(float) / self.widths)

    def with_scaled(self, scaled: Floats) -> "GainTable":
        values = np.zeros(len(self.values), complex)
        values[self.fitted] = (scaled * self.widths).view(complex)
        return replace(self, values=values)

    @cached_property
    def curve(self) -> Complexes:
        """u of each gain code on a typical element, as the mean over its phase codes."""
        shared = [part for part in self.parts if part.is_of_the_curve]
        curve = self.typical.mean(axis=1) + sum(
            part.by_gain @ self.values[self.places[part.name][0]] for part in shared
        )
        return np.asarray(curve - curve[-1])

    def through(self, gains: Ints, curve: Complexes, sigma: Floats) -> "GainTable":
        """With the likeliest values that bring the curve to these, within `sigma`. For shapes S and variances V:

        v = V·Sᵀ·(S·V·Sᵀ + sigma²)⁻¹·(curve - the present one)
        """
        parts = [part for part in self._parts_in_fit if part.is_of_the_curve]
        at = np.concatenate([self.places[part.name][0] for part in parts])
        shapes = np.hstack([part.by_gain[gains] - part.by_gain[-1] for part in parts])
        values, missing = self.values.copy(), curve - self.curve[gains]
        for unit, variance in zip(GAIN_AND_PHASE, np.exp(self.log_variance[self.band[at]]).T, strict=True):
            covariance = shapes * variance @ shapes.T + np.diag(sigma**2)
            values[at] += unit * variance * (shapes.T @ np.linalg.solve(covariance, (missing / unit).real))
        return replace(self, values=values).centred()

    def centred(self) -> "GainTable":
        """With the shapes that follow the level brought up to date. That moves the table, so it is for a start only."""
        return replace(self, parts=gain_parts(np.exp(self.curve.real), self.typical.shape[1]))

    @cached_property
    def acts_as(self) -> Ints:
        """Elements x gain codes: the code that each really gets."""
        codes = np.tile(np.arange(len(self.curve)), (self.elements, 1))
        for each in self.stuck:
            codes[each.element] = acting_as(each, codes[each.element])
        return codes

    @cached_property
    def _parts_in_fit(self) -> list[GainPart]:
        return [part for part in self.parts if self.fitted[self.places[part.name]].any()]

    def _sum(self, part: GainPart) -> Complexes:
        """Elements x gain codes x the part's shapes over phase codes: what multiplies each of those."""
        values = self.values[self.places[part.name]].reshape(-1, part.by_gain.shape[1], part.by_code.shape[1])
        total = np.broadcast_to(part.by_gain @ values, (self.elements, *part.by_gain.shape[:1], values.shape[2]))
        total = np.take_along_axis(total, self.acts_as[..., None], axis=1)
        return np.asarray(total - total[:, -1:])

    @cached_property
    def _sums(self) -> tuple[Complexes, Floats, Complexes]:
        """For u: the sums of all parts side by side, and their waves. Last, b·(1 - a), elements x gain codes."""
        *parts, bypass = self._parts_in_fit
        sums = np.concatenate([self._sum(part) for part in parts], axis=2)
        return sums, np.hstack([part.by_code for part in parts]), self._sum(bypass)[..., 0]

    @property
    def _against_the_ramp(self) -> Complexes:
        return self.ramp.conj()

    def whole(self) -> Complexes:
        """The bracket, for elements x gain codes x codes."""
        sums, waves, bypass = self._sums
        typical = self.typical[self.acts_as] - self.typical[self.acts_as[:, -1:]]
        return np.asarray(np.exp(typical + sums @ waves.T) + bypass[..., None] * self._against_the_ramp)

    def _through_the_stage(self, log: Log) -> Complexes:
        """exp(u) of each entry."""
        sums, waves, _ = self._sums
        gain, last = self.acts_as[log.element, log.gain], self.acts_as[log.element, -1]
        typical = self.typical[gain, log.code] - self.typical[last, log.code]
        return np.asarray(np.exp(typical + np.einsum("ij,ij->i", sums[log.element, log.gain], waves[log.code])))

    def factor(self, log: Log) -> Complexes:
        """The bracket, for each entry."""
        return self._through_the_stage(log) + self._sums[2][log.element, log.gain] * self._against_the_ramp[log.code]

    def _shapes(self, part: GainPart, log: Log) -> Floats:
        """Entries x the part's values, or one element's."""
        by_gain = part.by_gain[self.acts_as] - part.by_gain[self.acts_as[:, -1:]]
        return (by_gain[log.element, log.gain, :, None] * part.by_code[log.code, None]).reshape(len(log.row), -1)

    def entry_slopes(self, part: GainPart, log: Log, pull: Complexes) -> Complexes:
        """For a part of u: the slopes of each entry's pull·bracket against the part's values, or its element's."""
        return np.asarray((pull * self._through_the_stage(log))[:, None] * self._shapes(part, log))

    def _summed(self, part: GainPart, log: Log, pull: Complexes) -> Complexes:
        """Readings x those of the part's values that are in the fit."""
        shapes = self._shapes(part, log)
        if not part.own:
            summing = sparse.csr_array((pull, np.arange(len(pull)), log.on.indptr), shape=(len(log), len(pull)))
            return np.asarray(summing @ shapes)
        has_it = self.fitted[self.places[part.name][:, 0]]
        slopes, of_those = np.zeros((len(log), has_it.sum(), shapes.shape[1]), complex), has_it[log.element]
        slopes[log.row[of_those], has_it.cumsum()[log.element[of_those]] - 1] = (pull[:, None] * shapes)[of_those]
        return slopes.reshape(len(log), -1)

    def slopes(self, log: Log, pull: Complexes) -> Complexes:
        """Readings x the values in the fit: the slopes of Σ pull·bracket, over each reading's entries."""
        *parts, bypass = self._parts_in_fit
        through = pull * self._through_the_stage(log)
        blocks = [self._summed(part, log, through) for part in parts]
        blocks.append(self._summed(bypass, log, pull * self._against_the_ramp[log.code]))
        return np.hstack(blocks)

    def real_slopes(self, slopes: Complexes) -> Floats:
        """From `slopes`, those of the real part against each number in `scaled`: Re(s·(a + jb)) = Re s·a - Im s·b."""
        return np.asarray(slopes.conj().view(float) * self.widths)
