import numpy as np
import pytest

import labcal
from labcal.judge.measures import Evidence
from labcal.sequences.gains import SURVEY_STEP
from labcal.studies.rough import EFFECTS, METRICS, error_figures
from tests.kit.builders import MEASURED, fault, kinds, world

SMALL = {"gain_codes": 16, "gain_range_db": 20, "snr_db": 40}
OPTIMAL = {"plan": "optimal", "budget": 200}


def measured(method=OPTIMAL, **keys):
    bench = world(**SMALL | keys)
    return labcal.calibrate(bench, bench, gains=True, **method), bench


def figures_of(cal, truth):
    return dict(zip(METRICS, error_figures(cal, truth), strict=True))


def assert_sound(cal, bench, phase_deg=0.8, gain_db=0.12):
    figures = figures_of(cal, bench.in_use_by_gain)
    assert figures["phase_rms_deg"] < phase_deg and figures["gain_rms_db"] < gain_db
    assert min(figures["phase_held"], figures["gain_held"]) > 0.75  # the errors of one small array go together


class Tabled:
    """An array and a meter with any table at all, which keeps what it was told."""

    def __init__(self, truth, snr_db=40):
        self.in_use_by_gain, self.calls = truth, []
        self.elements, self.gain_codes, self.codes = truth.shape
        self._noise, self._rng = 10 ** (-snr_db / 20) / 2**0.5, np.random.default_rng(1)

    def apply(self, *arguments):
        self.calls.append(arguments)

    def read_watts(self):
        setting, gains = (*self.calls[-1], {})[:2]
        field = sum(self.in_use_by_gain[n, gains.get(n, -1), code] for n, code in setting.items())
        return abs(field + self._noise * complex(*self._rng.normal(size=2))) ** 2


def with_curve(curve):
    truth = world().truth
    return Tabled(truth[:, None] / np.abs(truth).mean() * np.asarray(curve)[:, None])


@pytest.mark.parametrize("curve", ["db", "linear", "stepped", "adar1000"])
def test_no_law_is_assumed(curve):
    cal, bench = measured(gain_curve=curve)
    assert (cal.response_by_gain.shape, len(cal.readings), cal.findings) == ((4, 16, 8), 200, ())
    assert cal.response_by_gain[:, -1] == pytest.approx(cal.response)
    assert_sound(cal, bench)


def test_a_curve_with_no_order_at_all_is_surveyed_code_by_code():
    rng = np.random.default_rng(0)
    bench = with_curve(np.append(rng.uniform(0.15, 1, 15) * np.exp(1j * rng.normal(0, 0.6, 15)), 1))
    cal = labcal.calibrate(bench, bench, gains=True, **OPTIMAL)
    surveyed = {min(each.setting.gains.values()) for each in cal.readings if each.step == SURVEY_STEP}
    assert len(surveyed) > 9  # which the first survey has
    assert_sound(cal, bench, gain_db=0.2)


def test_errors_of_each_elements_own_codes_are_learnt():
    """They are 0.35 dB and 2.9 degrees rms."""
    cal, bench = measured({"plan": "optimal", "budget": 320}, gain_code_error_db=0.6, gain_code_error_deg=5)
    assert_sound(cal, bench, 1.2, 0.18)


@pytest.mark.parametrize("guards", [True, False])
def test_the_papers_plan_comes_first_and_is_unchanged(guards):
    cal, bench = measured({"guards": guards})
    alone = labcal.calibrate(plain := world(**SMALL), plain, guards=guards).readings
    assert [each.setting for each in cal.readings[: len(alone)]] == [each.setting for each in alone]
    assert cal.readings[len(alone)].step == SURVEY_STEP
    assert not cal.inferred.any()
    assert_sound(cal, bench)


@pytest.mark.parametrize(
    ("curve", "bit", "level"), [("linear", 0, 1), ("linear", 3, 1), ("stepped", 3, 0), ("db", 1, 0)]
)
def test_a_stuck_gain_bit_is_a_finding_and_is_in_the_table(curve, bit, level):
    cal, bench = measured(gain_curve=curve, **fault("stuck_gain_bit", bit=bit, level=level))
    assert kinds(cal) - {("weak", 2)} == {("stuck", 2)}
    assert f"bit {bit} of the gain code" in cal.findings[0].message
    assert_sound(cal, bench, 1.2, 0.2)


def with_faulty_codes(count, acting, elements):
    """A control of 0.75 dB steps, on some of whose elements each gain code acts as another."""
    bench = with_curve(10 ** (0.75 * np.arange(1 - count, 1) / 20) * np.exp(1j * np.linspace(0.4, 0, count)))
    bench.in_use_by_gain[elements] = bench.in_use_by_gain[elements][:, acting(np.arange(count))]
    return bench


@pytest.mark.parametrize(
    ("count", "acting", "elements", "kind"),
    [
        (25, lambda g: 24 - (24 - g & ~8), [2], "stuck"),
        (16, lambda g: g | 4, [0, 1, 2, 3], "stuck"),
        (16, lambda g: g | 8, [0, 1, 2, 3], "stuck"),
        (16, lambda g: g | 4, [2, 3], "stuck"),
        (24, lambda g: g % 12 + 12, [2], "irregular"),
    ],
    ids=["counting down", "on all", "the top bit on all", "on half", "a pad in a table"],
)
def test_faulty_gain_controls_are_named_and_their_error_bars_hold(count, acting, elements, kind):
    bench = with_faulty_codes(count, acting, elements)
    cal = labcal.calibrate(bench, bench, gains=True)
    assert kinds(cal) - {("glitch", None)} == {(kind, element) for element in elements}
    apart_db = 20 * np.log10(np.abs(cal.response_by_gain / bench.in_use_by_gain))
    assert np.abs(apart_db / cal.by_gain.gain_sigma_db).max() < 6
    assert Evidence(cal, every_state=True).stuck_elements().low == len(elements)


def test_a_stuck_gain_control_and_a_dead_element():
    faults = [{"kind": "stuck_gain", "element": 1, "code": 15}, {"kind": "dead", "element": 0}]
    cal, bench = measured({}, elements=5, faults=faults)
    assert kinds(cal) == {("stuck", 1), ("dead", 0)}
    assert np.ptp(cal.gain_curve_db[1]) < 1e-9
    assert_sound(cal, bench)


@pytest.mark.parametrize(("curve", "kind"), [(np.ones(8), "stuck"), (np.linspace(3, 1, 8), "reversed")])
def test_gain_codes_that_do_nothing_or_run_backwards_are_named(curve, kind):
    bench = with_curve(curve)
    assert kinds(labcal.calibrate(bench, bench, "optimal", budget=100, gains=True)) == {(kind, None)}


def test_gain_codes_are_given_only_to_a_run_that_asks_for_them():
    bench = with_curve(np.linspace(0.2, 1, 8))
    cal = labcal.calibrate(bench, bench)
    assert ({len(call) for call in bench.calls}, cal.response_by_gain.shape) == ({1}, (4, 1, 8))


def test_an_array_that_cannot_be_given_gain_codes_is_told_how():
    bench = with_curve(np.linspace(0.2, 1, 8))
    bench.apply = lambda setting: None
    with pytest.raises(labcal.InputError, match=r"apply\(setting, gains=None\)"):
        labcal.calibrate(bench, bench, gains=True)


def test_the_envelope_holds_below_full_gain():
    cal, _ = measured(OPTIMAL | {"max_on": 3, "ceiling_dbm": -12.5})
    assert max(len(each.setting) for each in cal.readings) == 3
    assert max(each.power_w for each in cal.readings) < 10 ** (-12.5 / 10 - 3)


def test_the_readings_alone_give_the_same_table():
    cal, _ = measured({"plan": "optimal", "budget": 90})
    assert labcal.solve(cal.readings).response_by_gain == pytest.approx(cal.response_by_gain)
    as_text = labcal.solve([(str(each.setting), each.power_w) for each in cal.readings])
    assert figures_of(as_text, cal.response_by_gain)["phase_rms_deg"] < 0.5
    with pytest.raises(labcal.UndeterminedError, match="start at full gain"):
        labcal.solve([each for each in cal.readings if each.setting.gains])
    with pytest.raises(labcal.InputError, match="gain codes run from 0 to 15"):
        labcal.solve(cal.readings, gain_codes=8)


def test_an_earlier_unit_spares_readings():
    design = {"gain_curve": "stepped", "design_seed": 5, "shared": 0.99, "attenuator_error_db": 1, "snr_db": 30}
    earlier, few = measured(seed=9, **design | {"snr_db": 45})[0], {"plan": "optimal", "budget": 65}
    without = [
        measured(few | {"prior": [labcal.solve(earlier.readings[:17], codes=8)]}, seed=n, **design) for n in range(2)
    ]
    with_gains = [measured(few | {"prior": [earlier]}, seed=n, **design) for n in range(2)]
    before, after = (
        np.mean([figures_of(cal, bench.in_use_by_gain)["gain_rms_db"] for cal, bench in runs])
        for runs in (without, with_gains)
    )
    assert after < 0.8 * before


@pytest.mark.parametrize(
    ("keys", "method", "words"),
    [
        ({"gain_codes": 1}, {}, "no gain control"),
        ({}, {"plan": "rev"}, "paper or the optimal plan"),
        ({}, {"solver": "closed-form"}, "solver ml"),
        ({}, {"plan": "optimal", "budget": 40}, "the least is 65"),
        ({}, {"budget": 110}, "the least is 149"),
        ({"elements": 200}, {}, "128 elements"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_reading(keys, method, words):
    with pytest.raises(labcal.InputError, match=words) as refusal:
        measured(method, **keys)
    assert refusal.value.readings == ()


@pytest.mark.slow
def test_intervals_hold_on_a_rough_bench_and_no_sound_bit_is_called_stuck():
    runs = [measured(seed=seed, elements=6, gain_curve="stepped", **EFFECTS["all"]) for seed in range(4)]
    figures = np.mean([error_figures(cal, bench.in_use_by_gain) for cal, bench in runs], axis=0)
    assert all(0.88 < figures[METRICS.index(name)] < 0.99 for name in ("phase_held", "gain_held"))
    assert not any(kind in ("stuck", "misfit") for cal, _ in runs for kind, _ in kinds(cal))


@pytest.mark.slow
@pytest.mark.skipif(not MEASURED.is_dir(), reason="needs a measured chip")
def test_sixteen_elements_of_a_measured_chip_from_600_readings():
    bench = world(elements=16, gain_codes=32, table=MEASURED / "nxp_38ghz_gain_codes.csv")
    assert_sound(labcal.calibrate(bench, bench, "optimal", budget=600, gains=True), bench, 1.0, 0.17)
