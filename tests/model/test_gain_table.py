from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labcal.core.instrument import Size
from labcal.core.reading import Reading
from labcal.core.setting import Setting
from labcal.model.bench import BenchTerms
from labcal.model.forward import Prediction
from labcal.model.gains import GainTable, StuckGain
from labcal.model.log import Log

ELEMENTS, CODES = 3, 8
SIZES = st.sampled_from([2, 3, 16, 33, 128])
SEEDS = st.integers(0, 1000)


def drawn(gain_codes, seed):
    """A log, and a table with every part in use and one stuck bit."""
    rng = np.random.default_rng(seed)
    rows = (rng.integers([[CODES], [gain_codes]], size=(2, ELEMENTS)) for _ in range(12))
    readings = [Reading(Setting(enumerate(codes), dict(enumerate(gains))), 1.0) for codes, gains in rows]
    log = Log.of(readings, Size(ELEMENTS, CODES, gain_codes=gain_codes))
    table = GainTable.unread(log, rng.normal(0, 0.2, (gain_codes, 2 * CODES)).view(complex))
    table = replace(table, fitted=np.ones(len(table.fitted), bool), stuck=(StuckGain(1, 0, seed % 2),))
    return log, table.with_scaled(rng.normal(size=len(table.widths))).centred(), rng


@given(SIZES, SEEDS)
def test_the_whole_table_is_what_each_reading_gets_and_is_one_at_full_gain(gain_codes, seed):
    log, table, _ = drawn(gain_codes, seed)
    assert table.whole()[log.element, log.gain, log.code] == pytest.approx(table.factor(log))
    assert table.whole()[:, -1] == pytest.approx(np.ones((ELEMENTS, CODES)))


@given(SIZES, SEEDS)
def test_the_slopes_are_those_of_the_prediction(gain_codes, seed):
    log, table, rng = drawn(gain_codes, seed)
    states, step = rng.normal(size=2 * log.states).view(complex), 1e-6 * rng.normal(size=len(table.widths))

    def predicted(scaled):
        return Prediction(log, states, BenchTerms.absent(), table.with_scaled(scaled))

    change = (predicted(table.scaled + step).power - predicted(table.scaled - step).power) / 2
    assert predicted(table.scaled).by_values(np.ones(len(log))) @ step == pytest.approx(change, rel=1e-4, abs=1e-12)


def test_codes_that_differ_in_a_stuck_bit_are_one_state():
    whole = drawn(16, 0)[1].whole()
    assert whole[1, ::2] == pytest.approx(whole[1, 1::2])
    assert np.abs(whole[0, ::2] - whole[0, 1::2]).min() > 1e-3


@given(st.dictionaries(st.integers(0, 9), st.tuples(st.integers(0, 63), st.none() | st.integers(0, 255)), max_size=5))
def test_a_setting_keeps_its_gain_codes_as_text(given):
    codes = {element: code for element, (code, _) in given.items()}
    gains = {element: gain for element, (_, gain) in given.items() if gain is not None}
    setting = Setting(codes, gains)
    assert Setting.parse(str(setting).lower()) == setting
    assert (dict(setting.gains), setting == codes, setting == Setting(codes)) == (gains, not gains, not gains)
