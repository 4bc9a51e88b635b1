"""One simulated array each: seed and SNR in, errors by method out. Plain functions, so any executor can run them."""

import numpy as np

from labcal.beams.codebook import design_codebook
from labcal.beams.coverage import PAPER_DIRECTIONS_DEG, choose_beams, coverage_db, uncalibrated
from labcal.beams.geometry import Geometry, as_directions
from labcal.bench.instruments import Instruments
from labcal.core.accuracy import accuracy, phase_errors_deg
from labcal.core.instrument import Size
from labcal.core.method import Method
from labcal.core.numeric import Complexes, Floats, ideal_ramp, line_of
from labcal.core.units import dbm_to_watts
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.world import World
from labcal.model.log import Log
from labcal.runner.api import calibrate
from labcal.runner.measure import measure
from labcal.runner.sequencer import Sequencer
from labcal.sequences.methods import calibrator_for
from labcal.solver.classic.closed_form import closed_form
from labcal.solver.classic.least_squares import least_squares
from labcal.solver.classic.rev import classic_rev
from labcal.solver.solve import solve
from labcal.solver.tables.common import Known
from labcal.studies.bound import cramer_rao

__all__ = ["Trial", "accuracy_trial", "coverage_trial", "readings_trial", "rev_trial", "walked"]

Trial = dict[str, Floats]
_NOMINAL_W = dbm_to_watts(Simulation().level_dbm)


def walked(world: World, method: Method) -> Sequencer:
    """The method's readings, not yet solved."""
    instruments = Instruments.plain(world, world)
    return measure(instruments, calibrator_for(instruments.array, method))


def _read(world: World, method: Method) -> tuple[Sequencer, Log]:
    sequencer = walked(world, method)
    return sequencer, Log.of(sequencer.readings, Size(world.elements, world.codes))


def _table(log: Log, response: Complexes) -> Complexes:
    return np.asarray(response.reshape(log.elements, -1) * np.sqrt(log.unit_w))


def _errors(table: Complexes, truth: Complexes) -> Floats:
    error = accuracy(table, truth)
    return np.array([error.phase_avg_deg, error.phase_max_deg, error.gain_avg_db, error.gain_max_db])


def _fitted(log: Log) -> Complexes:
    return solve(log, Known(line_of(log.elements))).estimate.states


def _three_solvers(log: Log) -> dict[str, Complexes]:
    found = closed_form(log), least_squares(log), _fitted(log)
    return {name: _table(log, x) for name, x in zip(("closed form", "least squares", "ml"), found, strict=True)}


def accuracy_trial(seed: int, snr_db: float) -> Trial:
    world = World(Simulation(seed=seed, snr_db=snr_db))
    sequencer, log = _read(world, Method(guards=False))
    tables = _three_solvers(log)
    mirrored = {name: abs(np.vdot(x.conj(), world.truth)) > abs(np.vdot(x, world.truth)) for name, x in tables.items()}
    phase_deg, gain_db = cramer_rao(world.truth, sequencer.readings, _NOMINAL_W / 10 ** (snr_db / 10))
    errors = {name: np.append(_errors(table, world.truth), mirrored[name]) for name, table in tables.items()}
    return errors | {"Cramér-Rao bound": np.array([phase_deg, np.nan, gain_db, np.nan, np.nan])}


def rev_trial(seed: int, snr_db: float) -> Trial:
    """Errors depend on the element alone, and every method is averaged over codes."""
    world, ramp = World(Simulation(seed=seed, snr_db=snr_db, phase_error_deg=0)), ideal_ramp(8, 1)
    world.truth = world.truth[:, :1] * ramp
    tables = _three_solvers(_read(world, Method(guards=False))[1])
    swept = _read(world, Method(plan="rev", guards=False))[1]
    tables |= {
        "classic REV": _table(swept, classic_rev(swept)),
        "fitted REV": _table(swept, _fitted(swept)),
    }
    means = {name: np.abs(x).mean(axis=1) * np.exp(1j * np.angle(x @ ramp.conj())) for name, x in tables.items()}
    return {name: _errors(mean, world.truth[:, 0]) for name, mean in means.items() if name != "closed form"}


def readings_trial(seed: int, snr_db: float) -> Trial:
    """Each plan without guards on the same 4 x 8 array; a row per budget."""

    def point(plan: str, solver: str = "ml", budget: int | None = None) -> list[float]:
        world = World(Simulation(seed=seed, snr_db=snr_db))
        cal = calibrate(world, world, plan, solver, False, budget)
        error = accuracy(cal.response, world.truth)
        held = np.abs(phase_errors_deg(cal.response, world.truth)) < 1.96 * cal.phase_sigma_deg
        return [len(cal.readings), error.phase_rms_deg, error.gain_rms_db, held.ravel()[1:].mean()]

    return {
        "paper, least squares": np.array([point("paper", "least-squares")]),
        "fitted REV": np.array([point("rev")]),
        "optimal": np.array([point("optimal", budget=budget) for budget in (18, 46, 64, 93)]),
    }


def coverage_trial(seed: int, snr_db: float) -> Trial:
    """The true EIRP over the sphere, against four elements at +1.5 dB in phase."""
    world, line, directions = World(Simulation(seed=seed, snr_db=snr_db)), Geometry.line(4), PAPER_DIRECTIONS_DEG
    tables = _three_solvers(_read(world, Method(guards=False))[1])
    books = {
        "uncalibrated": uncalibrated(8, 1, as_directions(directions), line),
        **{name: design_codebook(tables[name], directions).codes for name in ("least squares", "ml")},
        "true table": design_codebook(world.truth, directions).codes,
        "ml, chosen beams": choose_beams(tables["ml"], 6, line, np.ones(4, bool)).codes,
    }
    full_db = 10 * np.log10(16 * _NOMINAL_W) + 1.5
    return {name: coverage_db(world.truth, codes, line) - full_db for name, codes in books.items()}
