"""The one way to take a table's readings."""

from collections.abc import Callable, Sequence

from labcal.bench.instruments import Instruments
from labcal.core.events import Started, Subscriber
from labcal.core.reading import Reading
from labcal.runner.sequencer import Sequencer
from labcal.sequences.methods import Calibrator

__all__ = ["measure"]


def measure(
    instruments: Instruments,
    calibrator: Calibrator,
    tell: Subscriber = lambda event: None,
    saved: Sequence[Reading] = (),
    first: Callable[[Sequencer], object] = lambda sequencer: None,
    frequency_hz: float | None = None,
) -> Sequencer:
    """Walk the plan on started instruments, which the caller will make safe. `first` comes once RF is on."""
    tell(Started(calibrator.expected_readings, len(saved), frequency_hz))
    instruments.rf_on()
    sequencer = Sequencer(instruments, calibrator.method.envelope, tell)
    sequencer.restore(saved)
    first(sequencer)
    sequencer.walk(calibrator.plan(sequencer.readings))
    return sequencer
