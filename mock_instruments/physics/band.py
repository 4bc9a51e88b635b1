"""How a simulated array changes with frequency. Every effect is bounded, and vanishes at the centre frequency f₀.

    x = (f - f₀) / f₀

    path      an element's phase turns by -360°·(f - f₀)·τ, for a delay τ of its own
    ripple    its gain moves by A·(sin(2π·x / 0.3 + ψ) - sin ψ) / 2 dB, as from a mismatch
    shifter   code k of K gains an error of E·tanh(x / 0.1)·sin(4π·k / K + χ), as I and Q go out of balance

ψ and χ are each element's own. The forms and sizes are plausible, not measured.
"""

import numpy as np

from labcal.core.numeric import Complexes
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.truth import phasors, with_stuck_codes

__all__ = ["band_factor", "span_factor"]

_RIPPLE_PERIOD, _SHIFTER_BAND = 0.3, 0.1
_STREAM = 0xBA2D
"""Keeps these draws apart from all others, which are thus the same at every frequency."""


def band_factor(simulation: Simulation, shape: tuple[int, int], frequency_hz: float) -> Complexes:
    """Elements x codes: what multiplies the table of the centre frequency."""
    if (centre_hz := simulation.centre_frequency) is None or frequency_hz == centre_hz:
        return np.ones(shape, complex)
    delay, psi, chi = np.random.default_rng([simulation.seed, _STREAM]).uniform(-1, 1, (3, shape[0], 1))
    x, turns = frequency_hz / centre_hz - 1, np.arange(shape[1]) / shape[1]
    path_deg = -360 * (frequency_hz - centre_hz) * delay * simulation.delay_spread
    ripple_db = (
        simulation.band_ripple_db * (np.sin(2 * np.pi * x / _RIPPLE_PERIOD + np.pi * psi) - np.sin(np.pi * psi)) / 2
    )
    shifter_deg = simulation.band_error_deg * np.tanh(x / _SHIFTER_BAND) * np.sin(4 * np.pi * turns + np.pi * chi)
    return with_stuck_codes(simulation, phasors(ripple_db, path_deg + shifter_deg))


def span_factor(simulation: Simulation, shape: tuple[int, int], span_deg: float) -> Complexes:
    """Elements x codes: what multiplies a table of one whole turn, so that its codes span this much."""
    beyond_deg = (simulation.phase_sense or 1) * (span_deg - 360) * np.arange(shape[1]) / shape[1]
    return with_stuck_codes(simulation, phasors(np.zeros(shape), beyond_deg))
