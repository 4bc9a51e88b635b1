"""A bench file's instruments, which open at their first use and stay open from unit to unit."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from importlib import import_module
from typing import TYPE_CHECKING, TypeVar

from labcal.bench.adopt import adopt
from labcal.bench.chain import signal_chain
from labcal.bench.drain import Drain, drain_keeper
from labcal.bench.file import BenchFile
from labcal.bench.instruments import Instruments, MeterOptions
from labcal.bench.locks import lock_instrument
from labcal.bench.stopping import Claim, Stopped, stop_thread, stoppable
from labcal.core.clock import Clock, WallClock
from labcal.core.events import FRAME, RETRIED, Note, Subscriber
from labcal.drivers.arrays import make_array
from labcal.drivers.buses.native import Importer

if TYPE_CHECKING:
    from labcal.mock_instruments.physics.world import World

__all__ = ["Bench"]

T = TypeVar("T")


class Bench:
    """After any error the instruments are made safe and closed, and the next use opens them afresh."""

    def __init__(
        self,
        config: BenchFile,
        *,
        dry_run: bool = False,
        drain: Drain | None = None,
        frames: Subscriber | None = None,
        holder: str = "a bench",
    ) -> None:
        """`frames` is told of every operation on the bus. `holder` is what others are told that it is in use by."""
        self._config, self._dry_run, self._holder = config, dry_run, holder
        self._show = (lambda text: frames(Note(FRAME, text))) if frames else None
        self._drain = drain_keeper(drain) if config.needs_drain and not dry_run else None
        self._resources = ExitStack()
        self._instruments: Instruments | None = None
        self._frequency_hz = config.frequency
        self._tune_mocks: Callable[[BenchFile], None] = lambda config: None
        self.world: World | None = None
        """The simulated array, while a dry run's instruments are open."""
        self._close_due = False
        self._claim: Claim | None = None
        self._user: int | None = None
        """The thread that is in `hold`."""

    def heed_signals(self) -> None:
        """Until `close`. Called in the main thread, it covers work that other threads do with this bench."""
        earlier, self._claim = self._claim, Claim(self.close)
        if earlier:
            earlier.release()

    def hold(
        self, work: Callable[[], T], *, stay_set_up: Callable[[], bool] = lambda: False, interruptible: bool = True
    ) -> T:
        """Do work that may use the instruments. However it ends, the bench is then safe. Calls may nest.

        If the work ends well and `stay_set_up` says so, the unit is left set up for an outer call, which will stop it.
        """
        outer, self._user = self._user, threading.get_ident()

        def clean_up(cause: BaseException | None) -> None:
            try:
                if cause or self._close_due or not stay_set_up():
                    self._stop(cause)
            finally:
                self._user = outer

        return stoppable(work, clean_up, make_safe=self._make_safe, interruptible=interruptible)

    def ready(self, frequency_hz: float, tell: Subscriber) -> Instruments:
        """Within `hold`: the instruments, set up and tuned, with nothing on. `tell` hears of each retry."""
        instruments = self._instruments = self._instruments or self._open(frequency_hz)
        instruments.note = lambda text: tell(Note(RETRIED, text))
        if frequency_hz != self._frequency_hz:
            config = self._config.retuned(frequency_hz)
            self._tune_mocks(config)
            at_the_antennas = dict.fromkeys(("array", "lo"), frequency_hz)
            instruments.tune({"source": config.source_hz, "meter": config.meter_hz, **at_the_antennas})
            self._frequency_hz = frequency_hz
        instruments.start()
        return instruments

    def _open(self, frequency_hz: float) -> Instruments:
        config, self._frequency_hz = self._config.retuned(frequency_hz), frequency_hz
        if not self._dry_run:
            for address in dict.fromkeys(_addresses(config)):
                self._resources.enter_context(lock_instrument(address, self._holder))
            return self._make(config, import_module, WallClock(), self._drain)
        from labcal.bench.stand_in import stand_in

        mocks = self._resources.enter_context(stand_in(config, real_time=False))
        self._tune_mocks, self.world = mocks.tune, mocks.world
        drain = mocks.mocks.board.set_drain if config.needs_drain else None
        instruments = self._make(mocks.config, mocks.modules.__getitem__, mocks.mocks.board.clock, drain, mocks.array)
        world, gain = mocks.world, instruments.path_gain**0.5
        instruments.truth = lambda by_gain: gain * (world.in_use_by_gain if by_gain else world.in_use[:, None])
        return instruments

    def _make(
        self, config: BenchFile, importer: Importer, clock: Clock, drain: Drain | None, plain_array: object = None
    ) -> Instruments:
        """`plain_array` stands in for an array plug-in."""
        meter = config.meter
        if plain_array:
            array = adopt(plain_array, "array", lambda frequency_hz: plain_array)
        else:
            array = config.plugin_array() if config.array.plugin else make_array(config.layout(), importer, self._show)
        chain = signal_chain(config, clock, lambda text: instruments.note(text))
        instruments: Instruments = Instruments(
            array=array,
            meter=chain.meter or config.plugin_meter(),
            source=chain.source,
            lo=chain.lo,
            finder=chain.finder,
            settle_s=config.settle_s,
            options=MeterOptions(meter.path_loss_db or 0, meter.discard, meter.zero),
            drain=drain,
            clock=clock,
        )
        return instruments

    def _make_safe(self, cause: BaseException | None = None) -> None:
        """It closes nothing, so another thread may call it."""
        if instruments := self._instruments:
            instruments.make_safe(cause)

    def _stop(self, cause: BaseException | None) -> None:
        try:
            self._make_safe(cause)
        except BaseException as error:
            self._let_go(error)
            raise
        if cause or self._close_due:
            self._let_go(cause)

    def _let_go(self, cause: BaseException | None) -> None:
        instruments, self._instruments, self._close_due = self._instruments, None, False
        with self._resources:
            if instruments:
                instruments.close(cause)

    def close(self) -> None:
        """Work that is in hand, in this thread or another, is stopped, and closes the bench as it ends."""
        self._close_due = True
        if (user := self._user) is not None:
            stop_thread(user, Stopped("the closing of its station"))
        claim, self._claim = self._claim, None
        try:
            if self._user is None:
                stoppable(lambda: self._stop(None), interruptible=False)
        finally:
            if claim:
                claim.release()


def _addresses(config: BenchFile) -> Iterator[str]:
    array, meter = config.array, config.meter
    yield f"{array.plugin} {array.plugin_options}" if array.plugin or not array.bus else array.bus.port
    yield f"{meter.plugin} {meter.plugin_options}" if meter.plugin else meter.resource
    if config.source:
        yield config.source.resource
