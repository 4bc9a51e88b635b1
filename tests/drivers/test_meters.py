import pytest

from labcal.core.errors import BenchError
from labcal.mock_instruments.scpi.meters import KeysightMeter
from tests.kit.wires import NO_ERROR, Lead, checked, read

KEYSIGHT = [
    ("*IDN?", "Agilent Technologies, N1914A, MY1, A2.01.06"),
    ("SYST:ERR?", '-113,"left by an earlier program"'),
    NO_ERROR,
    *checked(("CAL:AUTO?", "1"), ("CAL:ZERO:AUTO?", "0")),
    NO_ERROR,
    *checked("*RST", ("*OPC?", "+1"), "SENS:DET:FUNC AVER", ("SENS:DET:FUNC?", "AVER")),
    *checked("INIT:CONT OFF", "TRIG:SOUR IMM", "TRIG:DEL:AUTO ON", "UNIT:POW W", "SENS:FREQ 28000000000"),
    *checked("SENS:CORR:GAIN2:STAT 0", "SENS:AVER:STAT 1", "SENS:AVER:COUN:AUTO 0", "SENS:AVER:COUN 4"),
    *checked("SENS:AVER:SDET OFF", "CAL:AUTO OFF", "CAL:ZERO:AUTO OFF"),
    ("UNIT:POW?", "W"),
]


def test_keysight_transcript_keeps_negative_watts():
    assert read(*KEYSIGHT, ("READ?", "-7.15793018E-011"), NO_ERROR) == -7.15793018e-11


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ([("READ?", "+9.91000000E+037")], "no value"),
        ([("READ?", "-9.9E37")], "no value"),
        ([("READ?", "1,5E-6")], "decimal point"),
        ([("READ?", "1,5E-6 W")], "decimal point"),
        ([("READ?", "-20.1 dBm")], "not in W"),
        ([("READ?", "1.5 mW")], "not in W"),
        ([("READ?", '+0,"No error"')], "answered READ"),
        ([("READ?", "1E-3"), ("SYST:ERR?", '-231,"Data questionable;Input Overload"'), NO_ERROR], "Lower the level"),
        ([("READ?", "1E-3"), ("SYST:ERR?", '28,"Sensor not Idle"'), NO_ERROR], "not Idle"),
        ([("READ?", "1E-3"), ("SYST:ERR?", "2.5E-3")], "answered SYST:ERR"),
    ],
)
def test_doubtful_readings_raise(lines, words):
    with pytest.raises(BenchError, match=words):
        read(*KEYSIGHT, *lines)


def test_a_unit_that_did_not_take_is_refused():
    with pytest.raises(BenchError, match="'DBM', not W"):
        read(*KEYSIGHT[:-1], ("UNIT:POW?", "DBM"))


def test_an_unknown_meter_is_not_guessed():
    with pytest.raises(BenchError, match=r"meter\.model"):
        read(("*IDN?", "Other,X1,1,1"))


def test_the_mock_has_the_real_meters_traps():
    meter = KeysightMeter(Lead(lambda: 1e-5))
    assert meter.handle("READ?;:SYST:ERR?") == '-213,"Init ignored"'
    assert meter.handle("initiate:continuous off;:FETCH?;:SYSTem:ERRor?").startswith("-230")
    assert meter.handle("READ?") == "-2.00000000E+001"
