"""Profiles, buses, meters and sources, each through its mock."""

import pytest

from labcal.bench.mock_array import mock_board
from labcal.drivers.arrays import RegisterArray, describe_array
from labcal.drivers.buses.bus import Transfer
from labcal.drivers.buses.line import LineBus
from labcal.drivers.chips.frames import encode
from labcal.drivers.chips.profiles import load_profile
from labcal.drivers.config import ArrayConfig, LineProtocol
from labcal.drivers.scpi.config import SourceConfig
from labcal.drivers.sources import ScpiSource
from labcal.files.profile import Bits
from tests.kit.builders import PROFILES, WORD, write_bench
from tests.kit.folders import result_of
from tests.kit.wires import NO_ERROR, RecordingBus, ScriptedPort, Transcript, checked, read

LINE = {
    "hello": "ID",
    "hello_reply": "FW",
    "write": "W {cs} {hex}",
    "read": "R {cs} {hex} {count}",
    "pin": "P{pin}={level}",
}


MASKED = {"profile": str(PROFILES / "masked.toml"), "chips": [{"pins": {"load": 7}}]}


GENERIC = {
    "setup": ["F {frequency_hz}"],
    "trigger": ["GO"],
    "read": "PWR?",
    "unit": "dbm",
    "errors": "",
    "write_end": "\r",
}


SOURCE = {"resource": "A::B", "level_dbm": -10, "max_level_dbm": 0}


ZERO_SPAN = checked("INIT:CONT OFF", "FREQ:CENT 28000000000", "FREQ:SPAN 0", "BAND 1000000", "SWE:TIME 0.04")
ZERO_SPAN += checked("UNIT:POW DBM", ("UNIT:POW?", "DBM"))


@pytest.mark.parametrize(
    "bench",
    [
        {"array": {"profile": "cn0566", "bus": {"kind": "spidev", "port": "/dev/spidev0"}}},
        {"array": WORD},
        {"array": {"profile": str(PROFILES / "paged.toml")}},
        {"array": {**MASKED, "bus": {"kind": "ftdi", "port": "ftdi://ftdi:232h/1"}}},
        {"array": {**MASKED, "bus": {"kind": "line", "port": "none", "line": LINE}}},
        {"meter": {"model": "NRP40T", "zero": True, "path_loss_db": 40}, "source": SOURCE},
        {"meter": {"model": "N9030B"}},
        {"meter": {"model": "fsw", "reference_level_dbm": 0}},
        {"meter": {"commands": GENERIC}},
    ],
)
def test_a_dry_run_recovers_the_truth(cli, bench):
    write_bench(**bench, simulation={"snr_db": 100})
    assert cli("run", "bench.toml", "--out", "run", "--dry-run", "--no-report")[::2] == (0, "")
    assert result_of("run")["against_truth"]["phase_max_deg"] < 0.01
    assert result_of("run")["against_truth"]["gain_max_db"] < 0.01


@pytest.mark.parametrize(
    ("keys", "setting", "frames"),
    [
        (WORD, {1: 65}, ["10 58", "cs1 C0", "00 00", "00 04", "00 0C", "10 58"]),
        ({**WORD, "profile": "pe44820"}, {1: 65}, ["10 58"]),
        (
            {"profile": str(PROFILES / "paged.toml")},
            {1: 5},
            [word for data in ("21 00 A1", "20 00 A0") for word in ("02 00 05", data, "02 00 00", "06 00 02")],
        ),
        ({"profile": "cn0566"}, {0: 0}, ["cs1 00 2E 17", "cs1 00 28 01"]),
    ],
)
def test_literal_frames(keys, setting, frames):
    layout = describe_array(ArrayConfig(**keys), 28e9)
    bus = RecordingBus(mock_board(layout))
    RegisterArray(layout, bus).apply(setting)
    assert bus.frames[-len(frames) :] == frames


def test_crc_has_the_standard_check_value():
    frame = (Bits(holds="data"), Bits(holds="crc", bits=8, polynomial=7))
    profile = load_profile("adar1000").model_copy(update={"frames": {"write": frame}})
    assert encode(profile, "write", 0, 0, list(b"123456789"), 8) == b"123456789\xf4"


@pytest.mark.parametrize(
    ("bench", "words"),
    [
        ({"array": {**WORD, "profile": "pe44820"}}, "cannot switch an element off"),
        ({"array": MASKED}, "needs spare pins"),
        ({"array": {"bus": {"kind": "line", "port": "x", "line": {**LINE, "write": "{hex.real}"}}}}, "must hold"),
        ({"source": {**SOURCE, "level_dbm": 5}}, "above max_level_dbm"),
        ({"meter": {"resource": "RSNRP::0x0095::1::INSTR"}}, "NRP-Z"),
        ({"meter": {"commands": {**GENERIC, "read": "PWR?\n*RST"}}}, "control character"),
        ({"array": {"plugin": "absent"}}, "not installed"),
    ],
)
def test_what_cannot_work_is_refused(cli, bench, words):
    write_bench(**bench)
    code, _, err = cli("run", "bench.toml", "--out", "run", "--dry-run")
    assert code == 2
    assert words in err


def test_frames_can_be_printed(cli):
    write_bench()
    assert (
        "cs0  00 28 02  00000000 00101000 00000010"
        in cli("run", "bench.toml", "--out", "r", "--dry-run", "--show-frames")[1]
    )


def test_line_transcript():
    port = ScriptedPort([(b"W 1 00280A\n".hex(), b"OK\r\n".hex()), (b"R 0 800A 1\n".hex(), b"5a\n".hex())])
    bus = LineBus(port, LineProtocol(**LINE), 1, 0)
    assert bus.run([Transfer(1, b"\x00\x28\x0a"), Transfer(0, b"\x80\x0a", 1)]) == [b"\x5a"]


def test_nrp_transcript():
    setup = checked("*RST", ("*OPC?", "1"), "INIT:CONT OFF", 'SENS:FUNC "POW:AVG"', "TRIG:SOUR IMM", "TRIG:DEL:AUTO ON")
    setup += checked("UNIT:POW W", "SENS:FREQ 28000000000")
    setup += checked("SENS:AVER:COUN:AUTO OFF", "SENS:AVER:COUN 4", "SENS:AVER:STAT ON", "SENS:AVER:TCON REP")
    reading = [("UNIT:POW?", "W"), ("INIT:IMM;*OPC?", "1"), ("FETCH?", "-4.7e-11,0"), NO_ERROR]
    assert read(("*IDN?", "ROHDE&SCHWARZ,NRP40T,1,1"), NO_ERROR, NO_ERROR, *setup, *reading) == -4.7e-11


def test_x_series_transcript():
    status = [("STAT:QUES:INT?", "+0"), ("STAT:QUES:INT:COND?", "+0")]
    lines = [("*IDN?", "Keysight Technologies,N9030B,1,1"), NO_ERROR, *checked(("CAL:AUTO?", "ON")), NO_ERROR]
    lines += [*checked("INST:SEL SA", "*RST", ("*OPC?", "1"), "INST:SEL SA"), *ZERO_SPAN]
    lines += checked("SENS:POW:ATT 20", "SENS:DET:TRAC AVER", "SENS:AVER:TYPE RMS", "CALC:MARK1:MODE POS")
    lines += checked("CALC:MARK:FUNC BPOW", "CALC:MARK1:X 0.02", "CALC:MARK:FUNC:BAND:SPAN 0.04", "CAL:AUTO OFF")
    lines += [*checked(*status), "INIT", ("*OPC?", "1"), ("CALC:MARK:Y?", "-30"), *status, NO_ERROR]
    assert read(*lines, attenuation_db=20) == pytest.approx(1e-6)


def test_fsw_transcript():
    status = [("STAT:QUES:POW?", "0"), ("STAT:QUES:POW:COND?", "0")]
    lines = [("*IDN?", "Rohde&Schwarz,FSW-26,1,1"), NO_ERROR, NO_ERROR]
    lines += [*checked("*RST", ("*OPC?", "1"), "INST:SEL SAN"), *ZERO_SPAN]
    lines += checked("INP:ATT 20", "CALC:MARK:FUNC:SUMM:STAT ON", "CALC:MARK:FUNC:SUMM:RMS ON", *status)
    lines += ["INIT", ("*OPC?", "1"), ("CALC:MARK:FUNC:SUMM:RMS:RES?", "-30"), *status, NO_ERROR]
    assert read(*lines, attenuation_db=20) == pytest.approx(1e-6)


@pytest.mark.parametrize(("maker", "modulation"), [("Agilent", "OUTP:MOD"), ("Rohde&Schwarz", "SOUR:MOD:ALL:STAT")])
def test_source_transcript(maker, modulation):
    tone = [*checked(("SOUR:POW:OFFS?", "0")), ("SOUR:FREQ?", "+2.8E+10"), ("SOUR:POW?", "-1.0E+01")]
    lines = [("*IDN?", f"{maker}, X, 1, 1"), NO_ERROR, *checked("OUTP:STAT OFF", ("SOUR:POW:OFFS?", "-30"))]
    lines += [*checked(("SOUR:FREQ:MULT?", "1")), NO_ERROR]
    lines += checked("*RST", "OUTP:STAT OFF", ("*OPC?", "1"), "SOUR:FREQ:MODE CW", f"{modulation} OFF")
    lines += [*checked("UNIT:POW DBM", "SOUR:POW:OFFS 0"), NO_ERROR, *checked("SOUR:FREQ 28000000000", "SOUR:POW -10")]
    lines += [*tone, NO_ERROR, *tone, "OUTP:STAT ON", ("*OPC?", "1"), ("OUTP:STAT?", "1"), NO_ERROR]
    link = Transcript(*lines, "OUTP:STAT OFF", ("OUTP:STAT?", "0"))
    source = ScpiSource(link, SourceConfig(**SOURCE), 28e9)
    source.rf_on()
    source.make_safe()
    assert link.left == []
