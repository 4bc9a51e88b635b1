"""The error model of a gain control: an amplifier that is turned down smoothly, and attenuator bits that switch in.

Against full gain, element n at gain code g and phase code k of K has

    gain    -A(g) - s·R·u(d) - Σ b(g)·(a + e + eₙ)     dB
    phase   Φ·d·(1 + d) / 2 + s·Φ·v(d) + Σ b(g)·J·(1 + s·w)
    both    a further factor of exp(X·D(g)·(p(k) + j·q(k)))

A is the amplifier's loss and d = A / R its share of the range R, `gain_range_db`. D is that share for the whole loss.
The sums run over the attenuator's bits: b is 1 where a bit is switched in, a is its nominal loss, e is the design's
error in it and eₙ the element's. J is the bit's jump in phase: `attenuator_phase_deg` for the largest, less as √a for
the others, and of either sign. Φ is `gain_phase_deg`, s is `gain_spread`, and X is `gain_cross_deg` in radians. u, v
and w are each element's own, within ±1. p and q are smooth, with an rms of 1. The forms and sizes are plausible, not
measured.
"""

from typing import NamedTuple

import numpy as np

from labcal.core.numeric import Complexes, Floats
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.truth import phasors, smooth_waves, streams, uniform_errors

__all__ = ["GainParts", "draw_gain_parts", "range_db_of"]

_STREAM = 0x6A17
"""Keeps these draws apart from all others, which are thus the same with gain codes and without."""
_USUAL_RANGE_DB = 32.0
_ADAR_VGA_CODES = 128
_ADAR_ATTENUATOR_SHARE = 15 / 32
"""Of the range. By default that is the 15 dB which one source gives, and the VGA's 17 dB overlap it."""


class GainParts(NamedTuple):
    """Element n's response at gain code g and code k goes as own[n, g] · joint[n modulo channels, g, k]."""

    own: Complexes
    joint: Complexes


class _Curve(NamedTuple):
    amplifier_db: Floats
    """Its loss at each gain code."""
    switched_in: Floats
    """Gain codes x attenuator bits, each 0 or 1."""
    bits_db: Floats
    """The nominal loss of each bit."""


def range_db_of(simulation: Simulation) -> float:
    return simulation.gain_range_db or _USUAL_RANGE_DB


def _curve(simulation: Simulation, gain_codes: int) -> _Curve:
    down, range_db = np.arange(gain_codes)[::-1], range_db_of(simulation)
    share = down / (gain_codes - 1)
    if simulation.gain_curve == "stepped":
        bits = np.arange((gain_codes - 1).bit_length())
        return _Curve(np.zeros(gain_codes), (down[:, None] >> bits & 1) * 1.0, range_db * 2.0**bits / (gain_codes - 1))
    if simulation.gain_curve == "adar1000":
        attenuated, vga_down = np.divmod(down * (2 * _ADAR_VGA_CODES // gain_codes), _ADAR_VGA_CODES)
        vga_db = range_db * (1 - _ADAR_ATTENUATOR_SHARE) * vga_down / (_ADAR_VGA_CODES - 1)
        return _Curve(vga_db, attenuated[:, None] * 1.0, np.array([range_db * _ADAR_ATTENUATOR_SHARE]))
    linear_db = -20 * np.log10(1 - share * (1 - 10 ** (-range_db / 20)))
    loss_db = linear_db if simulation.gain_curve == "linear" else range_db * share
    return _Curve(loss_db, np.zeros((gain_codes, 0)), np.zeros(0))


def _departures(rng: np.random.Generator, elements: int, depth: Floats) -> Floats:
    """Elements x gain codes: a slope and a bow, which vanish at full gain."""
    slope, bow = rng.uniform(-1, 1, (2, elements, 1))
    return np.asarray(slope * depth + bow * depth * (1 - depth))


def draw_gain_parts(simulation: Simulation, elements: int, gain_codes: int, codes: int) -> GainParts:
    design, unit = streams(simulation, _STREAM)
    amplifier_db, switched_in, bits_db = _curve(simulation, gain_codes)
    range_db, spread, bits = range_db_of(simulation), simulation.gain_spread, len(bits_db)

    depth = amplifier_db / range_db
    gain_db = -amplifier_db - spread * range_db * _departures(unit, elements, depth)
    phase_deg = simulation.gain_phase_deg * (depth * (1 + depth) / 2 + spread * _departures(unit, elements, depth))

    whole_depth = depth + switched_in @ bits_db / range_db
    p, q = smooth_waves(design, 2, codes)
    joint = np.exp(np.radians(simulation.gain_cross_deg) * np.outer(whole_depth, p + 1j * q))

    losses_db = bits_db + simulation.attenuator_error_db * design.uniform(-1, 1, bits)
    losses_db = losses_db + simulation.attenuator_spread_db * unit.uniform(-1, 1, (elements, bits))
    jumps_deg = (
        simulation.attenuator_phase_deg * np.sqrt(bits_db / bits_db.max(initial=0)) * design.choice([-1, 1], bits)
    )
    jumps_deg = jumps_deg * (1 + spread * unit.uniform(-1, 1, (elements, bits)))

    own = phasors(gain_db - losses_db @ switched_in.T, phase_deg + jumps_deg @ switched_in.T)
    rough = uniform_errors(unit, (elements, gain_codes), simulation.gain_code_error_db, simulation.gain_code_error_deg)
    return GainParts(own * rough / rough[:, -1:], joint[None])
