"""The structured table: states lie near the ramp, and share much of how they depart from it.

    x_nk = frame_nk · (z_n + size_n·(typical_nk + shared_k + own_nk + jump_nk))

    frame       the ramp, turned to the element's phase. In it, real parts are gain and imaginary parts phase.
    z, size     the element's offset, which is free, and its rms amplitude
    typical     what earlier units of the design showed, or zero
    shared      what all channels of this unit have in common
    own         each channel's own part
    jump        zero for nearly every state. It gives the prior heavy tails, so that one bad state stays bad.

Shared and own are sums of harmonics of the code with Gaussian amplitudes. Each band of harmonics has a variance for
gain and one for phase, and those are learnt, so smoothness is learnt too.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from labcal.core.numeric import Bools, Complexes, Floats, Ints
from labcal.core.prior import Prior

__all__ = ["BANDS", "FREE_VARIANCE", "StructuredTable", "bands", "harmonics", "vague_prior"]

_BAND_EDGES = (3, 7, 17)
"""The first harmonics of the later bands. A shifter's smooth errors lie in the lowest two."""
BANDS = len(_BAND_EDGES) + 1
_ONE_BAND_CODES = 8
"""So few codes have too few harmonics to learn more than one variance from."""
_BAND_MIDDLES = np.array([1.0, 4, 12, 40])
"""The harmonic that stands for each band."""
_OWN, _SHARED = 0.008, 0.003
"""Variances to start from: 6 degrees and 0.9 dB in all, a mediocre shifter."""
FREE_VARIANCE = 0.5
"""Under this a state may be anywhere within about its element's size, which is no smoothing to speak of."""
_LEAST_SIZE = 0.01
"""Of the strongest element, so that one which starts at zero can still grow."""


@cache
def harmonics(codes: int) -> Floats:
    """Codes x (codes - 1) orthonormal cosines and sines. The constant belongs to the offset."""
    index = np.arange(codes - 1)
    basis = np.cos(2 * np.pi * np.outer(np.arange(codes), index // 2 + 1) / codes - np.pi / 2 * (index % 2))
    return np.asarray(basis / np.linalg.norm(basis, axis=0))


@cache
def bands(codes: int) -> Ints:
    """The band of each column of `harmonics`."""
    return np.searchsorted(_BAND_EDGES if codes > _ONE_BAND_CODES else (), np.arange(codes - 1) // 2 + 1, side="right")


def vague_prior(elements: int, codes: int) -> Prior:
    """A fine shifter is expected to be smooth, so its low harmonics get more of the variance."""
    smooth = np.tile(np.maximum(1, codes / (_ONE_BAND_CODES * _BAND_MIDDLES)), (2, 1))
    return Prior(np.zeros((elements, codes), complex), np.log(_OWN * smooth), np.log(_SHARED * smooth))


@dataclass(frozen=True, eq=False)
class StructuredTable:
    states: Complexes
    prior: Prior
    ramp: Complexes
    frame: Complexes
    size: Floats
    own: Floats
    """(gain, phase) x bands: the log variance of a harmonic."""
    shared: Floats
    odd: Floats
    """By how many nepers each element's own variance exceeds the others'."""
    jumps: Complexes
    jump_variance: Floats
    """Of the gain and of the phase of each state's jump."""
    let_go: bool = False
    """True if the own variance is held at FREE_VARIANCE, so that the table rests on the readings alone."""

    @classmethod
    def near(cls, offsets: Complexes, prior: Prior, ramp: Complexes) -> "StructuredTable":
        """Each element at its offset, with the typical shape."""
        table, none = np.outer(offsets, ramp) * (1 + prior.typical), np.zeros(prior.typical.size)
        odd = np.zeros(len(offsets))
        return cls(
            table.ravel(), prior, ramp, table, odd, prior.own, prior.shared, odd, none.astype(complex), none
        ).centred()

    @property
    def is_free(self) -> bool:
        """Even when it is let go of, it keeps a prior, and the algebra that goes with one."""
        return False

    @property
    def unheld(self) -> Bools:
        """The states that the prior has more or less let go of."""
        return np.repeat(self.odd > 0, len(self.ramp)) | (self.jump_variance > 0) | self.let_go

    @property
    def table(self) -> Complexes:
        return self.states.reshape(self.prior.typical.shape)

    @property
    def jump_chance(self) -> Floats:
        """That each state has jumped."""
        return self.jump_variance / FREE_VARIANCE

    @property
    def offsets(self) -> Complexes:
        """Each element's part on the ramp."""
        return np.asarray(self.table @ self.ramp.conj() / len(self.ramp))

    def centred(self) -> "StructuredTable":
        """With the frame and the sizes of the states as they now are. Both stand still during a step of the fit."""
        frame = np.outer(np.exp(1j * np.angle(self.offsets)), self.ramp)
        size = np.sqrt(np.mean(np.abs(self.table) ** 2, axis=1))
        return replace(self, frame=frame, size=np.maximum(size, _LEAST_SIZE * size.max()))

    def freed(self) -> "StructuredTable":
        own, none = np.full_like(self.own, np.log(FREE_VARIANCE)), np.zeros(len(self.states))
        return replace(self, own=own, odd=0 * self.odd, jumps=none.astype(complex), jump_variance=none, let_go=True)

    def scaled(self, gains: Floats) -> "StructuredTable":
        return replace(self, states=(self.table * gains[:, None]).ravel(), size=self.size * gains)

    def jumped(self, which: Ints, places: Complexes) -> "StructuredTable":
        """With these states moved, by jumps that are free."""
        states, jumps, variance = self.states.copy(), self.jumps.copy(), self.jump_variance.copy()
        if not self.let_go:
            jumps[which] += (places - states[which]) / (self.frame * self.size[:, None]).ravel()[which]
            variance[which] = FREE_VARIANCE
        states[which] = places
        return replace(self, states=states, jumps=jumps, jump_variance=variance)

    def with_jumps(self, variance: Floats) -> "StructuredTable":
        return replace(self, jumps=self.jumps * (variance > 0), jump_variance=variance)

    @cached_property
    def own_widths(self) -> Floats:
        """Elements x (gain, phase) x harmonics: prior standard deviations."""
        return np.asarray(np.exp((self.own[:, bands(len(self.ramp))] + self.odd[:, None, None]) / 2))

    @cached_property
    def shared_widths(self) -> Floats:
        return np.asarray(np.exp(self.shared[:, bands(len(self.ramp))] / 2))

    @cached_property
    def expected(self) -> Complexes:
        """Elements x codes: what the prior expects, given the offsets as they are."""
        typical = self.size[:, None] * self.prior.typical
        jumps = self.size[:, None] * self.jumps.reshape(self.frame.shape)
        offsets = np.mean(self.table * self.frame.conj() - typical - jumps, axis=1, keepdims=True)
        return np.asarray(self.frame * (offsets + typical))

    @cached_property
    def prior_cost(self) -> float:
        """Σ amplitude² / variance, with each harmonic split between shared and own as the prior likes best.

        For amplitudes c_n with own variances o_n and the shared one s: Σ c²/o - (Σ c/o)² / (1/s + Σ 1/o).
        """
        rest = (self.table - self.expected) * self.frame.conj() / self.size[:, None]
        rest -= self.jumps.reshape(rest.shape)
        amplitudes = np.stack([rest.real, rest.imag], axis=1) @ harmonics(len(self.ramp))
        precision = self.own_widths**-2
        pooled = (amplitudes * precision).sum(axis=0) ** 2 / (self.shared_widths**-2 + precision.sum(axis=0))
        jumping = self.jump_variance > 0
        of_jumps = np.sum(np.abs(self.jumps[jumping]) ** 2 / self.jump_variance[jumping])
        return float(np.sum(amplitudes**2 * precision) - pooled.sum() + of_jumps)

    def towards(self, other: "StructuredTable", share: float) -> "StructuredTable":
        states, size = self.states + share * (other.states - self.states), self.size + share * (other.size - self.size)
        return replace(self, states=states, size=size, jumps=self.jumps + share * (other.jumps - self.jumps))
