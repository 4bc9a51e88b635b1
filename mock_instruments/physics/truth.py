"""What a simulated array really does: the paper's error model, or a measured table."""

from pathlib import Path

import numpy as np

from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, ideal_ramp
from labcal.core.units import format_hertz
from labcal.files.simulation import Simulation
from labcal.files.table import Table

__all__ = ["draw_truth", "read_truth_table"]

_COLUMNS = ("element", "code", "gain_db", "phase_deg")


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
        row = truth[fault.element]
        if fault.kind == "stuck_bit":
            row[:] = row[np.minimum(np.arange(codes) & ~(1 << fault.bit) | fault.level << fault.bit, codes - 1)]
        elif fault.kind == "stuck":
            row[:] = row[fault.code]
        else:
            row *= 0 if fault.kind == "dead" else 10 ** (-fault.loss_db / 20)
    return truth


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
    """Read element,code,gain_db,phase_deg; of several `freq_hz`, the nearest to `frequency_hz`."""
    table = Table(path, lambda columns: set(_COLUMNS) <= set(columns), f"a header {','.join(_COLUMNS)}")
    bands: dict[float, dict[tuple[int, int], complex]] = {}

    def take(row: dict[str, str]) -> None:
        band = bands.setdefault(table.number(row, "freq_hz") if "freq_hz" in row else 0, {})
        state = table.index(row, "element"), table.index(row, "code")
        gain_db = table.number(row, "gain_db")
        if abs(gain_db) > 1000:
            raise ValueError(f"gain_db is {gain_db:g}, outside ±1000 dB")
        value = 10 ** (gain_db / 20) * np.exp(1j * np.radians(table.number(row, "phase_deg")))
        if band.setdefault(state, value) != value:
            raise ValueError(f"element {state[0]}, code {state[1]} is given twice")

    table.each_row(take)
    if not bands:
        raise InputError(f"{path} has a header but no rows. Add a row for each element and code.")
    if len(bands) > 1 and frequency_hz is None:
        listed = ", ".join(format_hertz(frequency) for frequency in sorted(bands))
        raise InputError(f"{path} holds several frequencies ({listed}). Choose one with table_frequency.")
    band = bands[min(bands, key=lambda frequency: abs(frequency - (frequency_hz or 0)))]
    elements, codes = (max(indices) + 1 for indices in zip(*band, strict=True))
    try:
        return np.array([[band[element, code] for code in range(codes)] for element in range(elements)])
    except KeyError as error:
        element, code = error.args[0]
        raise InputError(f"{path} has no row for element {element}, code {code}. Add it.") from None
