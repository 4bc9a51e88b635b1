"""Proving a bench before a run."""

from contextlib import closing

from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile
from labcal.core.errors import InputError
from labcal.core.events import Note, Subscriber
from labcal.core.instrument import SensorValues, Shape
from labcal.core.method import Method
from labcal.core.size import MAX_GAIN_CODES
from labcal.core.units import format_seconds
from labcal.drivers.arrays import ArrayLayout
from labcal.runner.sequencer import Sequencer
from labcal.sequences.check import BenchCheck
from labcal.sequences.check_survey import Keys
from labcal.sequences.methods import calibrator_for

__all__ = ["check_bench"]


def check_bench(config: BenchFile, tell: Subscriber, *, dry_run: bool = False) -> None:
    """`tell` is given a Note for each line, as soon as that is known."""
    envelope = config.restrict(Method()).envelope
    envelope.require_possible(config.shape())

    def check() -> None:
        instruments = bench.ready(config.frequency, tell)
        if instruments.simulated:
            tell(Note("SIMULATED", "no real bench was checked"))
        for role, identity in instruments.identities.items():
            tell(Note(role, identity.get("idn") or ", ".join(identity.values())))
        before = instruments.sensors()
        sequencer = Sequencer(instruments, envelope, tell)
        layout = None if config.array.plugin else config.layout()
        plans = BenchCheck(
            instruments.array,
            instruments.settle_s,
            instruments.options.discard,
            keys=_keys(layout) if layout else None,
            span_deg=config.span_deg,
            neighbours=config.resolve_geometry(instruments.array.elements).neighbours(),
            with_gains=_has_gains_to_test(bench, instruments.array),
            level_unit=config.level_unit,
        )
        dark = sequencer.walk(plans.in_the_dark()) if instruments.source else None
        instruments.rf_on()
        for note in instruments.own_checks():
            tell(note)
        if (error_deg := sequencer.walk(plans.with_rf(dark))) is not None:
            count, began_s = calibrator_for(instruments.array, Method()).expected_readings, sequencer.elapsed_s
            timed = len(sequencer.walk(plans.for_timing()))
            total = format_seconds(count * (sequencer.elapsed_s - began_s) / timed)
            tell(Note("expected run", f"{count} readings, {total}, mean phase error {error_deg:.2g} deg"))
        for first, last in zip(before, instruments.sensors(), strict=True):
            tell(_sensor(first, last))

    with closing(Bench(config, dry_run=dry_run)) as bench:
        bench.hold(check)


def _keys(layout: ArrayLayout) -> Keys:
    side, controls = layout.direction, layout.path.controls

    def listed(names: list[str]) -> str:
        return " and ".join(f"{side}.controls.{name}" for name in names) or f"{side}.controls"

    enables = [name for name, control in controls.items() if control.off is not None]
    return Keys(
        enable=listed([name for name in enables if not controls[name].source] or enables),
        phase=listed([name for name, control in controls.items() if control.source]),
        gain=f"{side}.gain",
        latch=f"{side}.latch",
        table="phase.codes and phase.table",
    )


def _has_gains_to_test(bench: Bench, array: Shape) -> bool:
    """Not if there are too many to use, nor in a dry run whose measured table lacks them."""
    try:
        if bench.world:
            bench.world.require_gain_codes()
    except InputError:
        return False
    return array.gain_codes <= MAX_GAIN_CODES


def _sensor(first: SensorValues, last: SensorValues) -> Note:
    """A run does not use the sensors, so one that fails is nobody's blame."""
    unit = " deg C" if last.name.endswith("_c") else ""
    name = last.name.removesuffix("_c").replace("_", " ")
    if fault := first.fault or last.fault:
        return Note(name, f"this sensor gave no value, which does not hinder a run: {fault}")
    if last.relative:
        changes = (f"{after - before:+g}" for before, after in zip(first.values, last.values, strict=True))
        return Note(name, f"{', '.join(changes)}{unit} over this check")
    return Note(name, ", ".join(f"{value:g}" for value in last.values) + unit)
