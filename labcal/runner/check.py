"""Proving a bench before a run."""

from contextlib import closing

from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile
from labcal.core.events import Note, Subscriber
from labcal.core.instrument import SensorValues
from labcal.core.method import Method
from labcal.core.units import format_seconds
from labcal.runner.sequencer import Sequencer
from labcal.sequences.check import BenchCheck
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
        plans = BenchCheck(instruments.array, instruments.settle_s, instruments.options.discard)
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
