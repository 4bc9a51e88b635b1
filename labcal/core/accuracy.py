"""How far a table is from the truth, by the paper's metrics."""

from dataclasses import dataclass

import numpy as np

from labcal.core.numeric import Complexes, Floats, decibels

__all__ = ["Accuracy", "accuracy", "phase_errors_deg"]


@dataclass(frozen=True)
class Accuracy:
    phase_avg_deg: float
    """The paper's Err_avg: over all states but the first, which is the phase reference."""
    phase_max_deg: float
    gain_avg_db: float
    gain_max_db: float
    phase_rms_deg: float
    """With the phase common to all states removed."""
    gain_rms_db: float


def phase_errors_deg(response: Complexes, truth: Complexes) -> Floats:
    """Each state's phase error, both tables being referred to their first state."""
    ratio = response * truth.conj()
    return np.asarray(np.angle(ratio * ratio.flat[0].conj(), deg=True))


def accuracy(response: Complexes, truth: Complexes) -> Accuracy:
    """Compare two tables of the same shape and scale."""
    phase_deg = phase_errors_deg(response, truth).ravel()
    turned = np.exp(1j * np.radians(phase_deg))
    gain_db = decibels(1 + np.abs(np.abs(response) / np.maximum(np.abs(truth), 1e-30) - 1))
    return Accuracy(
        phase_avg_deg=float(np.abs(phase_deg[1:]).mean()),
        phase_max_deg=float(np.abs(phase_deg).max()),
        gain_avg_db=float(gain_db.mean()),
        gain_max_db=float(gain_db.max()),
        phase_rms_deg=float(np.sqrt(np.mean(np.angle(turned / turned.mean(), deg=True) ** 2))),
        gain_rms_db=float(np.sqrt(np.mean((decibels(response) - decibels(truth)) ** 2))),
    )
