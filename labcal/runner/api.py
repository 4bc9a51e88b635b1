"""Calibrate any objects that fit the protocols."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.method import Method
from labcal.core.protocols import Array, Meter
from labcal.core.schema import check_model
from labcal.core.setting import OFF
from labcal.runner.sequencer import Listener, Sequencer
from labcal.sequences.paper import paper_plan
from labcal.solver.solve import solve

__all__ = ["calibrate", "calibrate_with", "left_off"]


def calibrate(
    array: Array,
    meter: Meter,
    plan: str = "paper",
    solver: str = "least-squares",
    *,
    settle_s: float = 0,
    on_event: Listener | None = None,
) -> Calibration:
    """Measure and solve. Writes no file, prints nothing, and leaves the array off whatever happens."""
    method = check_model(Method, {"plan": plan, "solver": solver}, "calibrate()")
    return calibrate_with(Sequencer(array, meter, settle_s, [on_event] if on_event else []), method)


def calibrate_with(sequencer: Sequencer, method: Method) -> Calibration:
    array = sequencer.array
    if array.elements < 3 or array.codes < 4:
        raise InputError(f"the plan needs 3 elements and 4 codes or more, not {array.elements} x {array.codes}")
    with left_off(array):
        sequencer.walk(paper_plan(array.elements, array.codes))
    sense = getattr(array, "phase_sense", 1)
    calibration = solve(sequencer.readings, array.elements, array.codes, phase_sense=sense, solver=method.solver)
    return replace(calibration, picks=sequencer.picks)


@contextmanager
def left_off(array: Array) -> Iterator[None]:
    """Switch every element off afterwards, without hiding the error that ended the block."""
    try:
        yield
    except BaseException:
        with suppress(Exception):
            array.apply(OFF)
        raise
    array.apply(OFF)
