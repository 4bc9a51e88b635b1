"""labcal in a process of its own, to be signalled and killed."""

import multiprocessing
import os
import sys
import time
from pathlib import Path

import pytest

from labcal.cli import main
from tests.kit.folders import journal

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def child(folder, words):
    os.chdir(folder)
    sys.exit(main(words))


def spawn(*words):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["labcal.cli.commands.run", "pyvisa_py", "pytest", "hypothesis"])
    process = context.Process(target=child, args=(Path.cwd(), [*words, "--no-report"]))
    process.start()
    return process


def until_saved(count, process):
    deadline = time.monotonic() + 60
    while journal().count(b"\n") < count and process.is_alive():
        assert time.monotonic() < deadline, "the run hangs"
        time.sleep(0.001)
