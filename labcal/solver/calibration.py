"""From a fit to a calibration, with its uncertainties and findings. Phase is turned to be zero at the origin."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labcal.core.calibration import Calibration, Diagnostics, Finding
from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Bools, Complexes, Floats, decibels
from labcal.model.in_use import kept_terms
from labcal.model.term import GAIN_AND_PHASE
from labcal.solver.estimate import Estimate
from labcal.solver.findings.bench import glitch_findings, noise_findings, snr_db
from labcal.solver.findings.misfit import Misfit
from labcal.solver.findings.terms import drift_db, term_findings, unread_droop_db
from labcal.solver.findings.unit import live_elements, unit_findings
from labcal.solver.gain_errors import with_gain_table
from labcal.solver.point import Fit
from labcal.solver.uncertainty import sigmas

__all__ = ["Outcome", "calibration_of"]

_TYPICAL = 0.4
"""The quantile of the phase uncertainties that stands for the run, so that weak elements do not."""
_ALSO_UNDER_REV = ("dead", "weak", "glitch")
"""REV tests noise, compression and stuck shifters itself, since the other tests take per-code errors for noise."""


class Outcome(NamedTuple):
    """As `Posterior` has them."""

    residual: Floats
    used: Bools
    doubtful: Bools
    inferred: Bools
    findings: tuple[Finding, ...]
    misfit: Misfit | None


def calibration_of(found: Fit, estimate: Estimate, outcome: Outcome, instead: Complexes | None) -> Calibration:
    log, live, shape = estimate.log, live_elements(estimate), estimate.table.shape
    if live.sum() < 2:
        raise UndeterminedError(
            f"Only element {live.argmax()} responds, so no phase can be found. Check the others' supply and wiring."
        )
    origin, live_states = int(live.argmax()) * log.codes, np.repeat(live, log.codes)
    gain_db, phase_deg, relative_deg, level_db = sigmas(estimate, live_states, origin)
    typical_deg = float(np.quantile(relative_deg[live_states], _TYPICAL))
    findings = _findings(found, estimate, outcome, live, typical_deg, corrected=instead is None)
    turn = complex(np.exp(-1j * np.angle(estimate.states[origin])))
    response = estimate.states * turn
    if instead is not None:
        instead = instead * np.exp(-1j * np.angle(instead[origin]))
        apart = instead * response.conj()
        gain_db = np.hypot(gain_db, decibels(instead) - decibels(response))
        phase_deg = np.hypot(phase_deg, np.angle(apart, deg=True))
        relative_deg = np.hypot(relative_deg, np.angle(apart * apart.sum().conj(), deg=True))
        response = instead
    response[origin] = abs(response[origin])
    diagnostics = _diagnostics(found, outcome, snr_db(found, estimate, live), turn, corrected=instead is None)
    cal = Calibration(
        response=response.reshape(shape) * np.sqrt(log.unit_w),
        gain_sigma_db=gain_db.reshape(shape),
        phase_sigma_deg=phase_deg.reshape(shape),
        relative_phase_sigma_deg=relative_deg.reshape(shape),
        live=live,
        inferred=outcome.inferred.reshape(shape),
        findings=findings,
        phase_sense=log.phase_sense,
        diagnostics=replace(diagnostics, level_sigma_db=float(np.hypot(level_db, unread_droop_db(found)))),
    )
    return with_gain_table(found, estimate, cal) if found.point.gains else cal


def _findings(
    found: Fit, estimate: Estimate, outcome: Outcome, live: Bools, typical_deg: float, *, corrected: bool
) -> tuple[Finding, ...]:
    of_unit = tuple(unit_findings(estimate, live))
    glitches = tuple(glitch_findings(estimate.log, outcome.used, outcome.doubtful, corrected=corrected))
    if any(each.kind == "per-element" for each in outcome.findings):
        named = {each.element for each in outcome.findings} - {None}
        general = (each for each in of_unit + glitches if each.kind in _ALSO_UNDER_REV and each.element not in named)
        return *outcome.findings, *general
    terms = term_findings(found, estimate, live, corrected=corrected)
    if outcome.misfit and outcome.misfit.is_beyond_doubt:
        return *of_unit, *outcome.findings, *terms, outcome.misfit.finding, *glitches
    return *of_unit, *outcome.findings, *terms, *noise_findings(found, estimate, live, typical_deg), *glitches


def _diagnostics(found: Fit, outcome: Outcome, snr: float, turn: complex, *, corrected: bool) -> Diagnostics:
    unit_w, noise, bench = found.point.log.unit_w, found.point.noise, found.point.bench
    leakage, leakage_variance = 0j, 0.0
    if term := bench.term("leakage"):
        at = bench.places[term]
        leakage, leakage_variance = GAIN_AND_PHASE @ bench.values[at], found.term_covariance[at, at].trace()
    return Diagnostics(
        snr_db=snr,
        field_noise_w=noise.field * unit_w,
        relative_noise=float(np.sqrt(noise.relative)),
        detector_noise_w=float(np.sqrt(noise.detector)) * unit_w,
        leakage=complex(leakage * turn * np.sqrt(unit_w)),
        leakage_sigma=float(np.sqrt(leakage_variance * unit_w)),
        residual=outcome.residual,
        used=outcome.used,
        drift_db=drift_db(found) if bench.terms else np.zeros(len(outcome.used)),
        terms=kept_terms(found.point.log, bench, found.term_covariance) if corrected else None,
    )
