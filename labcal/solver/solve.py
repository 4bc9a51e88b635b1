"""From an estimate to a calibration, with its uncertainties and findings."""

from collections.abc import Sequence

import numpy as np

from labcal.core.calibration import Calibration, Diagnostics, Finding
from labcal.core.errors import UndeterminedError
from labcal.core.numeric import Complexes, decibels
from labcal.core.reading import Reading
from labcal.core.units import DB_PER_NEPER
from labcal.solver.bench_findings import bench_findings, snr_db
from labcal.solver.closed_form import closed_form
from labcal.solver.estimate import Estimate
from labcal.solver.least_squares import least_squares
from labcal.solver.uncertainty import sigmas
from labcal.solver.unit_findings import live_elements, unit_findings

__all__ = ["PAPER_SOLVERS", "calibration_of"]

PAPER_SOLVERS = {"closed-form": closed_form, "least-squares": least_squares}
_PER_ELEMENT = Finding(
    "per-element",
    None,
    "REV gives per-element values only: codes are put on the ideal ramp, so per-code errors go unseen.",
)


def calibration_of(estimate: Estimate, readings: Sequence[Reading], instead: Complexes | None = None) -> Calibration:
    """A table given `instead` is uncertain by the estimate's error and its own distance from the estimate."""
    problem, live = estimate.problem, live_elements(estimate)
    if live.sum() < 2:
        raise UndeterminedError(
            f"Only element {live.argmax()} responds, so no phase can be found. Check the others' supply and wiring."
        )
    origin, live_states = int(live.argmax()) * problem.codes, np.repeat(live, problem.codes)
    gain_db, phase_deg, relative_deg = sigmas(estimate, live_states, origin)
    typical_deg = float(np.quantile(relative_deg[live_states], 0.4))
    of_unit = tuple(unit_findings(estimate, live))
    of_bench = tuple(bench_findings(estimate, live, typical_deg, removed=instead is None))
    if estimate.per_element:
        findings = (_PER_ELEMENT, *_per_element(estimate.findings, of_unit + of_bench))
    else:
        findings = (*of_unit, *estimate.findings, *of_bench)
    response = estimate.response * np.exp(-1j * np.angle(estimate.response[origin]))
    if instead is not None:
        instead = instead * np.exp(-1j * np.angle(instead[origin]))
        apart = instead * response.conj()
        gain_db = np.hypot(gain_db, decibels(instead) - decibels(response))
        phase_deg = np.hypot(phase_deg, np.angle(apart, deg=True))
        relative_deg = np.hypot(relative_deg, np.angle(apart * apart.sum().conj(), deg=True))
        response = instead
    response[origin] = abs(response[origin])
    shape = estimate.table.shape
    return Calibration(
        response=response.reshape(shape) * np.sqrt(problem.unit_w),
        gain_sigma_db=gain_db.reshape(shape),
        phase_sigma_deg=phase_deg.reshape(shape),
        relative_phase_sigma_deg=relative_deg.reshape(shape),
        live=live,
        inferred=estimate.inferred.reshape(shape),
        readings=tuple(readings),
        findings=findings,
        phase_sense=problem.phase_sense,
        diagnostics=_diagnostics(estimate, snr_db(estimate, live), np.angle(estimate.response[origin])),
    )


def _per_element(own: Sequence[Finding], general: Sequence[Finding]) -> list[Finding]:
    """REV tests noise, compression and stuck shifters itself, since other tests take per-code errors for noise."""
    named = {finding.element for finding in own} - {None}
    return [*own, *(each for each in general if each.kind in ("dead", "weak", "glitch") and each.element not in named)]


def _diagnostics(estimate: Estimate, snr: float, origin_rad: float) -> Diagnostics:
    unit_w, noise = estimate.problem.unit_w, estimate.noise
    return Diagnostics(
        snr_db=snr,
        field_noise_w=noise.field * unit_w,
        relative_noise=float(np.sqrt(noise.relative)),
        detector_noise_w=float(np.sqrt(noise.detector)) * unit_w,
        leakage=complex(estimate.leakage * np.exp(-1j * origin_rad) * np.sqrt(unit_w)),
        leakage_sigma=float(np.sqrt(estimate.leakage_variance * unit_w)),
        residual=estimate.residual,
        used=estimate.used,
        drift_db=DB_PER_NEPER / 2 * estimate.drift,
    )
