"""Calibrate any objects that fit the protocols."""

from collections.abc import Collection, Sequence

from labcal.beams.geometry import Geometry
from labcal.bench.instruments import Instruments
from labcal.bench.stopping import stoppable
from labcal.core.arguments import is_finite, is_whole, require
from labcal.core.calibration import Calibration
from labcal.core.errors import UnsafeError
from labcal.core.events import Listener, Pick, Watch
from labcal.core.instrument import Shape
from labcal.core.method import Method
from labcal.core.protocols import Array, Meter
from labcal.core.reading import Reading
from labcal.files.schema import check_model
from labcal.files.sequence import SequenceFile
from labcal.runner.measure import measure
from labcal.runner.sequencer import Sequencer
from labcal.runner.watts import solved_as_watts
from labcal.sequences.methods import METHODS, Calibrator, calibrator_for, gain_codes_for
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
    gains: bool = False,
) -> Calibration:
    """Measure and solve. Writes no file, prints nothing, and leaves the array off whatever happens.

    With `gains`, the array's gain codes are calibrated too.
    `discard` readings are thrown away after each switch. `geometry` says which elements are neighbours, and so may
    couple; the default is a line. Any exception that leaves it has the `readings` taken so far, for `labcal.solve`. If
    the array could not be switched off, a note on that exception says so.
    """
    taken: list[Reading] = []
    try:
        require(is_finite(settle_s) and settle_s >= 0, "calibrate(): settle_s", settle_s, "seconds, such as 0.001")
        require(is_whole(discard) and discard >= 0, "calibrate(): discard", discard, "a whole number, 0 or more")
        require(on_event is None or callable(on_event), "calibrate(): on_event", on_event, "a function, or None")
        instruments = Instruments.plain(array, meter, settle_s, discard)
        aim = {"budget": budget, "target_phase_deg": target_phase_deg, "max_on": max_on, "ceiling_dbm": ceiling_dbm}
        keys = {"plan": plan, "solver": solver, "guards": guards, "gains": gains, **aim}
        calibrator = _calibrator(
            instruments.array, check_model(SequenceFile, keys, "calibrate()").method, prior, geometry
        )

        def keep(event: Reading | Pick) -> None:
            if isinstance(event, Reading):
                taken.append(event)

        sequencer = _measured(instruments, calibrator, Watch(listeners=[keep, on_event] if on_event else [keep]))
        return solved_as_watts(lambda readings: calibrator.solve(readings, sequencer.picks), sequencer.readings)
    except BaseException as error:
        vars(error)["readings"] = tuple(taken)  # past any __setattr__, as of an exception that is a frozen dataclass
        raise


def _calibrator(array: Shape, method: Method, prior: Sequence[Calibration], geometry: Geometry | None) -> Calibrator:
    fits = geometry is None or (isinstance(geometry, Geometry) and len(geometry.positions) == array.elements)
    require(fits, "calibrate(): geometry", geometry, f"a labcal.Geometry with {array.elements} positions, or None")
    units = prior is None or (isinstance(prior, Collection) and all(isinstance(each, Calibration) for each in prior))
    require(units, "calibrate(): prior", prior, "a list of Calibration objects, from calibrate() or labcal.load()")
    if prior:
        METHODS[method.plan].require_a_use_for_a_prior()
    earlier = prior_from(list(prior), array.phase_sense, gain_codes_for(array, method)) if prior else None
    return calibrator_for(array, method, earlier, neighbours=geometry.neighbours() if geometry else None)


def _measured(instruments: Instruments, calibrator: Calibrator, watch: Watch) -> Sequencer:
    def work() -> Sequencer:
        instruments.start()
        return measure(instruments, calibrator, watch)

    def make_safe(cause: BaseException | None) -> None:
        try:
            instruments.make_safe(cause)
        except UnsafeError as error:
            if cause is None:
                raise
            cause.add_note(error.warning)  # the caller may be catching that error by its type

    return stoppable(work, make_safe, make_safe=instruments.make_safe)
