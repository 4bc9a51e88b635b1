"""SERIAL=SN17 pytest test_unit.py. A bad bench is an error in the fixture, and a bad unit a failed test."""

import os
import uuid

import pytest

import labcal


@pytest.fixture
def run():
    with labcal.Station("bench.toml", "production") as station:
        run = station.run(os.environ["SERIAL"], f"runs/{uuid.uuid4()}")
    if not run.judged:
        raise labcal.BenchError(run.result.get("message", "The sequence has no limits."))
    return run


def test_unit_meets_its_limits(run):
    assert run.outcome == "pass", run.result["message"]
