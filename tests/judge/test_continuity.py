import os
from collections import Counter

import numpy as np
import pytest

import labcal
from labcal.bench.instruments import Instruments
from labcal.core.envelope import Envelope
from labcal.judge.continuity import is_same_unit
from labcal.runner.sequencer import Sequencer
from labcal.sequences.resume import resume_plan
from tests.kit.builders import world

SETTINGS = [labcal.Setting({0: 0, 1 + n % 3: n}) for n in range(8)]
AMPLITUDES = np.linspace(0.6, 2, 8)


def compare(then, now, seed=0):
    rng = np.random.default_rng(seed)

    def read(amplitudes):
        noisy = amplitudes + rng.normal(0, 0.022, 8)  # 30 dB SNR
        return [labcal.Reading(setting, each**2) for setting, each in zip(SETTINGS, noisy, strict=True)]

    try:
        return is_same_unit(read(then), read(now) + read(now), 4)
    except labcal.BenchError as error:
        return str(error)


def test_the_same_unit_is_accepted_through_a_glitch_and_a_small_change_of_level():
    glitched = AMPLITUDES * np.where(np.arange(8) == 6, 1.41, 1)
    assert [compare(glitched, 1.2 * AMPLITUDES, seed) for seed in range(200)].count(True) >= 198


def test_a_unit_of_the_same_design_is_told_apart_by_many_small_differences():
    other = AMPLITUDES + np.resize([0.13, -0.13], 8)
    assert sum("another unit" in str(compare(AMPLITUDES, other, seed)) for seed in range(100)) >= 85


@pytest.mark.parametrize(("then", "now"), [(0, 1), (1, 0), (1, 1.6)])
def test_a_signal_that_has_come_or_gone_is_a_moved_level(then, now):
    assert "the level has moved" in compare(then * AMPLITUDES, now * AMPLITUDES)


def all_on(element, code):
    return dict.fromkeys(range(4), 0) | {element: code}


@pytest.mark.parametrize(
    ("settings", "tells"),
    [
        ([all_on(0, code) for code in range(8)], False),  # REV's first sweep shows one phase, though all four are on
        ([*(all_on(0, code) for code in range(7)), all_on(1, 1)], False),  # one setting that disagrees is excused
        ([all_on(code % 2, code) for code in range(8)], True),
        ([{0: code, 1: 7 - code} for code in range(8)], False),
        ([*({0: 0, 1: code} for code in range(7)), {0: 0, 2: 0}], False),
        ([{0: 0, 1 + code % 2: code} for code in range(8)], True),
        ([{0: 0, 1 + n: 0} for n in range(8)], True),
    ],
)
def test_readings_that_agree_show_the_same_unit_only_if_they_test_two_phases(settings, tells):
    saved = [labcal.Reading(labcal.Setting(each), 1.0) for each in settings]
    assert is_same_unit(saved, saved * 2, 16) is tells


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["paper", "optimal", "rev"])
def test_a_swap_at_any_point_is_refused_or_marked(plan):
    """Among units of one design at 25 dB. LABCAL_SWAP_UNITS=300 and -rP give the long form and its counts."""
    tally = Counter()
    for number in range(int(os.environ.get("LABCAL_SWAP_UNITS", 15))):
        first, other = (world(seed=70_000 + 2 * number + n, snr_db=25, shared=0.8, design_seed=5) for n in (0, 1))
        log = labcal.calibrate(first, first, plan=plan).readings
        for stop in range(1 + number % 4, len(log), 4):
            tally["same", resumed_on(first, log[:stop])] += 1
            tally["other", resumed_on(other, log[:stop])] += 1
    print("SWAPS", plan, dict(tally))
    stops = tally.total() / 2
    assert tally["other", "accepted"] + tally["same", "refused"] <= 0.005 * stops
    assert tally["same", "accepted"] > 0.5 * stops


def resumed_on(unit, saved):
    sequencer = Sequencer(Instruments.plain(unit, unit, 0, 0), Envelope())
    try:
        return "accepted" if is_same_unit(*sequencer.walk_aside(resume_plan(saved)), 4) else "unchecked"
    except labcal.BenchError:
        return "refused"
