"""A bench file turned into open instruments, and back into a safe bench."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from labcal.bench.file import BenchFile
from labcal.bench.locks import lock_instrument
from labcal.bench.stand_in import stand_in
from labcal.core.errors import BenchError, InputError
from labcal.core.setting import OFF
from labcal.drivers.arrays import make_array, seconds_per_setting
from labcal.drivers.meters import make_meter, seconds_per_reading
from labcal.drivers.plugins import make_plugin
from labcal.drivers.sources import make_source
from labcal.mock_instruments.world import World
from labcal.runner.sequencer import Listener, Sequencer, retrying

__all__ = ["Bench", "open_bench", "real_seconds_per_reading"]


@dataclass
class Bench:
    instruments: dict[str, Any]
    """By role: array, meter and perhaps source."""
    settle_s: float
    world: World | None
    """The truth behind a dry run, for judging the result afterwards."""
    note: Callable[[str], None]
    identities: dict[str, dict[str, str]] = field(default_factory=dict)

    @property
    def simulated(self) -> bool:
        """Also true for a run against `labcal mock`, whose instruments say what they are."""
        marks = (mark for identity in self.identities.values() for mark in identity.values())
        return self.world is not None or any("SIMULATED" in mark or "labcal-mock" in mark for mark in marks)

    def sequencer(self, *listeners: Listener) -> Sequencer:
        sequencer = Sequencer(self.instruments["array"], self.instruments["meter"], self.settle_s, listeners)
        sequencer.note = self.note
        sequencer.confirmations += [self.instruments["source"].confirm] if "source" in self.instruments else []
        return sequencer

    def rest(self) -> None:
        """Make the array safe to unplug, keeping its link."""
        array = self.instruments["array"]
        array.stop() if hasattr(array, "layout") else array.apply(OFF)

    def wake(self) -> None:
        """Set up the array that is now plugged in."""
        if hasattr(array := self.instruments["array"], "layout"):
            retrying(array.start, self.note)

    @contextmanager
    def rf_on(self) -> Iterator[None]:
        """On an error, closing the bench switches it off."""
        source = self.instruments.get("source")
        if source:
            retrying(source.rf_on, self.note)
        yield
        if source:
            source.rf_off()


@contextmanager
def open_bench(
    config: BenchFile, *, dry_run: bool, note: Callable[[str], None], show: Callable[[str], None] | None = None
) -> Iterator[Bench]:
    """Connect everything, reporting all failures together. Afterwards, whatever happens: RF off, then array off."""
    with ExitStack() as stack:
        mocks = stack.enter_context(stand_in(config)) if dry_run else None
        if mocks:
            config = mocks.config
        else:
            for address in dict.fromkeys(_addresses(config)):
                stack.enter_context(lock_instrument(address))
        instruments = _make(config, mocks.library if mocks else None, show)
        bench = Bench(instruments, 0 if mocks else config.settle_s, mocks.world if mocks else None, note)
        try:
            _start(bench, config)
            yield bench
        except BaseException as error:
            _make_safe(instruments, error)
            raise
        _make_safe(instruments, None)


def _addresses(config: BenchFile) -> Iterator[str]:
    array, meter = config.array, config.meter
    yield f"{array.plugin} {array.plugin_options}" if array.plugin or not array.bus else array.bus.port
    yield f"{meter.plugin} {meter.plugin_options}" if meter.plugin else meter.resource
    if config.source:
        yield config.source.resource


def _make(config: BenchFile, library: Any, show: Callable[[str], None] | None) -> dict[str, Any]:
    """In the order in which they start, and are made safe."""
    meter, made = config.meter, {}
    if config.source:
        made["source"] = make_source(config.source, config.frequency)
    return {
        **made,
        "array": config.shape() if config.array.plugin else make_array(config.layout(), library, show),
        "meter": make_plugin("meter", meter.plugin, meter.plugin_options, config.frequency)
        if meter.plugin
        else make_meter(meter, config.frequency),
    }


def _start(bench: Bench, config: BenchFile) -> None:
    failures = []
    for role, instrument in bench.instruments.items():
        try:
            retrying(getattr(instrument, "start", lambda: None), bench.note)
            bench.identities[role] = {key: str(value) for key, value in getattr(instrument, "identity", {}).items()}
        except InputError:
            raise
        except Exception as error:  # a plug-in may raise anything
            failures.append(str(error) if isinstance(error, BenchError) else f"{role}: {error!r}")
    if failures:
        raise BenchError("\n".join(failures))
    if not config.array.plugin:
        layout = config.layout()
        registers = repr((layout.wiring, layout.path.controls, layout.full_table[:: layout.step]))
        bench.identities["array"]["wiring"] = hashlib.sha256(registers.encode()).hexdigest()[:12]
    meter = bench.instruments["meter"]
    if hasattr(meter, "on_note"):
        meter.on_note = bench.note
    if config.meter.zero:
        retrying(meter.zero, bench.note)


def _make_safe(instruments: dict[str, Any], cause: BaseException | None) -> None:
    """One instrument's failure, or a signal, must not keep the next from being switched off."""
    failures: list[BaseException] = []
    for role, instrument in instruments.items():
        for _ in range(2):
            try:
                try:
                    if role == "array" and not hasattr(instrument, "layout"):
                        instrument.apply(OFF)
                finally:
                    getattr(instrument, "close", lambda: None)()
            except KeyboardInterrupt as stop:
                cause = cause or stop
                continue
            except Exception as error:
                failures.append(error)
            break
    if failures:
        raise BenchError("\n".join(str(each) for each in (cause, *failures) if each))
    if cause:
        raise cause


def real_seconds_per_reading(config: BenchFile) -> float:
    """An estimate from the link speeds, the settling time and the meter's documented rate."""
    switching_s = 0 if config.array.plugin else seconds_per_setting(config.layout())
    return switching_s + config.settle_s + seconds_per_reading(config.meter, config.frequency)
