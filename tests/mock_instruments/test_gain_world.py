"""The simulated array's gain codes: by the error model, from a measured table, and behind the mock ADAR1000."""

from pathlib import Path

import numpy as np
import pytest

from labcal.bench.mock_array import mock_world
from labcal.bench.stand_in import bench_for
from labcal.core.errors import InputError
from labcal.core.numeric import decibels, ideal_ramp
from labcal.files.simulation import Simulation
from labcal.mock_instruments.physics.air import Air
from labcal.mock_instruments.physics.measured import read_truth_by_gain
from tests.kit.builders import MEASURED, fault, quick_bench, world
from tests.kit.wires import started

IDEAL = dict.fromkeys(["gain_phase_deg", "gain_cross_deg", "gain_spread"], 0)
IDEAL |= dict.fromkeys(["attenuator_phase_deg", "attenuator_error_db", "attenuator_spread_db"], 0)


def factors(**keys):
    """Elements x gain codes x codes, against full gain."""
    bench = world(**{"gain_codes": 16, **IDEAL, **keys})
    return bench.truth_by_gain / bench.truth[:, None]


def write_table(path, by_gain, numbers=None, frequencies=("",)):
    """With several frequencies, the gain control turns the phase further at each."""
    lines = ["element,gain_code,code,gain_db,phase_deg,freq_hz"]
    for turn, frequency in enumerate(frequencies):
        for n, g, k in np.ndindex(by_gain.shape):
            gain_db, phase_deg = decibels(by_gain[n, g, k]), np.angle(by_gain[n, g, k], deg=True) + 10 * turn * g
            lines.append(f"{n},{numbers[g] if numbers else g},{k},{gain_db},{phase_deg},{frequency or 1e10}")
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def test_gain_codes_leave_the_table_and_the_noise_of_full_gain_alone():
    rough = {"seed": 3, "isolation_db": 30, "coupling_db": -20, "wander_deg": 3, "shared": 0.5}
    plain, gained = world(**rough), world(**rough, gain_codes=32, gain_curve="stepped", gain_code_error_db=1)
    assert np.array_equal(gained.truth_by_gain[:, -1], plain.truth)
    for code in range(8):
        plain.apply({0: code, 1: 2})
        gained.apply({0: code, 1: 2}, {1: 31})
        assert gained.read_watts() == plain.read_watts()
    assert np.array_equal(gained.in_use_by_gain[:, -1], plain.in_use)
    assert plain.truth_by_gain.shape == (4, 1, 8)
    assert world().truth[0, 0] == pytest.approx(0.00160216076804 + 0.00331850904469j, rel=1e-9)


def test_unused_keys_are_not_stored():
    assert not [key for key in Simulation().stored() if key.startswith(("gain_c", "attenuator", "smooth"))]


def test_a_beam_reads_the_sum_of_the_table_in_use_even_after_the_truth_is_replaced():
    bench = world(gain_codes=8, snr_db=np.inf, droop_db=0.2, pair_coupling_db=-20, **fault("stuck_bit", bit=1))
    bench.truth = bench.truth * [[1], [2j], [1], [-1]]
    codes, gains = [1, 7, 2, 4], [0, 3, 5, 7]
    bench.apply(dict(enumerate(codes)), {0: 0, 1: 3, 2: 5})
    assert bench.read_watts() == pytest.approx(abs(bench.in_use_by_gain[range(4), gains, codes].sum()) ** 2)
    assert np.array_equal(bench.truth_by_gain[2, :, 0], bench.truth_by_gain[2, :, 2])
    with pytest.raises(InputError, match="gain codes 0 to 7"):
        bench.apply({0: 0}, {0: 8})


def test_the_curves():
    even_db = np.linspace(-30, 0, 16)
    assert decibels(factors(gain_range_db=30))[0, :, 0] == pytest.approx(even_db)
    assert decibels(factors(gain_range_db=30, gain_curve="stepped"))[0, :, 0] == pytest.approx(even_db)
    assert factors(gain_range_db=20, gain_curve="linear")[0, :, 0] == pytest.approx(np.linspace(0.1, 1, 16))
    adar_db = decibels(factors(gain_codes=256, gain_curve="adar1000"))[0, :, 0]
    assert adar_db[[0x00, 0x7F, 0x80, 0xFF]] == pytest.approx([-32, -15, -17, 0])


def test_phase_follows_the_gain_smoothly_or_jumps_with_each_bit():
    smooth = np.angle(factors(gain_phase_deg=20), deg=True)[0, :, 0]
    assert smooth[0] == pytest.approx(20)
    assert np.abs(np.diff(smooth, 2)).max() < 0.1
    jumps = np.angle(factors(gain_curve="stepped", attenuator_phase_deg=8), deg=True)[0, ::-1, 0]
    assert np.abs(jumps[[8, 2]]) == pytest.approx([8, 4])
    assert jumps[10] == pytest.approx(jumps[8] + jumps[2])


def test_each_departure_is_shared_or_not_as_its_key_says():
    def varies(**keys):
        """From element to element, and from code to code."""
        table = factors(**keys)
        assert not np.allclose(table, factors())
        return not np.allclose(table, table[:1]), not np.allclose(table, table[:, :, :1])

    assert varies(gain_cross_deg=1) == (False, True)
    assert varies(gain_curve="stepped", attenuator_error_db=0.3) == (False, False)
    assert varies(gain_curve="stepped", attenuator_spread_db=0.1) == (True, False)
    for key in ("gain_spread", "gain_code_error_db", "gain_code_error_deg"):
        assert varies(**{key: 0.3}) == (True, False)


def test_units_of_one_design_share_an_attenuator_that_is_not_monotonic():
    keys = {"gain_codes": 64, "gain_curve": "stepped", "attenuator_error_db": 1, "design_seed": 1}
    assert factors(**keys, seed=1) == pytest.approx(factors(**keys, seed=2))
    assert np.diff(decibels(factors(**keys))[0, :, 0]).min() < -0.1


@pytest.mark.parametrize(
    ("planted", "reached"),
    [
        (fault("stuck_gain_bit", bit=1, level=1), [2, 3, 2, 3, 6, 7, 6, 7]),
        (fault("stuck_gain_bit", bit=2, level=0), [0, 1, 2, 3, 0, 1, 2, 3]),
        (fault("stuck_gain", code=5), [5] * 8),
    ],
)
def test_a_stuck_gain_control_selects_other_gain_codes(planted, reached):
    expected, bench = world(gain_codes=8, codes=4).truth_by_gain, world(gain_codes=8, codes=4, snr_db=np.inf, **planted)
    expected[2] = expected[2, reached]
    assert bench.truth_by_gain == pytest.approx(expected)
    bench.apply({2: 1}, {2: 4})
    assert bench.read_watts() == pytest.approx(abs(expected[2, 4, 1]) ** 2)
    with pytest.raises(InputError, match="outside the array's 2 gain codes"):
        world(gain_codes=2, **planted)


def test_smooth_errors_have_their_rms_in_the_first_two_harmonics():
    keys = {"codes": 32, "gain_error_db": 0, "phase_error_deg": 0, "offset_deg": 0, "level_dbm": 30}
    errors = world(**keys, smooth_error_db=0.8, smooth_error_deg=8).truth / ideal_ramp(32, 1)
    assert decibels(errors).std(axis=1) == pytest.approx(0.8)
    assert np.angle(errors, deg=True).std(axis=1) == pytest.approx(8)
    assert np.abs(np.fft.rfft(np.angle(errors)))[:, 3:].max() < 1e-9
    assert not np.allclose(errors, errors[0])
    shared = world(**keys, smooth_error_deg=8, shared=1).truth
    assert np.allclose(shared, shared[0])


@pytest.mark.parametrize("falling", [False, True])
@pytest.mark.parametrize(("gain_codes", "taken"), [(None, range(9)), (8, range(1, 9)), (4, [2, 4, 6, 8])])
def test_a_table_gives_its_top_gain_codes(tmp_path, gain_codes, taken, falling):
    measured = world(elements=2, gain_codes=9).truth_by_gain
    path = write_table(tmp_path / "t.csv", measured[:, ::-1] if falling else measured, [*range(0, 64, 8), 63])
    bench = world(table=path, elements=5, gain_codes=gain_codes, level_dbm=30)
    expected = (measured[:, taken] / measured[:, -1:])[[0, 1, 0, 1, 0]]
    assert bench.truth_by_gain / bench.truth[:, None] == pytest.approx(expected)
    assert (np.abs(world(table=path, elements=2, level_dbm=30).truth) ** 2).mean(axis=1).max() == pytest.approx(1)


def test_a_table_has_gain_codes_for_each_frequency(tmp_path):
    path = write_table(tmp_path / "t.csv", factors(gain_codes=2) * ideal_ramp(8, 1), frequencies=(9e9, 1e10))
    bench = world(table=path, table_frequency=9e9)
    bench.tune(1e10)
    assert np.angle(bench.truth / bench.truth_by_gain[:, 0], deg=True) == pytest.approx(10)


def test_too_few_measured_gain_codes_matter_only_when_they_are_used(tmp_path):
    path = write_table(tmp_path / "t.csv", world(gain_codes=5).truth_by_gain)
    bench = mock_world(quick_bench(table=path, snr_db=np.inf))
    bench.apply({0: 1})
    assert bench.read_watts() == pytest.approx(abs(bench.in_use[0, 1]) ** 2)
    for use in (bench.require_gain_codes, lambda: bench.apply({0: 1}, {0: 3}), lambda: bench.in_use_by_gain):
        with pytest.raises(InputError, match=r"has 5 gain codes.*array's 256.*gain_bits = 2"):
            use()
    assert bench_for(Simulation(table=path)).array.gain_bits == 2


def test_a_table_of_one_gain_code_takes_the_rest_from_the_model(tmp_path):
    path = write_table(tmp_path / "t.csv", world().truth_by_gain)
    assert factors(table=path) == pytest.approx(factors())


def test_a_gain_code_that_lacks_rows_is_named(tmp_path):
    path = write_table(tmp_path / "t.csv", world(gain_codes=3).truth_by_gain)
    lines = path.read_text(encoding="utf-8").splitlines()
    for gone, words in (("3,1,", "gain_code 1 has 3 elements"), ("2,1,5,", r"element 2, code 5.*at gain_code 1")):
        path.write_text("\n".join(line for line in lines if not line.startswith(gone)), encoding="utf-8")
        with pytest.raises(InputError, match=words):
            world(table=path)


@pytest.mark.skipif(not MEASURED.is_dir(), reason="needs the measured tables")
def test_the_measured_38_ghz_chip():
    bench = world(table=MEASURED / "nxp_38ghz_gain_codes.csv", elements=16, gain_codes=32)
    curve_db = decibels(bench.truth_by_gain / bench.truth[:, None]).mean(axis=(0, 2))
    assert bench.truth_by_gain.shape == (16, 32, 64)
    assert np.diff(curve_db).min() > 0
    assert curve_db[0] == pytest.approx(-31.25, abs=0.01)


def test_the_mock_adar1000_needs_its_strobe_and_has_a_gain_between_the_codes_in_use():
    bench, (array, bus) = mock_world(quick_bench({"gain_bits": 3}, snr_db=np.inf)), started(phase_bits=3, gain_bits=3)
    air, power_w = Air(bench, bus.board), np.abs(bench.truth_by_gain[0, :, 0]) ** 2

    def read_after(*frames):
        for frame in frames:
            bus.board.transfer(0, bytes.fromhex(frame), 0)
        return air.measure()

    array.apply({0: 0})
    assert read_after("00 1C DF", "00 28 01") == pytest.approx(power_w[7])
    assert read_after("00 28 02") == pytest.approx(power_w[6])
    assert read_after("00 1C EF", "00 28 02") == pytest.approx(np.sqrt(power_w[6] * power_w[7]))
    assert read_after("00 1C 00", "00 28 02") == pytest.approx(power_w[0], abs=0, rel=1e-9)


def test_an_element_that_is_off_leaks_at_the_gain_that_it_holds():
    bench, (array, bus) = mock_world(quick_bench(snr_db=np.inf, isolation_db=20)), started()
    array.apply({})
    parked_w = (air := Air(bench, bus.board)).measure()
    for frame in ("00 1C 00", "00 1D 00", "00 1E 00", "00 1F 00", "00 28 02"):
        bus.board.transfer(0, bytes.fromhex(frame), 0)
    assert air.measure() < parked_w / 100


def test_a_bench_takes_its_gain_codes_from_the_array():
    bench = mock_world(config := bench_for(Simulation(gain_codes=32)))
    assert (config.array.gain_bits, bench.gain_codes, mock_world(bench_for(Simulation())).gain_codes) == (5, 32, 256)
    assert np.diff(np.abs(bench.truth_by_gain[0, :, 0])).min() < 0
    with pytest.raises(InputError, match="cannot have 24 gain codes"):
        bench_for(Simulation(gain_codes=24))
    with pytest.raises(InputError, match=r"array\.gain_bits"):
        mock_world(quick_bench(gain_codes=32))


def test_the_written_truth_has_gain_codes_only_if_they_are_named(cli, monkeypatch):
    def stop(_):
        raise KeyboardInterrupt

    monkeypatch.setattr("labcal.cli.commands.mock.time", type("Clock", (), {"sleep": stop}))
    for keys in ({"gain_codes": 4}, {}, {"gain_codes": 2}):
        Path("s.toml").write_text("".join(f"{key} = {value}" for key, value in keys.items()), encoding="utf-8")
        cli("mock", "s.toml", "--write-truth", "truth.csv")
        assert ("gain_code" in Path("truth.csv").read_text(encoding="utf-8")) == bool(keys)
        truth_sqrt_mw = world(**keys, gain_curve="adar1000").truth_by_gain * 1000**0.5
        assert read_truth_by_gain(Path("truth.csv")) == pytest.approx(truth_sqrt_mw)
