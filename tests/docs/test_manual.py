import dataclasses
import inspect
import re
import shutil

import pytest

import labcal
from tests.kit.builders import ROOT
from tests.kit.manual import BLOCK, Reader, matches
from tests.kit.surface import commands

DOCS = ROOT / "docs"
FIRST = [DOCS / name for name in ("tutorial.md", "outputs.md", "python.md")]
"""The other pages use what these leave."""
PAGES = [*FIRST, *sorted({*DOCS.glob("*.md")} - {*FIRST}), ROOT / "README.md"]


def text_of(*pages):
    return "\n".join(page.read_text(encoding="utf-8") for page in pages)


@pytest.mark.slow
def test_the_manuals_commands_and_python_give_the_output_that_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DOCS / "examples", "docs/examples")
    with Reader() as reader:
        for page in PAGES:
            reader.follow(page)
    assert reader.examples == len(re.findall(r"^\$ |^```python", text_of(*PAGES), re.MULTILINE))


def test_output_that_has_changed_is_noticed():
    real = ["Level: -20.0 dBm", "a", "b", "took 3.1 s"]
    assert matches(["Level: -20.1 dBm", "...", "took 9 s"], real)
    assert not any(
        matches(shown, real) for shown in (["Level: -21.0 dBm", "..."], ["Level: -20.0 dB", "..."], real[:3])
    )


def public_words(thing):
    """Its arguments, or its fields and methods."""
    if inspect.isfunction(thing):
        return list(inspect.signature(thing).parameters)
    fields = [each.name for each in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    arguments = public_words(thing.__init__)[1:] if thing is labcal.Station else []
    return [name for name in (*fields, *arguments, *vars(thing)) if not name.startswith("_")]


def test_the_python_reference_has_every_public_name():
    things = [getattr(labcal, name) for name in labcal.__all__ if name != "__version__"]
    wanted = {*labcal.__all__, *(word for thing in things for word in public_words(thing))}
    code = " ".join(re.findall(r"`[^`]+`", BLOCK.sub("", text_of(DOCS / "python.md"))))
    assert sorted(wanted - set(re.findall(r"\w+", code))) == []


def test_the_manual_has_every_command_and_flag():
    wanted = {word for command, flags in commands().items() for word in (f"labcal {command}", *flags)}
    assert sorted(word for word in wanted if word.startswith(("-", "labcal")) and word not in text_of(*PAGES)) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text_of(page)):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE) if anchor else []
        assert path.exists(), target
        assert anchor in ["", *(re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings)], target
