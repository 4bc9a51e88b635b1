"""The Phaser and its Pluto, against the mock IIOD servers."""

import math
import os
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

import labcal
from labcal.bench.bench import Bench
from labcal.bench.file import BenchFile, load_bench
from labcal.core.accuracy import accuracy
from labcal.core.errors import BenchError, InputError
from labcal.core.events import Watch
from labcal.core.method import Method
from labcal.core.setting import OFF, Setting
from labcal.drivers.iio.tone import PLACE, Spectrum, Track
from labcal.files.schema import check_model
from labcal.records.folder import RunFolder
from labcal.report.settings import described
from labcal.runner.joins import stored_bench
from labcal.runner.sequencer import Sequencer
from labcal.sequences.plan import read_each
from tests.kit.builders import RUN, assert_safe, served, stop_after, write_sequence
from tests.kit.folders import result_of

NOWHERE = "ip:127.0.0.1:9"
SHORT = (*RUN, "--no-guards")


def keys(pluto=(), array=(), meter=(), **simulation):
    return {
        "frequency": 10.3e9,
        "array": {"profile": "cn0566", "phase_bits": 2, "bus": {"kind": "iio", "port": NOWHERE}, **dict(array)},
        "meter": {"model": "Pluto", "resource": NOWHERE, "pluto": dict(pluto), **dict(meter)},
        "simulation": {"snr_db": 40, **simulation},
    }


def phaser(*tables, **more):
    return check_model(BenchFile, keys(*tables, **more), "test")


@contextmanager
def lit(config):
    """The instruments of a dry run with RF on, and the simulated array."""
    with closing(Bench(config, dry_run=True)) as bench:
        instruments = bench.ready(config.frequency, lambda event: None)
        instruments.rf_on()
        yield instruments, bench.world


def field(instruments, setting):
    instruments.apply(Setting(setting))
    return math.sqrt(instruments.read_watts())


def capture(at, amplitudes, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    tone = np.exp(2j * np.pi * at * np.arange(1024))
    return Spectrum(np.outer(amplitudes, tone) + noise * rng.standard_normal((2, 2048)).view(complex))


@given(st.floats(-0.28, -0.03), st.floats(0.01, 0.9), st.floats(0, math.tau))
def test_a_tone_between_bins_is_read_at_its_full_field(at, amplitude, turn):
    fields = [amplitude, amplitude * np.exp(1j * turn)]
    spectrum = capture(at, fields)
    assert spectrum.fields(spectrum.peak().at) == pytest.approx(fields, rel=1e-4)


def test_a_null_is_read_in_the_tones_own_bin_even_as_it_drifts():
    """The largest of some 500 bins of noise would be 7 times their mean."""
    step, track = 0.2 / 1024, Track(capture(PLACE, [0.1, 0]).peak(), np.zeros(1024), look_again=None)
    for n in range(1, 6):
        track.follow(capture(PLACE + n * step, [0.1, -0.1], 0.01, n))
    dark = [capture(0, [0, 0], 0.01, n) for n in range(6, 106)]
    places = [track.follow(each) for each in dark]
    assert places[9] == pytest.approx(PLACE + 15 * step, abs=0.1 / 1024)
    power = np.mean([abs(each.fields(at).sum()) ** 2 for each, at in zip(dark, places, strict=True)])
    assert power == pytest.approx(2 * 2 * 0.01**2 * 1.5 / 1024, rel=0.3)


# The ends of the band; 4.5 MHz low puts the source on DC in the first look, and 30 MHz off puts an alias in it.
@pytest.mark.parametrize("offset_mhz", [-299, 204, -4.5, 30, -30])
def test_the_source_is_found_wherever_it_is(offset_mhz):
    dead = [{"kind": "dead", "element": 0}] if offset_mhz == 30 else []
    with lit(phaser(source_offset_mhz=offset_mhz, source_drift_khz=0, snr_db=70, faults=dead)) as (instruments, world):
        assert instruments.tone_hz == pytest.approx(10.3e9 + 1e6 * offset_mhz, abs=2e3)
        assert field(instruments, {1: 0, 6: 1}) == pytest.approx(abs(world.truth[1, 0] + world.truth[6, 1]), rel=0.01)


def test_its_drift_is_followed_until_it_leaves_the_band():
    with lit(phaser(source_drift_khz=60, source_offset_mhz=0)) as (instruments, world):
        fields = [field(instruments, {2: 0}) for _ in range(50)]
        assert fields == pytest.approx([abs(world.truth[2, 0])] * 50, rel=0.04)
        with pytest.raises(BenchError, match="drifted out of the receiver's band"):
            [field(instruments, {2: 0}) for _ in range(50)]


def test_a_stray_tone_that_starts_late_is_not_read_in_a_null_but_a_source_that_jumps_is_followed():
    with served(os.devnull, phaser(source_offset_mhz=0)) as bench, closing(Bench(bench.config)) as client:
        instruments = client.ready(10.3e9, lambda event: None)
        instruments.rf_on()
        sequencer, one = Sequencer(instruments, Method().envelope), abs(bench.world.truth[2, 0])
        signal = bench.mocks.meter._signal
        plain, stray = signal.at_the_inputs, 0.05 * np.exp(2j * np.pi * (PLACE + 0.07) * np.arange(1024))
        signal.at_the_inputs = lambda *arguments: plain(*arguments) + stray
        for jump_hz in (0, -1.5e6):
            bench.mocks.air.tone_hz += jump_hz
            dark, alone = np.sqrt(sequencer.walk(read_each([OFF, Setting({2: 0})], "test")))
            assert (dark < 0.04 * one, alone) == (True, pytest.approx(one, rel=0.04))


@pytest.mark.parametrize("discard", [0, 1])
def test_captures_that_lag_are_named_and_discard_cures_them(discard):
    config = phaser({"search": [10.28e9, 10.36e9]}, meter={"discard": discard}, source_offset_mhz=40)
    with served(os.devnull, config) as bench, closing(Bench(bench.config)) as client:
        queue = [bytes(8192)]
        bench.mocks.meter.stream.spoil = lambda read: queue.append(read()) or queue.pop(0)
        instruments = client.ready(10.3e9, lambda event: None)
        with nullcontext() if discard else pytest.raises(BenchError, match=r"stale: set meter\.discard"):
            instruments.rf_on()
            assert instruments.tone_hz == pytest.approx(10.34e9, abs=1e5)


def test_a_clipped_capture_is_refused():
    with lit(phaser(level_dbm=-9, offset_deg=0, source_offset_mhz=0)) as (instruments, _):
        assert field(instruments, {0: 0}) > 0
        with pytest.raises(BenchError, match=r"clipped at a gain of 6 dB\. Lower meter\.pluto\.gain_db"):
            field(instruments, dict.fromkeys(range(8), 0))


def test_a_source_that_is_not_there_is_said_to_be_missing():
    config = phaser({"search": [10.28e9, 10.32e9]}, source_offset_mhz=100)
    with pytest.raises(BenchError, match=r"No signal: .* no tone from 10\.28 GHz to 10\.32 GHz"), lit(config):
        pass


def test_a_pluto_serves_any_array_and_the_phaser_any_meter():
    serprog = {"profile": "adar1000", "bus": {"port": "x"}}
    on_visa = keys() | {"meter": {"resource": "A::B"}}
    for config in (phaser((), serprog, {"frequency": 2.4e9}), check_model(BenchFile, on_visa, "test")):
        with lit(config) as (instruments, world):
            assert instruments.tone_hz is None
            assert field(instruments, {1: 0}) == pytest.approx(abs(world.truth[1, 0]), rel=0.04)
            assert field(instruments, OFF) < 0.04 * abs(world.truth[1, 0])


def test_a_run_records_the_tone_and_a_relative_level_and_refuses_another_source(cli):
    with served("bench.toml", phaser(source_offset_mhz=150)) as bench:
        code, out, _ = cli(*SHORT)
        assert (code, "dBFS (relative)" in out, "found at 10.45" in out) == (0, True, True)
        assert_safe(bench)
        bench.mocks.air.tone_hz -= 50e6
        assert "The source was at 10.45" in cli("verify", "run")[2]
    cal, folder = labcal.load("run"), RunFolder(Path("run"))
    assert (cal.level_unit, cal.frequency_hz) == ("dBFS", pytest.approx(10.45e9, abs=1e6))
    assert accuracy(cal.response, bench.world.truth).phase_avg_deg < 1
    rows = dict(described(folder.read_record(), ""))
    assert (rows["Pluto: sample rate"], rows["Ceiling of power"], "Bus: SPI clock" in rows) == (
        "30 MHz",
        "30 dBFS",
        False,
    )
    pitch = stored_bench(folder, folder.read_setup()).resolve_geometry(8).positions[1, 0]
    assert pitch == pytest.approx(0.014 * 10.45e9 / 299_792_458, rel=1e-3)


def test_the_plutos_own_transmitter_is_tuned_by_the_lo_and_is_off_at_the_end(cli):
    sequence = write_sequence('frequencies = ["10 GHz", "10.4 GHz"]\nplan = "rev"')
    with served("bench.toml", phaser({"transmit_db": -3})) as bench:
        air, heard = bench.mocks.air, set()

        def listen(reading):
            heard.add(air.in_the_air(max(air.transmitted(), key=lambda tone: tone.amplitude).hz))

        with labcal.Station("bench.toml", sequence[1], watch=Watch(listeners=[listen])) as station:
            assert station.run("a", "run").outcome == "pass"
        assert sorted(heard) == pytest.approx([10e9, 10.4e9], abs=1e3)
        assert_safe(bench)
        assert bench.mocks.bridge.mixers.pins["VCTRL_2"].value == 0
        with labcal.Station("bench.toml", watch=stop_after(3)) as station:
            assert station.run("a", "stopped").outcome == "aborted"
        assert_safe(bench)


@pytest.mark.parametrize(("jump_deg", "exit_code"), [(0, 0), (40, 3)])
def test_a_pluto_that_restarts_ends_the_run_which_resumes_only_if_its_channels_agree(cli, jump_deg, exit_code):
    with served("bench.toml", phaser(source_offset_mhz=0, channel_jump_deg=jump_deg)) as bench:
        bench.mocks.meter_faults.at = {75: "restart"}
        code, _, err = cli(*SHORT)
        assert (code, "has restarted" in err) == (3, True)
        assert cli("resume", "run", "--no-report")[0] == exit_code


def test_a_lost_connection_retunes_nothing_and_takes_no_stale_capture(cli):
    with served("bench.toml", phaser(source_offset_mhz=0, channel_jump_deg=40, snr_db=50)) as bench:
        bench.mocks.meter_faults.at = {30: "close", 32: "stale", 60: "stale", 70: "power_loss"}
        bench.mocks.bridge_faults.at = {400: "boot_text", 1000: "restart"}
        assert cli(*SHORT)[::2] == (0, "")
        turn = np.exp(-1j * np.radians(bench.mocks.meter.between_channels_deg))  # the mixers mirror it
        second_channel = np.where(np.arange(8) < 4, turn, 1)
    assert (result_of("run")["retries"], result_of("run")["noise"]["readings_left_out"]) == (8, 0)
    assert accuracy(labcal.load("run").response, bench.world.truth * second_channel[:, None]).phase_max_deg < 1


def test_what_other_software_left_is_undone_and_its_meddling_ends_the_run(cli):
    with served("bench.toml", phaser({"transmit_db": -3})) as bench:
        for attribute, value in (
            ("INPUT voltage0 sampling_frequency", 3_000_000),
            ("INPUT out voltage_filter_fir_en", 1),
            ("INPUT voltage0 sampling_frequency", 600_000),
            *((f"OUTPUT altvoltage{n} powerdown", 1) for n in range(2)),
        ):
            bench.mocks.meter.write("ad9361-phy", attribute, value)

        def retune(reading):
            bench.mocks.meter.write("ad9361-phy", "OUTPUT altvoltage0 frequency", 2_200_100_000)

        with labcal.Station("bench.toml", watch=Watch(listeners=[retune])) as station:
            record = station.run("a", "run").record
        assert_safe(bench)
    assert (record.outcome, record.readings) == ("error", 1)
    assert "another program has changed its ad9361-phy OUTPUT altvoltage0 frequency" in record.message


@pytest.mark.parametrize(("jump_deg", "blame"), [(0, None), (5, "bench")])
def test_check_tells_whether_the_phase_between_channels_survives_a_retune(jump_deg, blame):
    with lit(phaser(source_offset_mhz=0, channel_jump_deg=jump_deg)) as (instruments, _):
        assert [(note.topic, note.blame) for note in instruments.own_checks()] == [
            ("source", None),
            ("channel phase", blame),
        ]


@pytest.mark.parametrize(
    ("bench", "cause"),
    [
        (keys(meter={"resource": "ip:"}), "never scans"),
        (keys() | {"meter": {"model": "pluto"}}, "add the Pluto's address"),
        (keys(meter={"model": "nrp"}), 'goes with model = "pluto"'),
        (keys(meter={"path_loss_db": 30}), "levels are relative"),
        (keys(meter={"zero": True}), "no use for zero"),
        (keys({"transmit_db": -3, "search": [1e10, 1.1e10]}), "remove one"),
        (keys({"transmit_db": -3}, {"bus": {"port": "COM3"}}), "needs a Phaser"),
        (keys() | {"frequency": 11e9}, "need an LO outside"),
    ],
)
def test_a_bench_file_that_cannot_work_is_refused(tmp_path, bench, cause):
    (path := tmp_path / "bench.toml").write_text(tomli_w.dumps(bench), encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        load_bench(path)


@pytest.mark.parametrize(
    ("sequence", "cause"),
    [("[limits]\nmin_level_dbm = -30", "needs a true level"), ("frequencies = [1e10, 1.01e10]", "free-running")],
)
def test_a_sequence_that_asks_too_much_of_it_is_refused(cli, sequence, cause):
    with pytest.raises(InputError, match=cause):
        labcal.Station(phaser(), write_sequence(sequence)[1], dry_run=True)
