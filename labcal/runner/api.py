"""Calibrate any objects that fit the protocols."""

from collections.abc import Sequence

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.method import Method
from labcal.core.protocols import Array, Meter
from labcal.core.schema import check_model
from labcal.runner.priors import prior_from
from labcal.runner.procedure import Procedure
from labcal.runner.sequencer import Listener, Sequencer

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
    on_event: Listener | None = None,
) -> Calibration:
    """Measure and solve. Writes no file, prints nothing, and leaves the array off whatever happens."""
    for thing, names in ((array, ("elements", "codes", "apply")), (meter, ("read_watts",))):
        if missing := [name for name in names if not hasattr(thing, name)]:
            raise InputError(f"calibrate(array, meter): {type(thing).__name__} has no {missing[0]}. Add it.")
    aim = {"budget": budget, "target_phase_deg": target_phase_deg, "max_on": max_on, "ceiling_dbm": ceiling_dbm}
    method = check_model(Method, {"plan": plan, "solver": solver, "guards": guards, **aim}, "calibrate()")
    procedure = Procedure.of(array, method, prior_from(prior))
    sequencer = Sequencer(array, meter, settle_s, [on_event] if on_event else [])
    with sequencer.switched_off_afterwards():
        sequencer.walk(procedure.plan(sequencer.readings))
    return procedure.solve(sequencer.readings, sequencer.picks)
