"""A progress bar with the time left, on a terminal only."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from labcal.core.events import Event, Started, Subscriber
from labcal.core.reading import Reading
from labcal.core.units import format_hertz

__all__ = ["progress_bar"]


@contextmanager
def progress_bar() -> Iterator[Subscriber]:
    if not sys.stderr.isatty():
        yield lambda event: None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.fields[tone]}", markup=False),
        progress.TextColumn("{task.description:<26}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("connecting", total=None, tone="")

    def show(event: Event) -> None:
        match event:
            case Started():
                tone = format_hertz(event.frequency_hz) if event.frequency_hz else ""
                bar.reset(
                    task, total=event.expected_readings, completed=event.saved_readings, description="", tone=tone
                )
            case Reading():
                bar.update(task, advance=1, description=event.step)

    with bar:
        yield show
