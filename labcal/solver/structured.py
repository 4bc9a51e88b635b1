"""The structured fit: states, and the variances of their prior, from readings with many elements on."""

from copy import copy
from dataclasses import replace

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Bools, Complexes, Floats, ideal_ramp
from labcal.core.prior import Prior
from labcal.solver import determinacy
from labcal.solver.estimate import Estimate, student_widening
from labcal.solver.gains import drift_terms, level_terms
from labcal.solver.grouped import Grouped, Scales
from labcal.solver.noise import Noise
from labcal.solver.problem import Problem
from labcal.solver.starts import first_noise, fit_ramp
from labcal.solver.structure import BANDS, bands, curvature, newton_step
from labcal.solver.threads import one_blas_thread

__all__ = ["Structured"]

_FIELD, _RELATIVE_TO_FIELD, _LEAK_AND_DRIFT = np.log(1e-3), -6.0, np.log([1e-3, 1e-3])
_LEFT_OUT = 1e-3
"""The weight of an outlier: too small to pull, large enough to show how well it is predicted."""
_UNUSUAL = np.log(8)
_FREE = np.log(0.5)
"""An own variance under which a state may be anywhere within about its element's size: no smoothing to speak of."""
_WORTH_READING = np.log(0.01)
"""If every state must be fixed, readings are chosen as if each were at least 6 degrees and 0.9 dB from the rest."""
_UNFIXED = 0.1
"""A free state that keeps more than this share of its prior variance has not been fixed by the readings."""
_OFF_THE_RAMP = 0.6
"""Of the typical element's part on the ramp. Healthy ones stay above this; a stuck quarter-turn bit leaves 0.7."""
_ONE_GROUP = 16
"""Up to this many elements are solved together anyway, so any of them may be the anchor."""
_SETTLED = 0.04


class Structured:
    """Keeps its state between calls, so that each batch of readings costs only a few steps."""

    def __init__(self, prior: Prior, *, every_state: bool = False) -> None:
        self._least_own, self._free = _WORTH_READING if every_state else -np.inf, False
        self.prior, self._own, self._shared = prior, prior.own.copy(), prior.shared.copy()
        self._odd = np.zeros(len(prior.typical))
        """How much larger, in nepers, each element's own variance is than the others'."""
        self._doubt = np.zeros_like(self._own)
        """The standard deviation of each own log variance."""
        self._unknown = np.zeros(len(prior.typical))
        """What is still unknown of each element's states. Its part across the field adds power, as noise does."""
        self.noise = Noise(3e-3, 1e-5)
        self._nuisance = _LEAK_AND_DRIFT.copy()
        self._unit_w, self._c, self._used = 0.0, np.zeros(0), np.zeros(0, bool)

    @one_blas_thread
    def fit(self, problem: Problem, steps: int) -> None:
        if missing := set(range(problem.elements)) - set((problem.on.indices // problem.codes).tolist()):
            raise UndeterminedError(f"No reading has element {min(missing)} on. Finish the run first.")
        if not self._unit_w:
            self._start(problem)
            steps += 6
        self.problem = problem = replace(
            problem, power=problem.power * problem.unit_w / self._unit_w, unit_w=self._unit_w
        )
        self.codes_on = np.full((len(problem.power), problem.elements), -1)
        element, code = np.divmod(problem.on.indices, problem.codes)
        self.codes_on[np.repeat(np.arange(len(problem.power)), problem.count_on), element] = code
        drift = drift_terms(problem)
        self._terms, self._gains = drift.shape[1], np.hstack([drift, level_terms(problem)])
        if len(self._c) != self._gains.shape[1]:
            self._c = np.zeros(self._gains.shape[1])
        self._used = np.append(self._used, np.ones(len(problem.power) - len(self._used), bool))
        self.noise = replace(self.noise, detector=first_noise(problem).detector)
        for step in range(steps):
            self.anchor = self._best_anchor()
            moved = self._step(self._own)
            if step and max(self._learn(), self._screen(), moved) < _SETTLED:
                break
        # A variance that the readings barely show may well be larger than its best guess, and the error bars with it.
        self._step(np.maximum(self._own + np.minimum(self._doubt, 0.35), self._least_own))

    @one_blas_thread
    def set_free(self, steps: int) -> None:
        """After `fit`: let go of the prior, so that the table rests on the readings alone.

        Readings that were left out come back, since one bad state is all that may have been wrong with them.
        """
        self._free, self._used = True, np.ones_like(self._used)
        for step in range(steps):
            moved = self._free_step()
            if step > 1 and max(self._learn_noise(), self._screen(), moved) < _SETTLED:
                break
        self._free_step()

    def _free_step(self) -> float:
        return self._step(np.full_like(self._own, _FREE))

    def _inferred(self, variance: Floats) -> Bools:
        """Mostly from the model: the readings alone leave the state over twice as uncertain in variance, or unfixed."""
        alone = self
        if not self._free:
            alone = copy(self)
            alone._free_step()
        left = alone.posterior.covariance()[0]
        unfixed = left > _UNFIXED * 2 * np.exp(_FREE) * alone.posterior.scales.size.max() ** 2
        unread = self.problem.on.T @ self._used == 0
        return np.asarray((unfixed | (left > 2 * variance)).ravel() | unread)

    def _best_anchor(self) -> int:
        """The busiest element. But its part on the ramp fixes the origin of phase, and a stuck shifter has none."""
        busiest = int((self.codes_on[self.problem.count_on > 1] >= 0).sum(axis=0).argmax())
        on_ramp = np.abs(self.table @ self._ramp.conj())
        stuck = on_ramp[busiest] < _OFF_THE_RAMP * np.median(on_ramp)
        return int(on_ramp.argmax()) if stuck and len(on_ramp) <= _ONE_GROUP else busiest

    def _start(self, problem: Problem) -> None:
        ramp = fit_ramp(problem).unknowns
        self._ramp = ideal_ramp(problem.codes, problem.phase_sense)
        self.table: Complexes = np.outer(ramp[: problem.elements], self._ramp) * (1 + self.prior.typical)
        self._leak, self._unit_w = complex(ramp[problem.elements :].sum()), problem.unit_w

    def _step(self, own: Floats) -> float:
        """One Gauss-Newton step; returns how far the predictions moved, in units of ten times the noise."""
        problem, noise, band = self.problem, self.noise, bands(self.problem.codes)
        self.frame = np.outer(np.exp(1j * np.angle(self.table @ self._ramp.conj())), self._ramp)
        size = np.sqrt(np.mean(np.abs(self.table) ** 2, axis=1))
        size = np.maximum(size, 0.01 * size.max())
        self._field = field = problem.on @ self.table.ravel() + self._leak
        gain = np.exp(np.clip(self._gains @ self._c, -5, 5))
        self._predicted = gain * np.abs(field) ** 2
        mean = noise.mean(self._predicted)
        heed = np.where(self._used, 1, _LEFT_OUT)
        self._weight = heed / np.sqrt(noise.variance(mean))
        self._pull = pull = 2 * self._weight * gain * field.conj()
        self._residual = noise.flatten(problem.power) - noise.flatten(mean)
        typical = size[:, None] * self.prior.typical * self.frame
        of_gains = (self._weight * self._predicted)[:, None] * self._gains
        target = self._residual * heed + (pull * (field - problem.on @ typical.ravel())).real + of_gains @ self._c
        leak, drift = np.exp(self._nuisance / 2)
        scales = Scales(
            size,
            np.exp((own[:, band] + self._odd[:, None, None]) / 2),
            np.exp(self._shared[:, band] / 2),
            np.array([leak * problem.leaks] * 2 + [drift] * self._terms + [1.0] * (len(self._c) - self._terms)),
        )
        slope = pull[:, None] * self.frame[np.arange(problem.elements), self.codes_on] * (self.codes_on >= 0)
        extra = np.column_stack([pull.real, -pull.imag, of_gains])
        self.posterior = posterior = Grouped(self.codes_on, slope, extra, target, scales, self.anchor)
        change = (posterior.states[:, 0] + 1j * posterior.states[:, 1]) * self.frame + typical - self.table
        self.table = self.table + change / max(1, np.sqrt(np.mean(abs(change) ** 2, axis=1)).max() / (0.6 * size.max()))
        self._unknown = size**2 * (scales.own**2 * (1 - posterior.own_seen)).mean(axis=(1, 2))
        values = posterior.extra * scales.extra
        self._leak, self._c = complex(*values[:2]), values[2:]
        return float(np.std(posterior.residual - self._residual * heed)) / 10

    def _learn(self) -> float:
        """A Newton step on the evidence for each log variance; returns the largest."""
        post, prior = self.posterior, self.prior
        in_band = np.eye(BANDS)[bands(self.problem.codes)]
        excess, information = post.own**2 - post.own_seen, curvature(post.own_seen)
        own = newton_step(
            excess.sum(axis=0) @ in_band, information.sum(axis=0) @ in_band, self._own - prior.own, prior.width
        )
        self._doubt = ((post.own_seen**2).sum(axis=0) @ in_band / 2 + prior.width**-2) ** -0.5
        away = self._shared - prior.shared
        shared = newton_step(
            (post.shared**2 - post.shared_seen) @ in_band, curvature(post.shared_seen) @ in_band, away, prior.width
        )
        each, known = excess.sum(axis=(1, 2)), information.sum(axis=(1, 2))
        odd = (self._odd > 0.7) | (each - np.median(each).clip(0) > 4 * np.sqrt(2 * known) + 4)
        self._odd = np.where(odd, self._odd + newton_step(each, known, self._odd, 4), 0).clip(0, 12)
        parts = [slice(0, 2), slice(2, 2 + self._terms)]
        stats = np.array(
            [[np.sum(post.extra[p] ** 2 - post.extra_seen[p]), np.sum(post.extra_seen[p] ** 2)] for p in parts]
        )
        self._nuisance += newton_step(stats[:, 0], stats[:, 1], self._nuisance - _LEAK_AND_DRIFT, 2.5)
        self._own, self._shared = (self._own + own).clip(-25, 6), (self._shared + shared).clip(-25, 6)
        return float(max(abs(own).max(), abs(shared).max() / 2, self._learn_noise()))

    def _learn_noise(self) -> float:
        post, noise, mean = self.posterior, self.noise, self.noise.mean(self._predicted)
        shares = np.array([2 * noise.field * mean, noise.relative * mean**2]) * self._weight**2
        excess, information = shares @ (post.residual**2 - post.room), shares**2 @ curvature(post.room)
        away = np.log([noise.field, noise.relative / noise.field]) - [_FIELD, _RELATIVE_TO_FIELD]
        field, relative = newton_step(excess, information, away, 3)
        self.noise = Noise(
            max(noise.field * np.exp(field), 1e-9), noise.relative * np.exp(relative + field / 2), noise.detector
        )
        return float(abs(field))

    @property
    def _studentised(self) -> Floats:
        post = self.posterior
        spread = np.where(self._used, post.room, _LEFT_OUT**2 + (1 - post.room).clip(0))
        return np.asarray(post.residual / np.sqrt(spread.clip(1e-12)))

    def _screen(self) -> float:
        size = np.abs(self._studentised)
        limit = 4.5 * max(1.4826 * float(np.median(size)), 0.5)
        used = size < np.where(self._used, max(limit, size[self._used].max() / 1.5), limit)
        changed, self._used = bool((used != self._used).any()), used
        return float(changed)

    @one_blas_thread
    def estimate(self, *, final: bool = True) -> Estimate:
        problem, post, frame = self.problem, self.posterior, self.frame
        freedom, flat = float(post.room[self._used].sum()), self.noise.flatten(problem.power)
        if final or len(flat) > 16 * problem.elements:  # early on, a faulty element can pass for noise
            determinacy.require_signal(problem, flat, 1, max(freedom, 30))
        widen = student_widening(freedom) if self._free else 1 + 7 / len(problem.power)  # the variances are estimates
        variance, pseudo = post.covariance()

        def covariance_with(weights: Complexes) -> Complexes:
            turned = weights.reshape(frame.shape) * frame.conj()
            parts = post.covariance_with(
                np.stack([turned.real, turned.imag], axis=1)[None], np.arange(problem.elements)
            )[0]
            return np.asarray(widen * ((parts[:, 0] + 1j * parts[:, 1]) * frame).ravel())

        extra, basis = post.extra_covariance, self._gains[:, : self._terms]
        drift, of_drift = basis @ self._c[: self._terms], extra[2 : 2 + self._terms, 2 : 2 + self._terms]
        return Estimate(
            problem,
            self.table.ravel(),
            widen * variance.ravel(),
            widen * np.asarray(pseudo * frame**2, complex).ravel(),
            covariance_with,
            self.noise,
            freedom,
            self._predicted,
            self._residual,
            self._studentised,
            1 - post.room,
            self._used,
            drift,
            drift_score=float(np.max(abs(drift) / np.sqrt(((basis @ of_drift) * basis).sum(axis=1) + 1e-300))),
            leakage=self._leak,
            leakage_variance=float(extra[0, 0] + extra[1, 1]),
            doubtful=np.zeros(problem.states, bool),
            inferred=self._inferred(variance) if final else np.zeros(problem.states, bool),
            findings=(*self._superposition(), *self._unusual()),
        )

    def _superposition(self) -> list[Finding]:
        """Would a loss that grows with power, or a pull between neighbours that are both on, fit much better?"""
        lit = self.codes_on >= 0
        neighbours = np.pad(lit[:, 1:], ((0, 0), (0, 1))).astype(int) + np.pad(lit[:, :-1], ((0, 0), (1, 0)))
        pulled = self._pull * (self.table[np.arange(lit.shape[1]), self.codes_on] * lit * neighbours).sum(axis=1)
        loss = self._weight * self._predicted**2 / self._predicted.max()
        blur = self._weight * (lit @ self._unknown)
        suspects = {
            "compression. Lower the level, or max_on": self.posterior.score(np.column_stack([blur, loss])),
            "coupling between elements": self.posterior.score(np.column_stack([blur, pulled.real, -pulled.imag])),
        }
        cause, (best, saved) = max(suspects.items(), key=lambda item: item[1][1])
        if saved - self.posterior.score(blur[:, None])[1] < 16 or np.linalg.norm(
            best[1:]
        ) < 1e-3 + self.noise.bias + 25 * np.median(self._unknown):
            return []
        return [Finding("misfit", None, f"The elements' fields do not simply add up. Suspect {cause}.")]

    def _unusual(self) -> list[Finding]:
        if not self.prior.units:
            return []
        wider = max(np.max(self._own - self.prior.own), np.max(self._shared - self.prior.shared))
        odd: list[int | None] = [*np.flatnonzero(self._odd > _UNUSUAL).tolist(), *([None] if wider > _UNUSUAL else [])]
        names = {each: "This unit" if each is None else f"Element {each}" for each in odd}
        return [
            Finding("unusual", n, f"{name} differs from the earlier units far more than they do.")
            for n, name in names.items()
        ]
