from importlib import import_module

import pytest

from labcal._moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_an_old_import_path_gives_the_same_things(old):
    module, new = import_module(f"labcal.{old}"), MOVED[old]
    if isinstance(new, str):
        assert module is import_module(f"labcal.{new}")
    else:
        found = {name: getattr(module, name) for name in new}
        assert {name: f"{each.__module__}.{each.__name__}" for name, each in found.items()} == {
            name: f"labcal.{path}" for name, path in new.items()
        }
