"""What the readings say of the array and the bench. Plans see the solver only through this."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labcal.core.calibration import Calibration, Finding
from labcal.core.numeric import TINY, Bools, Complexes, Floats, Ints
from labcal.core.reading import Reading
from labcal.model.gain_shapes import is_working
from labcal.model.structured import StructuredTable
from labcal.model.terms import terms_for
from labcal.solver.algebra.grouped import Groups
from labcal.solver.algebra.threads import one_blas_thread
from labcal.solver.calibration import Outcome, calibration_of
from labcal.solver.doubts import doubtful_rows
from labcal.solver.estimate import Estimate
from labcal.solver.findings.misfit import Misfit, is_refuted_by_repeats, misfit_of
from labcal.solver.findings.unit import live_elements
from labcal.solver.gain_errors import added_variances, curve_doubt
from labcal.solver.point import Fit
from labcal.solver.uncertainty import sigmas
from labcal.solver.worth import Worth

__all__ = ["Posterior"]

_GROSS = 7.0
"""Standard deviations."""
_WORTH_READING = np.log(0.01)
"""An own variance of 6 degrees and 0.9 dB."""
_UNKNOWN_GAIN = 0.25
"""Nepers or radians. A setting with several such errors is so far from its prediction that the fit can be trapped."""
_MAY_BE = 1.5
"""Standard deviations stronger than it seems."""


@dataclass(frozen=True, eq=False)
class Posterior:
    found: Fit
    estimate: Estimate
    residual: Floats
    used: Bools
    doubtful: Bools
    """States for which another value is nearly as likely."""
    inferred: Bools
    findings: tuple[Finding, ...] = ()
    """Those that only its kind of table can raise."""
    misfit: Misfit | None = None

    @classmethod
    def of(cls, found: Fit, estimate: Estimate) -> "Posterior":
        none = np.zeros(len(estimate.states), bool)
        return cls(found, estimate, found.point.residual, found.point.used, none, none)

    def tested(self) -> "Posterior":
        """With the general test of fit, and the error bars widened by whatever that finds."""
        misfit = misfit_of(self.found)
        if misfit is None or not misfit.is_beyond_doubt:
            return replace(self, misfit=misfit)
        return replace(self, misfit=misfit, estimate=self.estimate.widened(misfit.variance))

    @cached_property
    def live(self) -> Bools:
        return live_elements(self.estimate)

    @property
    def codes(self) -> int:
        return self.estimate.log.codes

    @property
    def span_deg(self) -> float:
        return self.estimate.log.span_deg

    @property
    def unit_w(self) -> float:
        """That of its log. A longer log must keep it, if this fit is to be carried on."""
        return self.estimate.log.unit_w

    @property
    def anchor(self) -> int:
        """The element that ties the phases of a large array's groups together."""
        algebra = self.found.point.algebra
        return algebra.anchor if isinstance(algebra, Groups) else int(self.live.argmax())

    def has(self, kind: str) -> bool:
        """Whether that term has been seen."""
        return kind in self.found.seen

    @property
    def is_rough(self) -> bool:
        """Whether the bench shows something that only further readings can pin down."""
        if self.found.is_rough or self.misfit is None:
            return self.found.is_rough
        hinted_at = not self.found.point.bench.is_clean  # so a term may be what misfits
        return self.misfit.wants_readings or (self.misfit.is_beyond_doubt and hinted_at)

    @property
    def is_suspect(self) -> bool:
        """Whether the repeats so far hint at something that the model lacks."""
        return is_refuted_by_repeats(self.found)

    @property
    def has_a_proven_glitch(self) -> bool:
        """Whether a reading is left out although another of its setting fits, or by more than chance could make it."""
        point, gross = self.found.point, np.abs(self.found.studentised) > _GROSS
        return bool((~point.unsettled | gross)[~point.used].any())

    @property
    def rms_phase_sigma_deg(self) -> float:
        """Over the live states, at the gain codes of the working range."""
        states = np.repeat(self.live, self.estimate.log.codes)
        at_full_gain = sigmas(self.estimate, states, 0).relative_phase_deg.reshape(len(self.live), -1)
        variance = np.mean(at_full_gain[self.live] ** 2)
        if self.found.point.gains:
            added = added_variances(self.found, self.estimate, self.live).relative_phase_rad2
            variance += np.degrees(1) ** 2 * added[self.live][:, is_working(self.gain_amplitudes)].mean()
        return float(np.sqrt(variance))

    @property
    def gain_amplitudes(self) -> Floats:
        """Of each gain code on a typical element, against the last. Without gain codes that is the only one."""
        gains = self.found.point.gains
        return np.exp(gains.curve.real) if gains else np.ones(1)

    @one_blas_thread
    def unknown_gain_codes(self) -> Ints:
        """Those that may lie in the working range, but are too uncertain to be read among many; strongest first."""
        if self.found.point.gains is None:
            return np.zeros(0, np.intp)
        amplitude, doubt = self.gain_amplitudes, curve_doubt(self.found, self.anchor)
        may_work = is_working(np.exp(np.minimum(np.log(amplitude / amplitude.max() + TINY) + _MAY_BE * doubt, 0)))
        unknown = np.flatnonzero((doubt > _UNKNOWN_GAIN) & may_work)
        return unknown[np.argsort(-amplitude[unknown], kind="stable")]

    def in_doubt(self) -> Ints:
        """The readings that are worth taking again, worst first."""
        return doubtful_rows(self.found, self.estimate, self.doubtful, self.live)

    def predict(self, members: Ints, pool: Ints) -> Complexes:
        """For each row of flat codes in `pool`: each member's field at the meter in sqrt(W), and last the leakage."""
        point, parts = self.found.point, np.zeros(pool.shape, complex)
        prediction = point.predict(point.log.to_come(members, pool))
        parts[pool >= 0] = prediction.parts
        return np.asarray(np.column_stack([parts, prediction.field - parts.sum(axis=1)]) * np.sqrt(point.log.unit_w))

    @one_blas_thread
    def worth(self, members: Ints, pool: Ints) -> Worth:
        return Worth(self.found, self.live, members, pool)

    @one_blas_thread
    def wary(self, neighbours: Ints) -> "Posterior":
        """As if the bench might have any term that has not been seen, so that `worth` favours what would show one."""
        point = self.found.point
        bench = point.bench.carried_to(terms_for(point.log, neighbours, self.live, many_on=True))
        point = replace(point, bench=bench.wary())
        return replace(self, found=Fit.at(point, self.found.seen))

    @one_blas_thread
    def unsmoothed(self) -> "Posterior":
        """As if no state could be foretold well from the others, so that `worth` spreads readings over them all."""
        point = self.found.point
        assert isinstance(point.table, StructuredTable)
        point = replace(point, table=replace(point.table, own=np.maximum(point.table.own, _WORTH_READING)))
        return replace(self, found=Fit.at(point, self.found.seen))

    @one_blas_thread
    def calibration(self, readings: tuple[Reading, ...] = (), instead: Complexes | None = None) -> Calibration:
        """A classic solver's table, given `instead`, is uncertain by this one's error and its distance from this."""
        outcome = Outcome(self.residual, self.used, self.doubtful, self.inferred, self.findings, self.misfit)
        return replace(calibration_of(self.found, self.estimate, outcome, instead), readings=readings)
