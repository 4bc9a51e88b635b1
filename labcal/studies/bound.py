"""The Cramér-Rao bound, worked out densely from the truth and apart from the solver."""

from collections.abc import Sequence

import numpy as np

from labcal.core.numeric import Complexes
from labcal.core.reading import Reading

__all__ = ["cramer_rao"]


def cramer_rao(truth: Complexes, readings: Sequence[Reading], noise_w: float) -> tuple[float, float]:
    """The least Err_avg of phase (degrees) and gain (dB) for amplitudes with variance noise_w / 2."""
    on = np.zeros((len(readings), *truth.shape))
    for row, reading in enumerate(readings):
        for element, code in reading.setting.items():
            on[row, element, code] = 1
    parts = on.reshape(len(readings), -1) * truth.ravel()
    along = parts * np.exp(-1j * np.angle(parts.sum(axis=1)))[:, None]
    slopes = np.hstack([along.real, -along.imag[:, 1:]])
    mean_error = np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal() * noise_w / np.pi)
    return float(np.degrees(mean_error[truth.size :].mean())), float(20 / np.log(10) * mean_error[: truth.size].mean())
