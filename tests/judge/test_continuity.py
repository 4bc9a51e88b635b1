import numpy as np
import pytest

import labcal
from labcal.judge.continuity import is_same_unit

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
