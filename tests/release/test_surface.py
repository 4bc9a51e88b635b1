"""Everything that a release offered is still there, and means the same."""

import json
from pathlib import Path

import pytest

from tests.kit.surface import commands, signatures

PIN = json.loads(Path(__file__).with_name("6b80fd9.json").read_bytes())


@pytest.mark.parametrize("command", PIN["commands"])
def test_commands_keep_their_flags(command):
    then, now = PIN["commands"][command], commands()[command]
    for flag, facts in then.items():
        assert now[flag] | {"choices": []} == facts | {"choices": []}, flag
        assert set(facts["choices"]) <= set(now[flag]["choices"]), flag
    assert [flag for flag in now if flag not in then and now[flag]["required"]] == []


def test_every_call_that_worked_still_does():
    now = signatures()
    for name, then in PIN["signatures"].items():
        positional = [each for each in then if not each.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert set(then) <= set(now[name]), name
        assert all("=" in each for each in set(now[name]) - set(then)), name
