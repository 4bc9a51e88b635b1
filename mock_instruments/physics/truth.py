"""What a simulated array really does: the paper's error model, or a measured table."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, ideal_ramp
from labcal.core.units import dbm_to_watts, format_hertz
from labcal.files.data.conditions import frequencies_in, parts_of
from labcal.files.data.hints import Hints
from labcal.files.data.responses import Responses
from labcal.files.data.source import measurement_of, open_sheet
from labcal.files.simulation import Simulation
from labcal.files.table import listed

__all__ = ["draw_truth", "read_truth_table", "with_stuck_codes"]


def draw_truth(simulation: Simulation, rng: np.random.Generator) -> Complexes:
    """Elements x codes, with a nominal element at magnitude 1."""
    if simulation.table is not None:
        return _with_faults(simulation, _from_table(simulation, simulation.table, rng))
    shape = (simulation.elements or 4, simulation.codes or 8)
    errors = _errors(rng, shape, simulation.gain_error_db, simulation.phase_error_deg)
    offsets = _errors(rng, (shape[0], 1), 0, simulation.offset_deg)
    if simulation.shared:
        design = rng if simulation.design_seed is None else np.random.default_rng(simulation.design_seed)
        common = _errors(design, (1, shape[1]), simulation.gain_error_db, simulation.phase_error_deg)
        errors = errors ** np.sqrt(1 - simulation.shared) * common ** np.sqrt(simulation.shared)
    return _with_faults(simulation, ideal_ramp(shape[1], simulation.phase_sense or 1) * errors * offsets)


def _with_faults(simulation: Simulation, truth: Complexes) -> Complexes:
    elements, codes = truth.shape
    for fault in simulation.faults:
        if fault.element >= elements or fault.code >= codes or 2**fault.bit >= codes:
            raise InputError(f"simulation.faults: {fault} lies outside the {elements} x {codes} array. Correct it.")
        if fault.kind in ("dead", "weak"):
            truth[fault.element] *= 0 if fault.kind == "dead" else 10 ** (-fault.loss_db / 20)
    return with_stuck_codes(simulation, truth)


def with_stuck_codes(simulation: Simulation, table: Complexes) -> Complexes:
    """Each code gets the value of the one that a stuck shifter or bit turns it into."""
    codes = table.shape[1]
    for fault in simulation.faults:
        row = table[fault.element]
        if fault.kind == "stuck_bit":
            row[:] = row[np.minimum(np.arange(codes) & ~(1 << fault.bit) | fault.level << fault.bit, codes - 1)]
        elif fault.kind == "stuck":
            row[:] = row[fault.code]
    return table


def _errors(rng: np.random.Generator, shape: tuple[int, int], gain_db: float, phase_deg: float) -> Complexes:
    gain = 10 ** (rng.uniform(-gain_db, gain_db, shape) / 20)
    return np.asarray(gain * np.exp(1j * np.radians(rng.uniform(-phase_deg, phase_deg, shape))))


def _from_table(simulation: Simulation, path: Path, rng: np.random.Generator) -> Complexes:
    """Channels repeat, each copy with a gain and phase of its own, if the array has more than the table."""
    table = read_truth_table(path, simulation.table_frequency)
    channels, codes = table.shape
    if codes % (simulation.codes or codes):
        raise InputError(
            f"{path} has {codes} codes, which cannot stand for the array's {simulation.codes}. "
            "Use a number of codes (phase_bits) that divides it."
        )
    table = table[:, :: codes // (simulation.codes or codes)]
    table = table / np.sqrt(np.mean(np.abs(table) ** 2, axis=1).max())
    elements = simulation.elements or (channels if channels > 2 else 4)
    if elements <= channels:
        return np.asarray(table[:elements])
    offsets = _errors(rng, (elements, 1), simulation.gain_error_db, simulation.offset_deg)
    return np.asarray(table[np.arange(elements) % channels] * offsets)


def read_truth_table(path: Path, frequency_hz: float | None = None) -> Complexes:
    """Any table of gain and phase that `labcal solve` takes; of several frequencies, the nearest to this one."""
    sheet, hints = open_sheet(path, Hints())
    if len(tones_hz := frequencies_in(sheet)) > 1:
        if frequency_hz is None:
            several = listed([format_hertz(each) for each in tones_hz])
            raise InputError(f"{path} holds several frequencies ({several}). Choose one with table_frequency.")
        hints = replace(hints, frequency=min(tones_hz, key=lambda each: abs(each - frequency_hz)))
    data = measurement_of(parts_of(sheet, hints)[0], hints).data
    if not isinstance(data, Responses):
        raise InputError(f"{path} is a log, and not a table. Give one with element,code,gain_db,phase_deg.")
    return np.asarray(data.response / np.sqrt(dbm_to_watts(0)))
