"""Calibrate any objects that fit the protocols."""

from collections.abc import Sequence

from labcal.beams.geometry import Geometry
from labcal.bench.instruments import Instruments
from labcal.bench.stopping import stoppable
from labcal.core.calibration import Calibration
from labcal.core.errors import InputError, UnsafeError
from labcal.core.events import Listener, Watch
from labcal.core.protocols import Array, Meter
from labcal.files.schema import check_model
from labcal.files.sequence import SequenceFile
from labcal.runner.measure import measure
from labcal.runner.sequencer import Sequencer
from labcal.sequences.methods import METHODS, calibrator_for
from labcal.solver.priors import prior_from

__all__ = ["calibrate"]


def calibrate(
    array: Array,
    meter: Meter,
    plan: str = "paper",
    solver: str = "ml",
    guards: bool = True,
    budget: int | None = None,
    *,
    target_phase_deg: float | None = None,
    max_on: int | None = None,
    ceiling_dbm: float | None = None,
    prior: Sequence[Calibration] = (),
    settle_s: float = 0,
    discard: int = 0,
    on_event: Listener | None = None,
    geometry: Geometry | None = None,
) -> Calibration:
    """Measure and solve. Writes no file, prints nothing, and leaves the array off whatever happens.

    `discard` readings are thrown away after each switch. If the array cannot be switched off after an error, a note on
    that error says so. `geometry` says which elements are neighbours, and so may couple; the default is a line.
    """
    if not (isinstance(discard, int) and discard >= 0):
        raise InputError(f"calibrate(): discard is {discard!r}. Give a whole number of readings, 0 or more.")
    instruments = Instruments.plain(array, meter, settle_s, discard)
    aim = {"budget": budget, "target_phase_deg": target_phase_deg, "max_on": max_on, "ceiling_dbm": ceiling_dbm}
    method = check_model(SequenceFile, {"plan": plan, "solver": solver, "guards": guards, **aim}, "calibrate()").method
    if geometry is not None and not (isinstance(geometry, Geometry) and len(geometry.positions) == array.elements):
        raise InputError(f"calibrate(): geometry must be a labcal.Geometry with {array.elements} positions, or None.")
    if prior:
        METHODS[method.plan].require_a_use_for_a_prior()
    earlier = prior_from(prior, instruments.array.phase_sense) if prior else None
    calibrator = calibrator_for(
        instruments.array, method, earlier, neighbours=geometry.neighbours() if geometry else None
    )

    def work() -> Sequencer:
        instruments.start()
        return measure(instruments, calibrator, Watch(listeners=[on_event] if on_event else []))

    def make_safe(cause: BaseException | None) -> None:
        try:
            instruments.make_safe(cause)
        except UnsafeError as error:
            if cause is None:
                raise
            cause.add_note(error.warning)  # the caller may be catching that error by its type

    sequencer = stoppable(work, make_safe, make_safe=instruments.make_safe)
    return calibrator.solve(sequencer.readings, sequencer.picks)
