"""Too much noise, and readings that were left out.

SNR = 2·P² / v(P), for a typical element's power P and the variance v of its reading. For noise on the field alone
that is P over the noise's power.
"""

import math
from collections.abc import Iterator

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.numeric import Bools
from labcal.model.log import Log
from labcal.solver.estimate import Estimate
from labcal.solver.point import Fit

__all__ = ["LEFT_IN", "element_power", "glitch_findings", "noise_findings", "snr_db"]

NOISY_DEG = 7.2
"""Between what the paper's plan gives at 20 dB SNR (5 degrees) and at 15 dB (9)."""
_NOISY_DB = 17
"""Above this SNR, wide error bars on a thin log come from its few readings, and more averaging would not help."""
_GOOD_DEG = 2.0
"""What the advice aims for: the paper's plan at about 30 dB SNR."""
_MOST_NAMED = 6
LEFT_IN = "This solver does not correct for that, so it is in the table and its error bars. Solver ml removes it."


def element_power(estimate: Estimate, live: Bools) -> float:
    return float(np.median(np.mean(np.abs(estimate.table[live]) ** 2, axis=1)))


def snr_db(found: Fit, estimate: Estimate, live: Bools) -> float:
    power = element_power(estimate, live)
    return 10 * math.log10(2 * power**2 / float(found.point.noise.plain().variance(np.array([power]))[0]))


def noise_findings(found: Fit, estimate: Estimate, live: Bools, typical_sigma_deg: float) -> Iterator[Finding]:
    snr, too_wide = snr_db(found, estimate, live), typical_sigma_deg / _GOOD_DEG
    if typical_sigma_deg > NOISY_DEG and (found.point.table.is_free or snr < _NOISY_DB):
        yield Finding(
            "noise",
            None,
            f"The signal is too near the noise (SNR {snr:.0f} dB), so phases are uncertain by "
            f"{typical_sigma_deg:.0f} degrees. About {math.ceil(too_wide**2)} times more "
            f"averaging, or {20 * math.log10(too_wide):.0f} dB more signal, would give {_GOOD_DEG:g} degrees.",
        )


def glitch_findings(log: Log, used: Bools, doubtful: Bools, *, corrected: bool) -> Iterator[Finding]:
    if used.all():
        return
    message = f"{(~used).sum()} of {len(used)} readings did not fit"
    message += " and were left out." if corrected else f". {LEFT_IN}"
    if len(states := np.flatnonzero(doubtful & (log.on.T @ ~used > 0))):
        names = ", ".join(str(log.state(state)) for state in states[:_MOST_NAMED])
        more = ", ..." if len(states) > _MOST_NAMED else ""
        message += f" That leaves {names}{more} in doubt, with wide error bars; read them again."
    yield Finding("misfit" if len(states) else "glitch", None, message)
