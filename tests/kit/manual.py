"""Running the manual's examples.

A `console` block holds commands after `$ `, each with its output. A `python` block may be followed by a `text` block
with what it prints. A block after `<!-- file: NAME -->` is saved under that name. In any output, a line of `...` stands
for lines that are left out. With LABCAL_UPDATE_MANUAL=1, output that no longer matches is written into the page.
"""

import io
import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

from labcal.cli import main
from tests.kit.builders import ROOT

BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w*)\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)
NUMBER = re.compile(r"([-+]?\d+\.\d+(?:e[-+]?\d+)?)")
CHANGING = re.compile(
    r"(?<=127\.0\.0\.1)::?\d+|\d{4}-\d\d-\d\d(T[\d:.+]+)?|[\d.]+ (m?s|min)\b|[0-9a-f]{32}|(?<=time_s\": )[\d.e-]+"
)
"""Ports, dates, durations and ids."""


def same_line(shown, real):
    """Other machines may round differently, so figures need only be near."""
    shown, real = (NUMBER.split(" ".join(CHANGING.sub("#", line).split())) for line in (shown, real))
    pairs = zip(map(float, shown[1::2]), map(float, real[1::2]), strict=False)
    return shown[::2] == real[::2] and all(abs(a - b) <= 0.02 * abs(a) + 0.011 for a, b in pairs)


def matches(shown, real):
    if not shown:
        return not real
    if shown[0].strip() == "...":
        return any(matches(shown[1:], real[at:]) for at in range(len(real) + 1))
    return bool(real) and same_line(shown[0], real[0]) and matches(shown[1:], real[1:])


class Reader(ExitStack):
    """Follows pages in the present folder. Python's names, and a mock that was started, last until it is closed."""

    def __init__(self):
        super().__init__()
        self.names, self.examples = {}, 0

    def follow(self, page):
        text = before = page.read_text(encoding="utf-8")
        for block in BLOCK.finditer(text):
            name, language, body, printed = block.groups()
            if name:
                Path(name).write_text(body, encoding="utf-8")
            elif language == "console":
                steps = (step.partition("\n") for step in re.split(r"^\$ ", body, flags=re.MULTILINE)[1:])
                new = "".join(
                    f"$ {words}\n{self.checked(page, shown, self.command(words))}" for words, _, shown in steps
                )
                text = text.replace(block[0], block[0].replace(body, new))
            elif language == "python":
                new = self.checked(page, printed or "", self.python(body))
                text = text.replace(block[0], f"```python\n{body}```\n" + (f"\n```text\n{new}```\n" if new else ""))
        if text != before:
            page.write_text(text, encoding="utf-8")

    def checked(self, page, shown, real):
        self.examples += 1
        if matches(shown.splitlines(), real.splitlines()):
            return shown
        assert "LABCAL_UPDATE_MANUAL" in os.environ, f"{page.name} shows\n{shown}but the output is\n{real}"
        return real

    def python(self, code):
        with redirect_stdout(out := io.StringIO()):
            exec(code, self.names)
        return out.getvalue()

    def command(self, line):
        match shlex.split(line, comments=True):
            case ["labcal", "mock", *words]:
                return self.serve(words)
            case ["labcal", *words]:
                with redirect_stdout(out := io.StringIO()), redirect_stderr(out):
                    self.exit_code = main(words)
                return out.getvalue()
            case ["echo", "$?"]:
                return f"{self.exit_code}\n"
            case ["head", count, name]:
                return "".join(Path(name).read_text(encoding="utf-8").splitlines(keepends=True)[: -int(count)])
            case ["cat", name]:
                return Path(name).read_text(encoding="utf-8")
        raise AssertionError(f"the manual has a command that is not run: {line}")

    def serve(self, words):
        command, names = [sys.executable, "-m", "labcal", "mock", *words], os.environ | {"PYTHONPATH": str(ROOT)}
        mock = self.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=names))
        self.callback(mock.terminate)
        return "".join(mock.stdout.readline() for _ in range(3))
