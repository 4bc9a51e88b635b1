"""What a simulated array really does at full gain: the paper's error model, or a measured table."""

from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats, Ints, ideal_ramp
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.measured import read_truth_by_gain, read_truth_table

__all__ = [
    "Truth",
    "draw_truth",
    "phasors",
    "read_truth_table",
    "smooth_waves",
    "streams",
    "uniform_errors",
    "with_stuck_codes",
]

Table = TypeVar("Table", Complexes, Ints)

_SMOOTH_HARMONICS = np.array([1, 2])
"""A vector modulator's feed-through errs once in a turn, and its I/Q imbalance twice."""
_SMOOTH_STREAM = 0x5300
"""Keeps these draws apart from all others, which are thus the same with them and without."""


class Truth(NamedTuple):
    at_full_gain: Complexes
    """Elements x codes, with a nominal element at magnitude 1."""
    measured: Complexes | None = None
    """Channels x gain codes x codes, if a table gives gain codes. Element n is channel n modulo their number."""


def draw_truth(simulation: Simulation, rng: np.random.Generator) -> Truth:
    truth = (
        Truth(_from_model(simulation, rng))
        if simulation.table is None
        else _from_table(simulation, simulation.table, rng)
    )
    table = truth.at_full_gain
    if simulation.smooth_error_db or simulation.smooth_error_deg:
        table = table * _smooth_errors(simulation, *table.shape)
    return truth._replace(at_full_gain=_with_faults(simulation, table))


def _from_model(simulation: Simulation, rng: np.random.Generator) -> Complexes:
    shape = (simulation.elements or 4, simulation.codes or 8)
    errors = uniform_errors(rng, shape, simulation.gain_error_db, simulation.phase_error_deg)
    offsets = uniform_errors(rng, (shape[0], 1), 0, simulation.offset_deg)
    if simulation.shared:
        design = rng if simulation.design_seed is None else np.random.default_rng(simulation.design_seed)
        common = uniform_errors(design, (1, shape[1]), simulation.gain_error_db, simulation.phase_error_deg)
        errors = errors ** np.sqrt(1 - simulation.shared) * common ** np.sqrt(simulation.shared)
    return np.asarray(ideal_ramp(shape[1], simulation.phase_sense or 1) * errors * offsets)


def streams(simulation: Simulation, stream: int) -> tuple[np.random.Generator, np.random.Generator]:
    """One for what all units of a design share, and one for what is this unit's own."""
    design_seed = simulation.seed if simulation.design_seed is None else simulation.design_seed
    return np.random.default_rng([design_seed, stream, 1]), np.random.default_rng([simulation.seed, stream, 2])


def smooth_waves(rng: np.random.Generator, count: int, codes: int) -> Floats:
    """`count` x codes, each with an rms of 1: cos(2πk/K + χ₁) + cos(4πk/K + χ₂), for random χ."""
    chi = rng.uniform(0, 2 * np.pi, (count, len(_SMOOTH_HARMONICS), 1))
    return np.asarray(np.cos(2 * np.pi * np.outer(_SMOOTH_HARMONICS, np.arange(codes)) / codes + chi).sum(axis=1))


def _smooth_errors(simulation: Simulation, elements: int, codes: int) -> Complexes:
    """The share `shared` of their variance is the same in all elements."""
    design, unit = streams(simulation, _SMOOTH_STREAM)
    common, own = np.sqrt(simulation.shared), np.sqrt(1 - simulation.shared)
    gain, phase = (
        common * smooth_waves(design, 1, codes) + own * smooth_waves(unit, elements, codes) for _ in range(2)
    )
    return phasors(simulation.smooth_error_db * gain, simulation.smooth_error_deg * phase)


def _with_faults(simulation: Simulation, truth: Complexes) -> Complexes:
    elements, codes = truth.shape
    for fault in simulation.faults:
        no_such_code = not fault.of_gain_control and max(fault.code, 2**fault.bit) >= codes
        if fault.element >= elements or no_such_code:
            raise InputError(f"simulation.faults: {fault} lies outside the {elements} x {codes} array. Correct it.")
        if fault.kind in ("dead", "weak"):
            truth[fault.element] *= 0 if fault.kind == "dead" else 10 ** (-fault.loss_db / 20)
    return with_stuck_codes(simulation, truth)


def with_stuck_codes(simulation: Simulation, table: Table, *, of_gain_control: bool = False) -> Table:
    """Each code, or each gain code, gets the value of the one that a stuck control or bit turns it into."""
    codes = table.shape[1]
    for fault in (each for each in simulation.faults if each.of_gain_control == of_gain_control):
        row = table[fault.element]
        if fault.kind in ("stuck_bit", "stuck_gain_bit"):
            row[:] = row[np.minimum(np.arange(codes) & ~(1 << fault.bit) | fault.level << fault.bit, codes - 1)]
        elif fault.kind in ("stuck", "stuck_gain"):
            row[:] = row[fault.code]
    return table


def phasors(gain_db: Floats, phase_deg: Floats) -> Complexes:
    return np.asarray(10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg)))


def uniform_errors(rng: np.random.Generator, shape: tuple[int, int], gain_db: float, phase_deg: float) -> Complexes:
    return phasors(rng.uniform(-gain_db, gain_db, shape), rng.uniform(-phase_deg, phase_deg, shape))


def _from_table(simulation: Simulation, path: Path, rng: np.random.Generator) -> Truth:
    """Channels repeat, each copy with a gain and phase of its own, if the array has more than the table."""
    by_gain = read_truth_by_gain(path, simulation.table_frequency)
    channels, gain_codes, codes = by_gain.shape
    if codes % (simulation.codes or codes):
        raise InputError(
            f"{path} has {codes} codes, which cannot stand for the array's {simulation.codes}. "
            "Use a number of codes (phase_bits) that divides it."
        )
    by_gain = by_gain[:, :, :: codes // (simulation.codes or codes)]
    table, measured = by_gain[:, -1], by_gain if gain_codes > 1 else None
    table = table / np.sqrt(np.mean(np.abs(table) ** 2, axis=1).max())
    elements = simulation.elements or (channels if channels > 2 else 4)
    if elements <= channels:
        return Truth(table[:elements], measured)
    offsets = uniform_errors(rng, (elements, 1), simulation.gain_error_db, simulation.offset_deg)
    return Truth(table[np.arange(elements) % channels] * offsets, measured)
