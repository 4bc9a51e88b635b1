from importlib import import_module

import pytest

from labcal._moved import MOVED


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_import_path_gives_the_same_module(old, new):
    assert import_module(old) is import_module(new)


def test_the_bench_file_is_at_its_released_path():
    from labcal.runner.bench_file import BenchFile, load_bench

    assert load_bench.__annotations__["return"] is BenchFile
