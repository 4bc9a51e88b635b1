"""Tables of words and figures, for the terminal and for pages alike."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.numeric import Bools

__all__ = ["Listing", "element_listing", "mostly_inferred"]


@dataclass(frozen=True)
class Listing:
    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


def mostly_inferred(cal: Calibration) -> Bools:
    """The elements whose errors and ripple come mostly from a model, which smooths them. REV shows neither."""
    return np.asarray((cal.inferred.mean(axis=1) > 1 / 2) & cal.live & (not cal.per_element))


def element_listing(cal: Calibration) -> Listing:
    """A dead element's figures are noise, and REV does not measure single codes, so those are left out."""
    kinds: dict[int | None, dict[str, None]] = defaultdict(dict)
    for finding in cal.findings:
        kinds[finding.element][finding.kind] = None
    for element in np.flatnonzero(mostly_inferred(cal)).tolist():
        kinds[element]["inferred"] = None
    columns = cal.element_gain_db, cal.element_offset_deg, cal.element_rms_error_deg, cal.element_ripple_db
    rows = []
    for element, (gain_db, offset_deg, rms_deg, ripple_db) in enumerate(zip(*columns, strict=True)):
        by_code = ["-", "-"] if cal.per_element else [f"{rms_deg:.1f}", f"{ripple_db:.2f}"]
        figures = [f"{gain_db:+z.2f}", f"{offset_deg:+z.1f}", *by_code] if cal.live[element] else ["-"] * 4
        rows.append((str(element), *figures, ", ".join(kinds[element])))
    return Listing("", ("element", "gain (dB)", "offset (deg)", "rms error (deg)", "ripple (dB)", "findings"), rows)
