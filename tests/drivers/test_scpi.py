"""Meters and generators as other people leave them, and as their siblings differ."""

from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
import pyvisa

from labcal.core.accuracy import accuracy
from labcal.core.errors import BenchError
from labcal.drivers.scpi import instrument
from labcal.drivers.scpi.config import MeterConfig
from labcal.drivers.scpi.families import family_of
from labcal.drivers.scpi.link import VisaLink
from labcal.mock_instruments.servers import Hangup
from tests.kit.builders import RUN, assert_safe, overheard, patient_bench, quick_bench, served, write_sequence
from tests.kit.folders import result_of, table_of

GENERIC = {"setup": ["F {frequency_hz}"], "read": "PWR?", "unit": "w"}


def error_deg(bench, folder="run"):
    return accuracy(table_of(folder), bench.world.truth).phase_avg_deg


def lacking(device, *headers):
    """Make it a model that has none of these commands."""
    handle = device.handle
    device.handle = lambda message: handle("NONE" if message.upper().startswith(headers) else message)


def test_a_generators_leftover_offset_and_modulation_never_reach_the_array(cli):
    with served("bench.toml", quick_bench(source={"level_dbm": -40}, snr_db=60)) as bench:
        source, levels = bench.mocks.source, set()
        assert source.output_dbm == source.number("POW") + 30
        bench.mocks.board.after_change = lambda: source.rf_on and levels.add(source.output_dbm)
        assert cli(*RUN)[0] == 0
    assert levels == {-40}
    assert error_deg(bench) < 0.1


def test_a_generator_that_keeps_its_settings_through_a_reset_is_cleared_all_the_same(cli):
    with served("bench.toml", quick_bench(snr_db=60)) as bench:
        bench.mocks.source.kept = ("POW:OFFS", "AM:STAT", "FREQ:MODE", "UNIT:POW")
        bench.mocks.source.settings |= {"FREQ:MODE": "LIST", "UNIT:POW": "DBUV"}
        assert cli(*RUN)[0] == 0
    assert result_of("run")["mean_level_dbm"] == pytest.approx(-20, abs=0.5)
    assert error_deg(bench) < 0.1


def test_an_offset_that_stands_for_an_amplifier_is_refused(cli):
    with served("bench.toml", quick_bench()) as bench:
        bench.mocks.source.settings["POW:OFFS"], messages = "30", overheard(bench.mocks.source)
        bench.mocks.source.actions["POW:OFFS?"] = lambda _: bench.mocks.source.queue('508,"Unlocked"') or "30"
        code, _, err = cli(*RUN)
    assert (code, "offset of +30 dB" in err, "OUTP:STAT ON" in messages) == (3, True, False)


def test_a_multiplier_must_be_in_the_bench_file_and_then_scales_every_frequency(cli):
    with served("bench.toml", quick_bench()) as bench:
        bench.mocks.source.settings["FREQ:MULT"] = "4"
        assert "give it as source.multiplier" in cli("check", "bench.toml")[2]
    with served("bench.toml", quick_bench(meter={"model": "fsw"}, source={"multiplier": 4}, frequency=28e9)) as bench:
        bench.mocks.source.settings["FREQ:MULT"] = "4"
        assert cli(*RUN, *write_sequence("frequencies = [28e9, 29e9]"))[0] == 0
    assert bench.mocks.source.output_hz == 29e9 / 4


def test_an_error_at_rf_on_is_heard(cli):
    with served("bench.toml", quick_bench()) as bench:
        source = bench.mocks.source
        source.changed = lambda header: source.rf_on and source.queue('-221,"Settings conflict;unlevelled"')
        code, _, err = cli(*RUN)
        assert_safe(bench)
    assert (code, "unlevelled" in err) == (3, True)


def test_a_reading_taken_while_the_generator_had_dropped_out_is_taken_again(cli):
    with served("bench.toml", patient_bench(snr_db=100)) as bench:
        meter, measure = bench.mocks.meter, bench.mocks.meter.measure

        def restart_first():
            if meter.measurements == 50:
                bench.mocks.source.reset()
            measure()

        meter.measure = restart_first
        assert cli(*RUN, "--no-guards")[0] == 0
    assert (result_of("run")["retries"], result_of("run")["noise"]["readings_left_out"]) == (1, 0)
    assert error_deg(bench) < 0.01


def test_a_meter_behind_a_mixer_is_tuned_to_its_own_frequency(cli):
    with served("bench.toml", quick_bench(meter={"model": "fsw", "frequency": "2.2 GHz"})) as bench:
        assert cli(*RUN, *write_sequence('frequencies = ["10 GHz", "10.1 GHz"]'))[0] == 0
        assert (bench.mocks.meter.number("FREQ:CENT"), bench.mocks.source.number("FREQ")) == (2.3e9, 10.1e9)
    assert result_of("run/10GHz")["settings"]["bench"]["frequency"] == 10e9
    assert error_deg(bench, "run/10GHz") < 3
    assert "cannot follow the tone" in cli("run", "bench.toml", "--out", "r", *write_sequence("frequencies = [7e9]"))[2]


def test_a_reset_and_a_pause_may_outlast_every_timeout(cli):
    with served("bench.toml", quick_bench(meter={"timeout": 0.05})) as bench:
        meter, measure = bench.mocks.meter, bench.mocks.meter.measure
        meter.reset_s = bench.mocks.source.reset_s = 0.2
        meter.measure = lambda: (meter.clock.wait(0.6 * (meter.measurements == 29)), measure())
        assert cli(*RUN)[0] == 0
    assert result_of("run")["retries"] >= 1


def test_patience_is_spent_once_on_a_meter_that_stays_silent(cli, monkeypatch):
    monkeypatch.setattr(instrument, "BUSY_S", 0.7)
    with served("bench.toml", quick_bench()) as bench:
        meter, measure = bench.mocks.meter, bench.mocks.meter.measure
        meter.measure = lambda: (setattr(meter, "hung", meter.measurements == 9), measure())
        code, _, err = cli(*RUN)
        assert_safe(bench)
    assert (code, "no reply to *IDN? in 0.15 s" in err) == (3, True)


@pytest.mark.parametrize(
    ("model", "found"), [("keysight", {"CAL:AUTO": "1", "CAL:ZERO:AUTO": "0"}), ("x-series", {"CAL:AUTO": "LIGH"})]
)
def test_self_adjustment_is_suspended_and_then_put_back(cli, model, found):
    with served("bench.toml", quick_bench(meter={"model": model})) as bench:
        meter = bench.mocks.meter
        meter.settings |= found
        meter.pause_every, meter.pause_s = 10, 0
        bench.mocks.meter_faults.at = {20: "reset"}  # a second set-up must not take OFF for the user's choice
        assert cli(*RUN)[0] == 0
    assert (meter.pauses, {header: meter.settings[header] for header in found}) == (0, found)


@pytest.mark.parametrize("model", ["fsw", "x-series"])
@pytest.mark.slow
def test_an_overload_stops_the_run_and_the_check_until_there_is_attenuation(cli, model):
    with served("bench.toml", quick_bench(meter={"model": model}, level_dbm=-1)):
        for command in (RUN, ("check", "bench.toml")):
            code, _, err = cli(*command)
            assert (code, "overload" in err, "meter.attenuation_db" in err) == (3, True, True)
    with served("bench.toml", quick_bench(meter={"model": model, "attenuation_db": 20}, level_dbm=-1)) as bench:
        assert cli("run", "bench.toml", "--out", "again", "--no-report")[0] == 0
    assert error_deg(bench, "again") < 3


def test_the_band_power_marker_covers_the_whole_sweep(cli):
    with served("bench.toml", quick_bench(meter={"model": "x-series", "averages": 3})):
        assert cli(*RUN)[0] == 0
    assert result_of("run")["noise"]["snr_db"] == pytest.approx(30, abs=2)


@pytest.mark.parametrize("model", ["fsw", "x-series"])
def test_an_analyser_finds_a_tone_that_is_a_ppm_off(cli, model):
    with served("bench.toml", quick_bench(meter={"model": model}, frequency=28e9, reference_error_ppm=1)):
        assert cli(*RUN)[0] == 0
    assert result_of("run")["mean_level_dbm"] == pytest.approx(-20, abs=0.5)


def test_a_thermal_sensor_is_told_to_settle(cli):
    with served("bench.toml", quick_bench(meter={"model": "nrp"}, snr_db=80)) as bench:
        assert cli(*RUN)[0] == 0
    assert error_deg(bench) < 0.02


def test_a_peak_sensor_is_put_in_its_average_mode(cli):
    with served("bench.toml", quick_bench(level_dbm=-45)) as bench:
        assert cli(*RUN)[0] == 0
    assert error_deg(bench) < 3


@pytest.mark.parametrize(
    ("model", "headers", "warning"),
    [
        ("keysight", ("SENS:DET", "CAL:"), ""),
        ("nrp", ("TRIG:DEL",), ""),
        ("x-series", ("INST", "UNIT", "CAL:", "STAT:QUES:INT:COND", "CALC:MARK1:X", "CALC:MARK:FUNC:BAND"), ""),
        ("fsw", ("INST", "UNIT", "STAT"), "cannot report an overload"),
    ],
)
@pytest.mark.slow
def test_a_model_that_lacks_the_optional_commands_still_works(cli, caplog, model, headers, warning):
    with served("bench.toml", quick_bench({"settle": 0.02 * (model == "nrp")}, {"model": model}, snr_db=60)) as bench:
        meter = bench.mocks.meter
        if model == "keysight":
            meter.defaults = {**meter.defaults, "DET:FUNC": "AVER"}
        elif model != "nrp":
            meter.defaults = meter.settings = {**meter.defaults, "INST:SEL": meter.spectrum_mode}
        meter.automatic = ()
        lacking(meter, *headers)
        lacking(bench.mocks.source, "SOUR:POW:OFFS", "SOUR:FREQ:MODE", "OUTP:MOD", "UNIT")
        assert cli(*RUN, "--plan", "rev")[0] == 0
    assert (result_of("run")["retries"], bool(caplog.text)) == (0, bool(warning))
    assert warning in caplog.text


@pytest.mark.parametrize("refused", [(), ("UNIT:POW DBM",)])
def test_an_analyser_that_a_correction_forces_into_another_unit_is_refused(cli, refused):
    with served("bench.toml", quick_bench(meter={"model": "x-series"})) as bench:
        lacking(bench.mocks.meter, *refused)
        bench.mocks.meter.actions["UNIT:POW?"] = lambda _: "DBMV"
        assert "'DBMV', not DBM" in cli(*RUN)[2]


@pytest.mark.parametrize(
    ("model", "family"),
    [("L2065XA", "keysight"), ("NRP18A", "nrp"), ("NRP50P", "nrp"), ("N9048B", "x-series"), ("NRP-Z85", None)],
)
def test_siblings_are_recognised(model, family):
    assert family_of(model) == family


@pytest.mark.parametrize(
    ("change", "commands"),
    [
        (lambda reply: reply + b"\0" * (-len(reply) % 4), None),
        (lambda reply: reply, {**GENERIC, "read_end": "\0"}),
        (lambda reply: reply.replace(b"\n", b" W\n") if b"e-" in reply else reply, GENERIC),
        (lambda reply: reply.replace(b"\n", b"dbm\r\n") if b"e+" in reply else reply, {**GENERIC, "unit": "dbm"}),
    ],
)
def test_replies_with_padding_or_a_unit(cli, change, commands):
    with served("bench.toml", patient_bench(meter={"commands": commands})) as bench:
        connect = bench.mocks.meter.connect
        bench.mocks.meter.connect = lambda send: connect(lambda reply: send(change(reply)))
        assert cli(*RUN)[0] == 0
    assert (result_of("run")["retries"], error_deg(bench) < 3) == (0, True)


def test_instruments_behind_prologix_adapters_are_addressed_and_cleared(cli):
    with served("bench.toml", quick_bench(meter={"gpib_address": 13}, source={"gpib_address": 0})) as bench:
        bench.mocks.meter.hung = True
        assert cli(*RUN)[0] == 0
        assert_safe(bench)
    assert (result_of("run")["retries"], error_deg(bench) < 3) == (0, True)


def test_a_prologix_adapter_at_the_wrong_address_is_explained(cli, monkeypatch):
    monkeypatch.setattr(instrument, "_FIRST_ANSWER_S", 0)
    with served("bench.toml", quick_bench(meter={"gpib_address": 13})):
        text = Path("bench.toml").read_text(encoding="utf-8")
        for key in ("gpib_address = 12", ""):
            Path("bench.toml").write_text(text.replace("gpib_address = 13", key), encoding="utf-8")
            assert "Check that meter.gpib_address" in cli("check", "bench.toml")[2]


class Session:
    """Of pyvisa-py, with pyusb's device behind it."""

    def __init__(self):
        self.clears, self.session, self.device = 0, 1, SimpleNamespace(default_timeout=1000)
        self.visalib = SimpleNamespace(sessions={1: SimpleNamespace(interface=SimpleNamespace(usb_dev=self.device))})

    def clear(self):
        self.clears += 1

    def write(self, command):
        if command == "SLOW":
            raise type("USBTimeoutError", (OSError,), {})(110, "Operation timed out")

    def read(self):
        raise TimeoutError


@pytest.fixture
def session(monkeypatch):
    opened = Session()
    manager = SimpleNamespace(open_resource=lambda *_, **__: opened)
    monkeypatch.setattr(pyvisa, "ResourceManager", lambda library: manager)
    return opened


@pytest.mark.parametrize(
    ("resource", "clears"),
    [
        ("GPIB0::13::INSTR", 1),
        ("TCPIP::127.0.0.1::hislip0::INSTR", 1),
        ("USB0::1::2::3::INSTR", 1),
        ("TCPIP::127.0.0.1::9::SOCKET", 0),
    ],
)
def test_a_device_clear_goes_to_all_but_sockets(session, resource, clears):
    VisaLink("meter", MeterConfig(resource=resource)).write("*RST")
    assert session.clears == clears


def test_the_timeout_covers_usb_writes(session):
    link = VisaLink("meter", MeterConfig(resource="USB0::1::2::3::INSTR", timeout=7))
    with pytest.raises(BenchError, match=r"raise meter\.timeout"):
        link.write("SLOW")
    assert session.device.default_timeout == 7000


def test_a_closed_socket_is_not_waited_on(tmp_path):
    def hang_up(message):
        raise Hangup

    with served(tmp_path / "b") as bench:
        bench.mocks.meter.handle = hang_up
        link = VisaLink("meter", MeterConfig(resource=bench.mocks.resource))
        with closing(link), pytest.raises(BenchError, match="closed the connection"):
            link.query("*IDN?")
