"""What is wrong with the measurement: leakage, drift, noise, and readings that do not fit."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from labcal.core.calibration import Finding
from labcal.core.numeric import Bools
from labcal.core.units import DB_PER_NEPER
from labcal.solver.estimate import Estimate

__all__ = ["bench_findings", "element_power", "snr_db"]

NOISY_DEG = 7.2
"""Between what the paper's plan gives at 20 dB SNR (5 degrees) and at 15 dB (9)."""
_GOOD_DEG = 2.0
_LEFT_IN = "This solver does not correct for that, so it is in the table and its error bars. Solver ml removes it."


def element_power(estimate: Estimate, live: Bools) -> float:
    return float(np.median(np.mean(np.abs(estimate.table[live]) ** 2, axis=1)))


def snr_db(estimate: Estimate, live: Bools) -> float:
    """Of a typical element, as the noise on the field that would scatter its reading as much."""
    power = element_power(estimate, live)
    return 10 * math.log10(2 * power**2 / float(estimate.noise.variance(np.array([power]))[0]))


def bench_findings(estimate: Estimate, live: Bools, typical_sigma_deg: float, *, removed: bool) -> Iterator[Finding]:
    """`removed` is false if the table that goes with them is a classic solver's, which corrects for nothing."""
    leak = abs(estimate.leakage) ** 2 / element_power(estimate, live)
    if (
        abs(estimate.leakage) ** 2 > 12 * estimate.leakage_variance + estimate.noise.field / 2
        and leak > 1e-6 + (2 * estimate.noise.bias) ** 2
    ):
        yield Finding(
            "leakage",
            None,
            f"With everything off, the array leaks {10 * math.log10(leak):+.1f} dB against one element. "
            + ("That was fitted and removed: the table holds each state's change from off." if removed else _LEFT_IN),
        )
    if (
        estimate.drift_score > 3.8
        and (drift_db := DB_PER_NEPER / 2 * float(np.ptp(estimate.drift))) > 0.01 + 8 * estimate.noise.bias
    ):
        yield Finding(
            "drift",
            None,
            f"The level drifted by {drift_db:.2f} dB during the run. "
            + ("That was fitted and removed; a longer warm-up would lessen it." if removed else _LEFT_IN),
        )
    if estimate.compression:
        off_db = abs(estimate.compression) * DB_PER_NEPER / 2
        done = "corrected to first order only" if removed else "not corrected"
        yield Finding(
            "misfit",
            None,
            f"The readings do not fit the model: the highest are {off_db:.2f} dB too "
            f"{'low' if estimate.compression > 0 else 'high'}, as under compression. "
            f"The table is {done}. Lower the level and run again.",
        )
    misfit = _misfit(estimate)
    if misfit:
        yield Finding("misfit", None, f"The readings do not fit the model: {misfit}")
    elif typical_sigma_deg > NOISY_DEG and (estimate.problem.count_on.max() <= 2 or snr_db(estimate, live) < 17):
        # With many on and a fair SNR, wide error bars come from the budget.
        yield Finding(
            "noise",
            None,
            f"The signal is too near the noise (SNR {snr_db(estimate, live):.0f} dB), so phases are uncertain by "
            f"{typical_sigma_deg:.0f} degrees. About {math.ceil((typical_sigma_deg / _GOOD_DEG) ** 2)} times more "
            f"averaging, or {20 * math.log10(typical_sigma_deg / _GOOD_DEG):.0f} dB more signal, would give "
            f"{_GOOD_DEG:g}.",
        )
    yield from _glitches(estimate, removed=removed)


def _misfit(estimate: Estimate) -> str:
    """Repeats of one setting show the true noise; the residuals should be no larger."""
    if estimate.used.mean() < 0.9:
        return (
            f"{(~estimate.used).sum()} of {len(estimate.used)} were left out. Check connectors and the meter's range."
        )
    rows = estimate.used & (estimate.problem.count_on > 0)
    group, residual = np.unique(estimate.problem.setting[rows], return_inverse=True)[1], estimate.residual[rows]
    within = float(np.sum((residual - (np.bincount(group, residual) / np.bincount(group))[group]) ** 2))
    repeats = len(group) - group.max() - 1
    if repeats < 3 or estimate.freedom < repeats + 3 or estimate.noise.field + estimate.noise.relative < 1e-8:
        return ""
    ratio = (residual @ residual - within) / (estimate.freedom - repeats) / max(within / repeats, 1e-12)
    if ratio < max(4, special.fdtri(estimate.freedom - repeats, repeats, 0.998)):
        return ""
    return (
        f"they scatter {min(math.sqrt(ratio), 999):.1f} times more than repeats of one setting do. "
        "Suspect coupling between elements, compression, or too short a settling time."
    )


def _glitches(estimate: Estimate, *, removed: bool) -> Iterator[Finding]:
    if not (count := int((~estimate.used).sum())):
        return
    message = f"{count} of {len(estimate.used)} readings did not fit" + (
        " and were left out." if removed else f". {_LEFT_IN}"
    )
    if len(doubtful := np.flatnonzero(estimate.doubtful)):
        names = ", ".join(str(estimate.problem.state(state)) for state in doubtful[:6])
        message += (
            f" That leaves {names}{', ...' * (len(doubtful) > 6)} in doubt, with wide error bars; read them again."
        )
    yield Finding("misfit" if len(doubtful) else "glitch", None, message)
