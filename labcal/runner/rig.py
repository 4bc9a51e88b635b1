"""Instruments that stay open from unit to unit."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from labcal.bench.file import BenchFile
from labcal.runner.bench import Bench, open_bench

__all__ = ["Rig"]


class Rig:
    """Between units the array is stopped and RF is off. After a fault or a retune, everything is opened afresh."""

    def __init__(self, *, dry_run: bool, show: Callable[[str], None] | None = None) -> None:
        self._dry_run, self._show, self._stack = dry_run, show, ExitStack()
        self._open: tuple[BenchFile, Bench] | None = None

    @contextmanager
    def use(self, config: BenchFile, note: Callable[[str], None]) -> Iterator[Bench]:
        with self._stack:  # closes the bench, unless the block ends well and takes it back
            if self._open and self._open[0] != config:
                self.close()
            held, self._open, self._note = self._open, None, note
            if held:
                bench = held[1]
                bench.wake()
            else:
                opening = open_bench(config, dry_run=self._dry_run, note=lambda text: self._note(text), show=self._show)
                bench = self._stack.enter_context(opening)
            yield bench
            bench.rest()
            self._open, self._stack = (config, bench), self._stack.pop_all()

    def close(self) -> None:
        self._open = None
        self._stack.close()
