"""What `labcal check` says of controls that are wired wrongly, and that it leaves sound benches alone."""

import math

import numpy as np
import pytest

from tests.kit.builders import fault
from tests.kit.miswired import Miswired

EIGHT = range(8)


def failures(**keys):
    return [(each.topic, each.blame, each.text) for each in Miswired(**keys).check().values() if each.blame]


@pytest.mark.parametrize(
    ("keys", "topic", "blame", "words"),
    [
        ({"phase_of": {n: 7 - n for n in EIGHT}}, "phase", "bench", "phase 0 goes with enable 7, phase 1 goes with"),
        ({"phase_of": {n: (n + 1) % 8 for n in EIGHT}}, "phase", "bench", "phase 7 goes with enable 6"),
        ({"phase_of": {2: 5, 5: 2}}, "phase", "bench", "elements 2, 5: phase 2 goes with enable 5, phase 5 goes with"),
        ({"phase_of": dict.fromkeys(EIGHT)}, "phase", "bench", "flat on elements 0, 1, 2, 3, 4, 5, 6, 7"),
        ({"phase_of": dict.fromkeys(EIGHT), "switches": False}, "phase", "bench", "flat on elements 0, 1, 2"),
        ({"phase_of": {2: None, 5: None}}, "phase", "unit", "stuck on elements 2, 5,"),
        ({"span_deg": 180}, "phase", "bench", "far too little"),
        ({"span_deg": 720}, "phase", "bench", "far too much"),
        ({"vector": math.cos}, "phase", "bench", "only I moves"),
        ({"vector": lambda angle: 1j * math.sin(angle)}, "phase", "bench", "only Q moves"),
        ({"always_on": EIGHT}, "switching", "bench", "no switching off on elements 0, 1, 2, 3, 4, 5, 6, 7:"),
        ({"always_on": [3]}, "switching", "bench", "no switching off on element 3:"),
        ({"inverted": True, "offset_deg": 60}, "switching", "bench", "may be inverted"),
        ({"snr_db": -20}, "SNR", "bench", "No signal"),
        ({"gain_of": {1: 6, 6: 1}}, "gain", "bench", "gain 1 goes with enable 6"),
        ({"gain_of": dict.fromkeys(EIGHT)}, "gain", "bench", "does nothing"),
        (fault("stuck_gain", code=7), "gain", "unit", "stuck on element 2,"),
    ],
)
def test_each_fault_is_named_and_no_other(keys, topic, blame, words):
    ((got_topic, got_blame, text),) = failures(elements=8, isolation_db=30, **keys)
    assert (got_topic, got_blame) == (topic, blame)
    assert words in text


def test_gain_codes_that_run_backwards_are_named():
    bench = Miswired(gain_range_db=10, snr_db=45)
    apply = bench.world.apply
    bench.world.apply = lambda setting, gains: apply(setting, {n: 7 - gains.get(n, 7) for n in setting})
    assert "reversed: the first gain code is 10 dB above" in bench.check()["gain"].text


def test_a_path_round_the_array_is_poor_isolation():
    bench = Miswired(elements=4)
    bench.world._leak = 2 * abs(bench.world.truth).mean()
    assert "The isolation is poor" in bench.check()["switching"].text


@pytest.mark.parametrize("swapped", [(0, 1), (0, 2), (1, 2)])
def test_a_swap_is_seen_even_if_it_involves_the_partners(swapped):
    ((_, _, text),) = failures(elements=3, phase_of=dict(zip(swapped, swapped[::-1], strict=True)))
    assert "act on different elements" in text


def test_sound_benches_are_not_blamed():
    for seed in range(24):
        rng = np.random.default_rng(seed)
        keys = {
            "elements": int(rng.choice([2, 4, 8])),
            "codes": int(rng.choice([4, 8, 64])),
            "snr_db": rng.uniform(19, 45),
            "isolation_db": rng.uniform(15, 40),
            "coupling_db": rng.uniform(-35, -18),
            "drift_db": rng.uniform(-0.5, 0.5),
            "drift_readings": 300,
            "span_deg": rng.uniform(250, 580),
        }
        assert [each for each in failures(seed=seed, **keys) if each[0] != "SNR"] == [], keys


@pytest.mark.parametrize("switches", [True, False])
def test_a_dead_element_is_the_units_fault_alone(switches):
    assert [each[:2] for each in failures(elements=8, switches=switches, **fault("dead"))] == [("elements", "unit")]


@pytest.mark.parametrize(
    "wiring", [lambda n: {}, lambda n: {m: n - 1 - m for m in range(n)}, lambda n: dict.fromkeys(range(n))]
)
def test_readings_grow_linearly_with_two_elements_on(wiring):
    small, large = (Miswired(elements=n, phase_of=wiring(n)) for n in (16, 64))
    small.check(), large.check()
    assert (large.readings < 4 * small.readings, large.most_on) == (True, 2)


def test_the_gain_lines_give_the_range_and_the_curve():
    keys = {"gain_codes": 32, "gain_range_db": 20, "gain_spread": 0, "snr_db": 70}
    in_db, straight = (Miswired(gain_curve=curve, **keys).check() for curve in ("db", "linear"))
    assert "by 20.0 to 20.0 dB" in in_db["gain"].text
    assert "33% at code 16; 9% off a line" in in_db["gain curve"].text
    assert "; 0% off a line" in straight["gain curve"].text
