"""A progress bar with the time left, on a terminal only."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from labcal.runner.run import Watch
from labcal.runner.sequencer import Event
from labcal.sequences.plan import Pick

__all__ = ["progress_bar"]


@contextmanager
def progress_bar() -> Iterator[Watch]:
    if not sys.stderr.isatty():
        yield Watch()
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description:<26}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("connecting", total=None)

    def show(event: Event) -> None:
        if isinstance(event, Pick):
            bar.console.print(f"picked {event.name} = {event.state}", markup=False, highlight=False)
        else:
            bar.update(task, advance=1, description=event.step)

    with bar:
        yield Watch(lambda total, done: bar.update(task, total=total, completed=done), [show])
