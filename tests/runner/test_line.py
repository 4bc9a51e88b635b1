"""A seeded line of units over the wire, through every shipped sequence and plan.

LABCAL_LINE_UNITS=1000 pytest -m slow -n 2 -rP tests/runner/test_line.py gives the long line and prints its tallies.
LABCAL_LINE_SEED draws another.
"""

import os
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import labcal
from labcal.files.sequence import load_sequence
from labcal.runner.station import resume_run
from tests.kit.builders import assert_safe, fault, quick_bench, served, stop_after, world

UNITS, SEED = int(os.environ.get("LABCAL_LINE_UNITS", 66)), int(os.environ.get("LABCAL_LINE_SEED", 0))
DESIGN = {"shared": 0.8, "design_seed": 5}
STATIONS = [
    ("production", {}),
    ("production", {"plan": "optimal"}),
    ("production", {"plan": "optimal", "prior": True}),
    ("production", {"plan": "optimal", "prior": True, "target_phase_deg": 3, "budget": 140}),
    ("quick", {}),
    ("quick", {"plan": "paper"}),
    ("quick", {"plan": "optimal", "budget": 45}),
    ("quick", {"plan": "optimal", "budget": 30, "prior": True}),
    ("bench", {}),
    ("bench", {"plan": "optimal", "prior": True}),
    ("bench", {"plan": "rev"}),
]
KINDS = ["good", "hole", "bit 0", "near ripple", "dead", "good", "bit 1", "near phase", "weak", "bit 2", "near spread"]
KINDS += ["stuck", "good"]


def true_values(truth):
    """Worked out here, apart from the judge."""
    gain_db = 20 * np.log10(np.maximum(abs(truth), 1e-20))
    live = gain_db.mean(axis=1) > -200
    turned = np.exp(1j * (np.angle(truth) - 2 * np.pi * np.arange(8) / 8))[live]
    error_deg = np.angle(turned * turned.mean(axis=1, keepdims=True).conj(), deg=True)
    stuck = sum(len(set(row)) < 8 for row in truth[live].tolist())
    return {
        "max_gain_spread_db": np.ptp(gain_db.mean(axis=1)),
        "max_gain_ripple_db": np.ptp(gain_db[live], axis=1).max(),
        "max_rms_phase_error_deg": np.sqrt((error_deg**2).mean(axis=1)).max(),
        "max_dead_elements": (~live).sum(),
        "max_stuck_elements": stuck,
    }


def make_unit(kind, rng):
    element, nearness, planted = int(rng.integers(4)), rng.uniform(0.7, 1.4), {}
    if kind.startswith("bit"):
        planted = fault("stuck_bit", element, bit=int(kind[-1]), level=int(rng.integers(2)))
    elif kind in ("dead", "weak", "stuck"):
        planted = fault(kind, element)
    truth = world(seed=int(rng.integers(2**32)), **DESIGN, **planted).truth
    row, shape = truth[element], rng.normal(size=8)
    if kind == "hole":
        row[rng.integers(8)] *= 10 ** (-rng.uniform(6, 25) / 20)
    elif kind == "near spread":
        row *= 10 ** (-6 * nearness / 20)
    elif kind == "near ripple":
        row *= 1e-5**0.5 / abs(row) * 10 ** (4.5 * nearness * (shape - shape.mean()) / np.ptp(shape) / 20)
    elif kind == "near phase":
        error_deg = 12 * nearness * (shape - shape.mean()) / shape.std()
        row[:] = abs(row) * np.exp(1j * (np.angle(row[0]) + np.radians(45 * np.arange(8) + error_deg)))
    return truth


def one_unit(number, sequence, rng):
    """Tests it, checks the verdict against its truth, and returns words for the tally."""
    kind, trouble = KINDS[number % len(KINDS)], rng.choice(["", "stopped", "swapped"], p=[0.7, 0.2, 0.1])
    truth, out = make_unit(kind, rng), Path(f"runs/{number}")
    with served("bench.toml", quick_bench(seed=int(rng.integers(2**32)), snr_db=float(rng.choice([25, 30])))) as bench:
        bench.world.truth = truth
        watch = stop_after(rng.integers(1, min(sequence.budget or 64, 93))) if trouble else None
        with labcal.Station("bench.toml", sequence, watch=watch) as station:
            record = station.run(f"SN{number}", out).record
        if trouble == "swapped":
            bench.world.truth = truth = make_unit("good", rng)
        if trouble:
            assert record.outcome == "aborted"
            record = resume_run(out).record
        assert_safe(bench)
    unchecked = "unchecked" in [each.kind for each in record.findings]
    if "cannot resume" in (record.message or ""):
        assert trouble == "swapped", record.message
        return "swapped: refused"
    if trouble == "swapped":
        assert unchecked, (number, "two units were joined without a word")
        return f"swapped: marked unchecked, {record.headline}"
    true, limits = true_values(truth), sequence.limits.given
    is_good = all(true[name] <= limit for name, limit in limits.items())
    if record.outcome == "pass":
        assert record.judged is bool(limits)
        for each in record.limits:
            assert true[each.name] <= each.limit + 3 * each.uncertainty, (number, kind, each, true[each.name])
    if sequence.plan == "rev" and limits and kind in ("hole", "bit 0", "bit 1", "bit 2", "stuck"):
        assert record.outcome != "pass" or kind not in ("bit 2", "stuck"), (number, kind)
        return f"a fault that quick has no limit for: {record.headline}"
    if record.outcome == "fail":
        assert not is_good, (number, kind, record.message, true)
    return f"{'no limits' if not limits else 'good' if is_good else 'bad'}: {record.headline}"


@pytest.mark.slow
@pytest.mark.parametrize("station", range(len(STATIONS)))
def test_no_bad_unit_passes_and_no_good_one_fails(cli, station):
    name, choices = STATIONS[station]
    if choices.get("prior"):
        choices = choices | {"prior": [Path(f"earlier/{n}").absolute() for n in range(4)]}
        for n, path in enumerate(choices["prior"]):
            with labcal.Station(quick_bench(seed=1000 + n, snr_db=40, **DESIGN), dry_run=True) as earlier:
                earlier.run(None, path)
    sequence, numbers = load_sequence(name, choices), range(station, UNITS, len(STATIONS))
    tally = Counter(one_unit(number, sequence, np.random.default_rng([SEED, number])) for number in numbers)
    print("TALLY", station, dict(tally))
    assert sum(count for words, count in tally.items() if words.endswith("ERROR")) <= 0.6 * len(numbers)


@pytest.mark.slow
def test_an_open_station_tells_bad_units_from_a_slipped_probe(cli):
    planted = {
        1: fault("dead"),
        2: fault("weak", loss_db=9),
        4: fault("stuck_bit", bit=0),
        5: fault("stuck_bit", bit=2),
    }
    outcomes = []
    with (
        served("bench.toml", quick_bench(fault_rate=0.001, glitch_rate=0.003)) as bench,
        labcal.Station("bench.toml", "production") as line,
    ):
        for unit in range(7):
            bench.world.truth = world(seed=unit, **planted.get(unit, {})).truth
            bench.world.level_db = -22 if unit == 3 else 0
            outcomes.append(line.run(f"SN{unit}", f"runs/{unit}").outcome)
            assert_safe(bench)
    assert outcomes == ["pass", "fail", "fail", "error", "fail", "fail", "pass"]
