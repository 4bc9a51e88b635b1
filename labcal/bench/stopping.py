"""Work that can be stopped, with a clean-up that always runs to its end.

While there is such work, labcal takes over SIGINT, SIGTERM, SIGHUP and SIGBREAK wherever they still have their
default action. The first signal raises Stopped in the work, and later ones are ignored. When the clean-up is done, the
signal takes its usual course.
"""

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from labcal.bench.console import on_console_close
from labcal.core.errors import UnsafeError, explain

__all__ = ["Claim", "Stopped", "checkpoint", "exit_code_of", "stop_thread", "stoppable"]

T = TypeVar("T")

_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")]
_GRACE_S = 0.5
"""For another thread to stop by itself. After that it must be waiting for an instrument, and is not waited for."""
_RECORD_S = 10.0
"""For that thread to write its record, once the bench is safe."""


class Stopped(KeyboardInterrupt):
    """The user, the system or another thread asked the work to stop."""

    def __init__(self, cause: str, number: int = signal.SIGINT) -> None:
        super().__init__(f"stopped by {cause}")
        self.number, self.ends_process = number, number != signal.SIGINT


def exit_code_of(stop: BaseException) -> int:
    """As a shell reports a signal."""
    return 128 + (stop.number if isinstance(stop, Stopped) else signal.SIGINT)


class _Job:
    """The stoppable work of one thread. It is told to stop at most once, and a signal raises in it at most once."""

    def __init__(self, *, whole_program: bool = False) -> None:
        self.whole_program = whole_program
        self.stop: Stopped | None = None
        """Why it has been told to stop, if it has."""
        self.delivered = False
        """Whether the work has heard that, by Stopped or by ending in an error of its own."""
        self.interruptible = False
        self.make_safe: Callable[[], None] | None = None
        self.error: BaseException | None = None
        """The last that ended any part of it."""
        self.done = threading.Event()

    def deliver(self) -> None:
        if self.stop and not self.delivered:
            self.delivered = True
            raise self.stop


# These go by process, because a forked child must not stop its parent's work.
_jobs: dict[tuple[int, int], _Job] = {}
"""By process and thread."""
_ending: dict[int, Stopped] = {}
"""Why a process is about to end. No new work may then begin."""
_claims: list["Claim"] = []
_replaced: dict[signal.Signals, Any] = {}


def _here() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _usual(number: int) -> Any:
    return signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL


class Claim:
    """labcal handles the signals until `release`. Only the main thread can arrange that, for any thread's work."""

    def __init__(self, close: Callable[[], None] = lambda: None, *, even_if_ignored: bool = False) -> None:
        """`close` is called before a signal ends the process. A shell's background job starts with SIGINT ignored."""
        self.close, self.process = close, os.getpid()
        _claims.append(self)
        _watch_exits()
        for number in _SIGNALS if _in_main_thread() else ():
            handler = signal.getsignal(number)
            ignored = even_if_ignored and handler == signal.SIG_IGN and number.name != "SIGHUP"  # that is nohup
            if handler in (signal.SIG_DFL, _usual(number)) or ignored:
                _replaced[number] = handler
                signal.signal(number, _on_signal)

    def release(self) -> None:
        _claims.remove(self)
        for number in _SIGNALS if not _claims and _in_main_thread() else ():
            if signal.getsignal(number) is _on_signal:
                signal.signal(number, _replaced.get(number, _usual(number)))


@cache
def _watch_exits() -> None:
    """Two ends of a process that send no signal that Python could handle."""

    def at_exit() -> None:
        if _other_jobs():  # in daemon threads, which Python is about to freeze
            _end_all(Stopped("the end of the program", signal.SIGTERM))

    atexit.register(at_exit)
    on_console_close(lambda: _end_all(Stopped("the closing of the console", signal.SIGTERM)))


def stoppable(
    work: Callable[[], T],
    clean_up: Callable[[BaseException | None], None] = lambda cause: None,
    *,
    make_safe: Callable[[], None] | None = None,
    interruptible: bool = True,
    whole_program: bool = False,
) -> T:
    """Do the work, and then `clean_up`, which is told what ended it and cannot be interrupted. Calls may nest.

    Work that is not `interruptible` is stopped only within a nested call that is, or else once it is done. Another
    thread may call `make_safe` if this one is stuck. The `whole_program` chooses its own exit code, so Stopped is
    raised for any signal.
    """
    if job := _jobs.get(_here()):
        return _run(job, work, clean_up, make_safe, interruptible)
    claim = Claim(even_if_ignored=whole_program)
    job = _jobs[_here()] = _Job(whole_program=whole_program)
    try:
        result = _run(job, work, clean_up, make_safe, interruptible)
        job.deliver()
        return result
    except Stopped as stop:
        if whole_program or stop.ends_process:
            raise
        interrupt = KeyboardInterrupt(*stop.args)  # for any subclass, Python would exit with 1 and not by SIGINT
        interrupt.__notes__ = getattr(stop, "__notes__", [])
        raise interrupt from None
    finally:
        fatal = job.stop if job.stop and job.stop.ends_process and not whole_program else None
        if fatal and job.error:
            _tell(explain(job.error))  # nobody else will, and it may say that something is still on
        del _jobs[_here()]
        claim.release()
        job.done.set()
        if fatal and _in_main_thread():
            _take_usual_course(fatal)


def _run(
    job: _Job,
    work: Callable[[], T],
    clean_up: Callable[[BaseException | None], None],
    make_safe: Callable[[], None] | None,
    interruptible: bool,
) -> T:
    """A signal raises only once, so if it cuts the inner `finally` short, it cannot also cut the clean-up."""
    outer_interruptible, cause = job.interruptible, None
    job.make_safe = make_safe or job.make_safe
    try:
        try:
            job.interruptible = interruptible
            if interruptible:
                job.stop = job.stop or _ending.get(os.getpid())
                job.deliver()
            result = work()
        finally:
            job.interruptible = False
    except BaseException as error:
        cause = error
        raise
    finally:
        try:
            clean_up(cause)
        except BaseException as error:
            cause = error
            raise
        finally:
            job.error = cause or job.error
            if cause and job.stop:  # the work has ended anyway, and its own error says more
                job.delivered = True
            job.interruptible = outer_interruptible
    if interruptible or outer_interruptible:
        job.deliver()
    return result


def checkpoint() -> None:
    """Raise Stopped if this thread's work has been told to stop. Call it before switching anything on."""
    if (job := _jobs.get(_here())) and job.stop:
        job.delivered = True
        raise job.stop
    if _ending and (stop := _ending.get(os.getpid())):
        raise stop


def _on_signal(number: int, frame: object) -> None:
    stop = Stopped(signal.Signals(number).name, number)
    job = _jobs.get(_here())
    if job is None:
        _stop_idle(stop)
    elif job.stop is None:
        if job.whole_program:
            _mute_dead_terminal()
        elif stop.ends_process:
            _ending[os.getpid()] = stop
        for each in (job, *_other_jobs()):
            each.stop = each.stop or stop
        if job.interruptible:
            job.deliver()


def _stop_idle(stop: Stopped) -> None:
    """The main thread has no work of its own."""
    job = _jobs[_here()] = _Job()  # so that a second signal finds this one being handled
    job.stop, job.delivered = stop, True
    try:
        if stop.ends_process:
            _take_usual_course(stop)
        _stop_and_wait(_other_jobs(), stop)
        raise KeyboardInterrupt
    finally:
        del _jobs[_here()]
        job.done.set()


def _mute_dead_terminal() -> None:
    """After a hang-up every write to it fails, and that would replace the exit code."""
    for descriptor in (1, 2):
        try:
            os.write(descriptor, b"")
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def _take_usual_course(stop: Stopped) -> None:
    _end_all(stop)
    signal.signal(stop.number, signal.SIG_DFL)
    signal.raise_signal(stop.number)
    raise SystemExit(exit_code_of(stop))  # the first process of a container outlives its own signals


def _end_all(stop: Stopped) -> None:
    _ending[os.getpid()] = stop
    _stop_and_wait(_other_jobs(), stop)
    for claim in [each for each in _claims if each.process == os.getpid()]:
        with suppress(Exception):
            claim.close()


def _other_jobs() -> list[_Job]:
    return [job for key, job in list(_jobs.items()) if key[0] == os.getpid() and key != _here()]


def stop_thread(thread: int, stop: Stopped) -> None:
    """End the work of the thread with this identifier. If it is this one, that ends at its next `checkpoint`."""
    if job := _jobs.get((os.getpid(), thread)):
        job.stop = job.stop or stop
        if thread != threading.get_ident():
            _stop_and_wait([job], stop)


def _stop_and_wait(jobs: list[_Job], stop: Stopped) -> None:
    for job in jobs:
        job.stop = job.stop or stop
    for job in jobs:
        if not job.done.wait(_GRACE_S) and job.make_safe:
            try:
                job.make_safe()
            except UnsafeError as error:
                _tell(error.warning)
    for job in jobs:
        job.done.wait(_RECORD_S)


def _tell(warning: str) -> None:
    with suppress(OSError, ValueError):  # after SIGHUP there may be no terminal
        print(f"labcal: {warning}", file=sys.stderr, flush=True)
