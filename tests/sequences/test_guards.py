from collections import Counter

import pytest

from labcal.core.reading import GUARD_STEPS, MANY_ON_STEP
from labcal.studies.rough import EFFECTS
from tests.kit.builders import calibrated, kinds

ROUGH = {"snr_db": 45, **EFFECTS["all"]}


def guards_of(cal):
    return [reading for reading in cal.readings if reading.step in GUARD_STEPS]


@pytest.mark.parametrize(("elements", "codes"), [(2, 4), (4, 8), (8, 8), (20, 8)])
def test_on_a_healthy_bench_they_are_cheap_and_have_many_on(elements, codes):
    cal, _ = calibrated(elements=elements, codes=codes)
    assert (cal.findings, len(guards_of(cal)) <= max(16, 0.15 * (3 * elements * codes - 3))) == ((), True)
    assert max(len(reading.setting) for reading in guards_of(cal)) == min(elements, 16)
    together = {(n, n + 1) for each in guards_of(cal) for n in each.setting if n + 1 in each.setting}
    assert len(together) == elements - 1


@pytest.mark.parametrize("keys", [{"max_on": 3}, {"ceiling_dbm": -11}])
@pytest.mark.slow
def test_on_a_rough_bench_they_grow_within_their_allowance_and_the_envelope(keys):
    cal, _ = calibrated(keys, **ROUGH)
    assert 16 < len(guards_of(cal)) <= 0.6 * 93
    assert max(len(reading.setting) for reading in cal.readings) == keys.get("max_on", 4)
    assert max(reading.power_w for reading in cal.readings) < 10 ** (keys.get("ceiling_dbm", 0) / 10 - 3)


def test_max_on_can_allow_more_than_sixteen():
    cal, _ = calibrated({"max_on": 20}, elements=20, codes=4)
    assert max(len(reading.setting) for reading in cal.readings) == 20


def test_the_optimal_plan_has_the_same_guards_within_its_budget():
    cal, _ = calibrated({"plan": "optimal", "budget": 120}, seed=1, snr_db=40, glitch_rate=0.02)
    steps = Counter(reading.step for reading in guards_of(cal))
    assert (len(cal.readings), set(steps), kinds(cal)) == (120, set(GUARD_STEPS) - {MANY_ON_STEP}, {("glitch", None)})
