"""Logs in the patterns of people's own scripts. A pattern gives a row of codes for each reading."""

from collections.abc import Callable

import numpy as np

from labcal.core.errors import UndeterminedError
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.core.numeric import OFF_CODE, Ints
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.world import World
from labcal.sequences.methods import calibrator_for
from labcal.studies.rough import errors_of
from labcal.studies.trials import Trial

__all__ = ["PATTERNS", "log_trial", "logged"]

_SIZES = ((8, 16), (4, 8), (8, 8), (6, 16), (4, 32))
_SNRS_DB = (30, 40, 50)
Pattern = Callable[[int, int, np.random.Generator], Ints]


def _sweeps(resting: Ints, codes: int) -> Ints:
    rows = np.tile(resting, (len(resting), codes, 1))
    for element in range(len(resting)):
        rows[element, :, element] = np.arange(codes)
    return rows.reshape(-1, len(resting))


def _singles(elements: int) -> Ints:
    return np.where(np.eye(elements, dtype=bool), 0, OFF_CODE)


def _pair_sweeps(elements: int, codes: int, partners: Ints) -> Ints:
    rows = np.full((elements - 1, codes, elements), OFF_CODE)
    for element in range(1, elements):
        rows[element - 1, :, partners[element]], rows[element - 1, :, element] = 0, np.arange(codes)
    return rows.reshape(-1, elements)


def one_sweep(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """Classic REV, with the others at code 0."""
    return _sweeps(np.zeros(elements, np.intp), codes)


def two_sweeps(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    return np.vstack([one_sweep(elements, codes, rng), _sweeps(rng.integers(codes, size=elements), codes)])


def steered_beams(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """A half-wave line, steered in 1 degree steps."""
    turns = np.outer(np.sin(np.radians(np.arange(-80, 81))) / 2, np.arange(elements))
    return np.asarray(np.round(turns * codes).astype(np.intp) % codes)


def code_slopes(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """Beams whose codes rise by a whole step from element to element, each with every code added to all elements.

    The array read backwards and mirrored gives the same powers.
    """
    added, step = np.divmod(np.arange(codes**2), codes)
    return np.asarray((np.outer(step, np.arange(elements)) + added[:, None]) % codes)[: 4 * elements * codes]


def neighbour_sweeps(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """Each element alone, and then swept against the one before it."""
    return np.vstack([_singles(elements), _pair_sweeps(elements, codes, np.arange(elements) - 1)])


def reference_sweeps(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """Each swept against element 0, and none read alone."""
    return _pair_sweeps(elements, codes, np.zeros(elements, np.intp))


def half_turns(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """Each element at 0 or 180 degrees, at random, as with Hadamard codes."""
    return np.asarray(rng.integers(2, size=(8 * elements, elements)) * (codes // 2))


def few_random(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """All on at random codes, with three to eight readings for each element."""
    return rng.integers(codes, size=(int(rng.integers(3, 9)) * elements, elements))


def many_random(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """All on at random codes, with three readings for each state."""
    return rng.integers(codes, size=(3 * elements * codes, elements))


def half_on(elements: int, codes: int, rng: np.random.Generator) -> Ints:
    """Random codes, with each element on half of the time and two readings for each state."""
    shape = 2 * elements * codes, elements
    return np.where(rng.uniform(size=shape) < 1 / 2, rng.integers(codes, size=shape), OFF_CODE)


PATTERNS: dict[str, Pattern] = {
    pattern.__name__.replace("_", " "): pattern
    for pattern in (
        one_sweep,
        two_sweeps,
        steered_beams,
        code_slopes,
        neighbour_sweeps,
        reference_sweeps,
        half_turns,
        few_random,
        many_random,
        half_on,
    )
}


def logged(world: World, rows: Ints) -> list[Reading]:
    readings = []
    for row in rows.tolist():
        world.apply(setting := Setting((element, code) for element, code in enumerate(row) if code != OFF_CODE))
        readings.append(Reading(setting, world.read_watts()))
    return readings


def log_trial(seed: int, pattern: str) -> Trial:
    """Whether it was refused; the rms phase error; and the worse of gain's and phase's against the claimed rms."""
    (elements, codes), snr_db = _SIZES[seed % len(_SIZES)], _SNRS_DB[seed % len(_SNRS_DB)]
    world = World(Simulation(seed=seed, elements=elements, codes=codes, snr_db=snr_db))
    readings = logged(world, PATTERNS[pattern](elements, codes, np.random.default_rng(seed)))
    try:
        cal = calibrator_for(Size(elements, codes), Method()).solve(readings)
    except UndeterminedError:
        return {"ml": np.array([1.0, 0, 0])}
    sigmas = cal.relative_phase_sigma_deg[cal.live], cal.gain_sigma_db[cal.live]
    errors, claimed = (np.sqrt(np.mean(np.square(each), axis=(1, 2))) for each in (errors_of(cal, world.truth), sigmas))
    return {"ml": np.array([0, errors[0], (errors / claimed).max()])}
