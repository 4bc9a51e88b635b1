"""The mock Pi and Pluto, spoken to in literal bytes, and by libiio's own tools."""

import os
import shutil
import socket
import subprocess
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labcal.bench.file import BenchFile
from labcal.bench.stand_in import mock_parts, stand_in
from labcal.core.errors import InputError
from labcal.files.schema import check_model
from labcal.mock_instruments.iio.devices import Errno, Refusal
from labcal.mock_instruments.servers import Hangup, Segmented
from tests.kit.builders import assert_safe

RF_HZ, IF_HZ, RATE_HZ = 10.3e9, 2.2e9, 30.72e6
TONE_HZ = -960e3
"""On a bin of 1024 samples."""
PHY, DDS = "ad9361-phy", "cf-ad9361-dds-core-lpc"
PINS = {"RX_LOAD": 1, "TR": 2, "VCTRL_1": 6, "VCTRL_2": 7, "TX_SW": 8}
PLUTO = {"model": "pluto", "resource": "ip:127.0.0.1:9"}
OPEN, READBUF = b"OPEN cf-ad9361-lpc 1024 0000000f\r\n", b"READBUF cf-ad9361-lpc 8192\r\n"


def phaser(array=(), meter=PLUTO, source=None, **simulation):
    steady = {"source_drift_khz": 0, "source_offset_mhz": 0, "snr_db": 100}
    array = {"profile": "cn0566", "phase_bits": 3, "bus": {"kind": "iio", "port": "ip:127.0.0.1:9"}, **dict(array)}
    keys = {"frequency": RF_HZ, "array": array, "meter": meter, "source": source, "simulation": steady | simulation}
    return check_model(BenchFile, keys, "test")


def pin(pi, label, level):
    pi.write("one-bit-adc-dac", f"OUTPUT voltage{PINS[label]} raw", level)


def set_lo(pi, lo_hz):
    pi.write("adf4159", "OUTPUT altvoltage0 frequency", round(lo_hz / 4))


def switch(pi, *elements):
    """Counted from 0, and wired as the kit's software has them."""
    for n in range(8):
        pi.write(f"BEAM{1 - n // 4}", f"INPUT voltage{(n + 2) % 4} powerdown", int(n not in elements))


def start_pi(pi):
    for chip in ("BEAM0", "BEAM1"):
        for register, value in ((0x38, 0x60), (0x34, 8), (0x35, 0x55), (0x2E, 7), (0x31, 0x20)):
            pi.write(chip, "DEBUG direct_reg_access", f"{register:#x} {value:#x}")
        for n in range(4):
            for name, value in (("attenuation", 1), ("hardwaregain", 127), ("phase", 0)):
                pi.write(chip, f"INPUT voltage{n} {name}", value)
        pi.write(chip, "rx_load_spi", 1)
    pi.write("adf4159", "OUTPUT altvoltage0 ramp_mode", "disabled")
    pi.write("adf4159", "OUTPUT altvoltage0 powerdown", 0)
    set_lo(pi, RF_HZ + IF_HZ + TONE_HZ)
    pin(pi, "VCTRL_1", 1)
    pin(pi, "TR", 0)
    switch(pi, 0)


def set_gain(pluto, gain_db):
    for n in range(2):
        pluto.write(PHY, f"INPUT voltage{n} gain_control_mode", "manual")
        pluto.write(PHY, f"INPUT voltage{n} hardwaregain", gain_db)


def start(mocks):
    """With the first element on. Gives the Pi and the Pluto."""
    start_pi(mocks.bridge)
    mocks.meter.write(PHY, "OUTPUT altvoltage0 frequency", round(IF_HZ))
    set_gain(mocks.meter, 6)
    return mocks.bridge, mocks.meter


def started(**keys):
    parts = mock_parts(phaser(**keys))
    return *start(parts), parts.world.truth / 1e-3**0.5


def tone(samples, hz=TONE_HZ):
    """Of each channel, as a share of full scale."""
    n = np.arange(samples.shape[-1])
    window = np.hanning(len(n))
    return samples @ (window * np.exp(-2j * np.pi * hz / RATE_HZ * n)) / window.sum() / 2048


def level(pluto, hz=TONE_HZ):
    return abs(tone(pluto.capture(), hz).sum())


def peak_hz(samples):
    return np.fft.fftfreq(samples.shape[-1], 1 / RATE_HZ)[np.abs(np.fft.fft(samples.sum(axis=0))).argmax()]


def unpacked(data):
    return np.frombuffer(data, "<i2").astype(float).view(complex).reshape(-1, 2).T


def connected(server):
    """A function from bytes to all that they are answered with."""
    replies = []
    take = server.connect(replies.append)

    def ask(data):
        replies.clear()
        take(data)
        return b"".join(replies)

    return ask


def dechunked(reply, mask=b"0000000f"):
    data = b""
    while reply:
        size, reply = reply.split(b"\n", 1)
        if not data:
            line, reply = reply.split(b"\n", 1)
            assert line == mask
        assert 0 < int(size) < 8192
        data, reply = data + reply[: int(size)], reply[int(size) :]
    return data


def dialled(address):
    return closing(socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), 5))


def exchange(client, command, size=None):
    """One line, or that many bytes; fewer if the server hangs up."""
    client.sendall(command)
    with client.makefile("rb") as reader:
        return reader.read(size) if size else reader.readline()


def libiio(tool, address, *words):
    if not shutil.which(tool):
        (pytest.fail if os.environ.get("LABCAL_IIO_REQUIRED") == "1" else pytest.skip)(f"{tool} is not installed")
    assert address.startswith("ip:127.0.0.1:")
    done = subprocess.run([tool, "-u", address, *words], capture_output=True, timeout=60, check=False)
    return done.returncode, done.stdout, done.stderr


def test_iio_attr_reads_and_writes_both_servers():
    with stand_in(phaser()) as bench:
        pi, pluto = bench.mocks.port, bench.mocks.resource
        for address in (pi, pluto):
            code, out, err = libiio("iio_attr", address, "-C", "hw_model")
            assert (code, err) == (0, b"")  # libxml2 would complain here of a document that breaks its DTD
            assert b"SIMULATED" in out
        assert libiio("iio_attr", pi, "-c", "BEAM1", "voltage2", "phase", "91")[:2] == (0, b"90.000000\n")
        assert bench.mocks.board.chips[1, 0].holding[0x018:0x01A] == b"\x21\x3d"
        assert libiio("iio_attr", pi, "-D", "adar1000_0", "direct_reg_access", "0xa 0x5c")[:2] == (0, b"0x5C\n")
        assert [chip.holding[0x00A] for chip in bench.mocks.board.chips.values()] == [0x5C, 0]
        gain = ("-i", "-c", PHY, "voltage0", "hardwaregain")
        assert libiio("iio_attr", pluto, *gain)[:2] == (0, b"71.000000 dB\n")
        assert b"(95)" in b"".join(libiio("iio_attr", pluto, *gain, "6")[1:])
        assert libiio("iio_attr", pluto, "-c", DDS, "TX2_I_F1", "scale", "0.5")[:2] == (0, b"0.500000\n")


def test_iio_readdev_finds_a_planted_tone():
    with stand_in(phaser(source_offset_mhz=2.04)) as bench:
        switch(start(bench.mocks)[0], 1, 6)
        code, out, err = libiio("iio_readdev", bench.mocks.resource, "-b", "1024", "-s", "3072", "cf-ad9361-lpc")
    assert (code, len(out), err) == (0, 3072 * 8, b"")
    for capture in np.split(unpacked(out), 3, axis=1):
        assert peak_hz(capture) == -3e6
        assert abs(tone(capture, -3e6)) == pytest.approx(abs(bench.world.truth[[6, 1], 0]) / 1e-3**0.5, rel=2e-3)


TRANSCRIPT = [
    (b"VERSION\r\n", b"0.24.labcal0\n"),
    (b"ZPRINT\r\n", b"-22\n"),
    (b"\r\nTIMEOUT 2500\r\n", b"0\n"),
    (b"READ iio:device0 INPUT voltage1 hardwaregain\r\n", b"13\n71.000000 dB\0\n"),
    (b"WRITE iio:device0 INPUT voltage1 hardwaregain 2\r\n6\0", b"-95\n"),
    (b"WRITE iio:device0 INPUT voltage1 gain_control_mode 7\r\nmanual\0", b"7\n"),
    (b"WRITE iio:device0 INPUT voltage1 hardwaregain 3\r\n72\0", b"-22\n"),
    (b"WRITE iio:device0 INPUT voltage1 hardwaregain 4\r\n6.9\0", b"4\n"),
    (b"READ iio:device0 INPUT voltage1 hardwaregain\r\n", b"12\n6.000000 dB\0\n"),
    (b"WRITE iio:device0 OUTPUT altvoltage0 frequency 6\r\n2.2e9\0", b"-22\n"),
    (b"WRITE iio:device0 INPUT voltage0 sampling_frequency 8\r\n2000000\0", b"-22\n"),
    (b"WRITE iio:device0 INPUT voltage0 hardwaregain_available 2\r\n1\0", b"-13\n"),
    (b"READ iio:device0 INPUT voltage0 colour\r\n", b"-2\n"),
    (b"READ iio:device0 INPUT voltage9 hardwaregain\r\n", b"-6\n"),
    (b"READ iio:device9 ensm_mode\r\n", b"-19\n"),
    (b"READBUF iio:device2 8\r\n", b"-9\n"),
    (b"CLOSE iio:device2\r\n", b"-6\n"),
    (b"OPEN iio:device2 16 f\r\n", b"-22\n"),
    (b"OPEN iio:device2 16 0000001f\r\n", b"-22\n"),
    (b"OPEN iio:device2 999999999 0000000f\r\n", b"-12\n"),
    (b"SET iio:device2 BUFFERS_COUNT 0\r\n", b"-22\n"),
    (b"OPEN iio:device2 16 0000000f\r\n", b"0\n"),
    (b"READBUF iio:device2 4\r\n", b"0\n"),
    (b"CLOSE iio:device2\r\n", b"0\n"),
]


@settings(max_examples=10, deadline=None)
@given(st.integers(1, 200))
def test_the_transcript_holds_however_the_commands_are_cut(size):
    ask, sent = connected(mock_parts(phaser()).meter), b"".join(command for command, _ in TRANSCRIPT)
    heard = b"".join(ask(sent[at : at + size]) for at in range(0, len(sent), size))
    assert heard == b"".join(reply for _, reply in TRANSCRIPT)


@pytest.mark.parametrize("endless", [b"READ " * 1000, b"WRITE iio:device0 ensm_mode 5000\r\n"])
def test_a_command_past_the_limit_ends_the_connection(endless):
    with pytest.raises(Hangup):
        connected(mock_parts(phaser()).meter)(endless)


def test_replies_are_cut_within_their_first_line():
    pieces = []
    Segmented(mock_parts(phaser()).meter).connect(pieces.append)(b"VERSION\r\n" * 2)
    assert pieces == [b"0", b".24.labcal0\n", b"0.", b"24.labcal0\n"]


@pytest.mark.parametrize(
    ("setup", "seen"), [(b"", [0, 0, 0, 0, 2, 3]), (b"SET iio:device2 BUFFERS_COUNT 1\r\n", [0, 2, 3])]
)
def test_kernel_buffers_hold_old_captures(setup, seen):
    pi, pluto, truth = started()
    ask = connected(pluto)
    ask(setup + OPEN)
    for element, shown in enumerate(seen, 1):
        switch(pi, element)
        assert abs(tone(unpacked(dechunked(ask(READBUF)))).sum()) == pytest.approx(abs(truth[shown, 0]), rel=2e-3)
    assert pluto.captures == len(seen) + (0 if setup else 3)


def test_a_mask_chooses_the_columns():
    _, pluto, truth = started()
    ask = connected(pluto)
    ask(b"OPEN cf-ad9361-lpc 1024 0000000c\r\n")
    second = np.frombuffer(dechunked(ask(b"READBUF cf-ad9361-lpc 4096\r\n"), b"0000000c"), "<i2")
    assert abs(tone(second.astype(float).view(complex))) == pytest.approx(abs(truth[0, 0]), rel=2e-3)


def test_a_buffer_is_its_connections_until_that_drops():
    with stand_in(phaser()) as bench, dialled(bench.mocks.resource) as second:
        with dialled(bench.mocks.resource) as first:
            assert exchange(first, OPEN) == b"0\n"
            assert exchange(second, READBUF) == b"-9\n"
            assert exchange(second, OPEN) == b"-16\n"
            assert exchange(first, b"TIMEOUT 1\r\n") == b"0\n"
        assert exchange(second, OPEN) == b"0\n"


def test_the_channels_carry_each_chips_elements_at_their_level_and_mirrored():
    pi, pluto, truth = started()
    carriers = []
    for element in range(1, 8):
        switch(pi, 0, element)
        first, second = tone(pluto.capture())
        wanted = [truth[element, 0] * (element >= 4), truth[0, 0] + truth[element, 0] * (element < 4)]
        carriers.append(second / wanted[1].conjugate())
        assert first == pytest.approx(carriers[-1] * wanted[0].conjugate(), abs=3e-4)
    assert np.abs(carriers) == pytest.approx(1, abs=0.01)
    assert abs(np.mean(carriers)) < 0.9


def test_snr_is_that_of_the_tones_bin():
    _, pluto, truth = started(snr_db=25)
    levels = [level(pluto) for _ in range(400)]
    assert np.mean(levels) == pytest.approx(abs(truth[0, 0]), rel=0.01)
    assert 20 * np.log10(0.1 / (np.std(levels) * 2**0.5)) == pytest.approx(25, abs=1)


def test_a_capture_has_an_offset_an_image_and_a_spur_and_clips():
    _, pluto, truth = started()
    assert level(pluto, -TONE_HZ) == pytest.approx(0.01 * abs(truth[0, 0]), rel=0.1)
    assert [level(pluto, 0), level(pluto, 0.31 * RATE_HZ)] == pytest.approx([0.015, 0.0098], rel=0.05)
    set_gain(pluto, 16)
    assert level(pluto) == pytest.approx(10**0.5 * abs(truth[0, 0]), rel=2e-3)
    set_gain(pluto, 40)
    assert (pluto.capture().real.min(), pluto.capture().imag.max()) == (-2048, 2047)


def test_automatic_gain_hides_the_level():
    for level_dbm in (-20, -40):
        _, pluto, _ = started(level_dbm=level_dbm)
        pluto.write(PHY, "INPUT voltage1 gain_control_mode", "slow_attack")
        assert 20 * np.log10(abs(tone(pluto.capture())[1])) == pytest.approx(-12.5, abs=0.6)


def test_the_passband_follows_the_bandwidth_and_the_rate():
    pi, pluto, truth = started()
    pluto.write(PHY, "INPUT voltage0 rf_bandwidth", round(-TONE_HZ / 0.7))
    assert level(pluto) == pytest.approx(abs(truth[0, 0]) / 2**0.5, rel=0.01)
    pluto.write(PHY, "INPUT voltage0 rf_bandwidth", 56_000_000)
    set_lo(pi, RF_HZ + IF_HZ + TONE_HZ + RATE_HZ)
    assert level(pluto) < 1e-4


@pytest.mark.parametrize(
    "spoil",
    [
        lambda pi: pin(pi, "VCTRL_1", 0),
        lambda pi: pin(pi, "TR", 1),
        lambda pi: pi.write("adf4159", "OUTPUT altvoltage0 powerdown", 1),
        lambda pi: pi.write("adf4159", "OUTPUT altvoltage0 ramp_mode", "continuous_sawtooth"),
        lambda pi: set_lo(pi, 4 * (RF_HZ + IF_HZ + TONE_HZ)),
        lambda pi: pi.write("BEAM1", "DEBUG direct_reg_access", "0 0x81"),
        lambda pi: pi.restart(),
    ],
)
def test_the_tone_needs_the_lo_the_pins_and_the_chips(spoil):
    pi, pluto, _ = started()
    assert level(pluto) > 0.05
    spoil(pi)
    assert level(pluto) < 1e-4


def test_the_oscillator_stops_at_the_end_of_its_range_and_says_nothing():
    pi, _, _ = started()
    set_lo(pi, 13.2e9)
    assert (pi.read("adf4159", "OUTPUT altvoltage0 frequency"), pi.mixers.lo_hz) == ("3300000000", 12.7e9)


def test_a_phase_acts_on_the_load_pins_edge_and_is_read_back_from_a_cache():
    parts = mock_parts(phaser())
    pi, _ = start(parts)
    pi.write("BEAM1", "INPUT voltage2 phase", 359.9)
    assert parts.board.drives()[0].turns == 0
    pin(pi, "RX_LOAD", 1)
    assert parts.board.drives()[0].turns == 127 / 128
    pi.write("BEAM1", "reset", 1)
    assert pi.read("BEAM1", "INPUT voltage2 phase") == "357.187500"


def test_the_kernel_switches_sdo_for_chips_that_share_a_select():
    bus = {"kind": "iio", "port": "ip:127.0.0.1:9", "devices": ["left", "<right>"]}
    parts = mock_parts(phaser({"profile": "adar1000", "chips": [{"address": 0}, {"address": 2}], "bus": bus}))
    pi, access = parts.bridge, "DEBUG direct_reg_access"
    assert [device.label for device in pi.devices.values()] == ["<right>", "left"]
    assert b'label="&lt;right&gt;"' in connected(pi)(b"PRINT\r\n")
    pi.write("left", access, "10 17")
    pi.write("<right>", access, "012 0x22")
    assert (pi.read("left", access), pi.read("<right>", access)) == ("0x11", "0x22")
    assert [chip.holding[0] for chip in parts.board.chips.values()] == [0, 0]
    with pytest.raises(Refusal) as refusal:
        pi.write("left", access, "0xa 256")
    assert refusal.value.errno == Errno.EINVAL


def test_the_free_running_source_is_drawn_from_the_seed_and_drifts():
    drawn = [mock_parts(phaser(seed=seed, source_offset_mhz=None)).air.tone_hz for seed in range(8)]
    assert 10.1e9 < min(drawn) < max(drawn) - 0.1e9 < 10.4e9
    _, pluto, _ = started(source_drift_khz=30)
    assert [peak_hz(pluto.capture()) for _ in range(10)][-1] == TONE_HZ - 300e3


def test_the_transmitter_reaches_the_air_through_the_lo_and_the_chosen_socket():
    with stand_in(phaser(meter=PLUTO | {"pluto": {"transmit_db": -3, "tx_switch": 1}})) as bench:
        pi, pluto = start(bench.mocks)
        pluto.write(PHY, "OUTPUT altvoltage1 frequency", round(IF_HZ))
        pluto.write(PHY, "OUTPUT voltage1 hardwaregain", -3)
        for rail, phase in (("I", 90_000), ("Q", 0)):
            for name, value in (("F1 frequency", 1_920_000), ("F1 phase", phase), ("F1 scale", 0.9), ("F2 scale", 0)):
                pluto.write(DDS, f"OUTPUT TX2_{rail}_{name}", value)
        set_lo(pi, RF_HZ + IF_HZ + 1.92e6)
        wanted = abs(bench.world.truth[0, 0]) / 1e-3**0.5
        for route, socket_level, share in ((0, 1, 0), (1, 0, 0.01), (1, 1, 1)):
            pin(pi, "VCTRL_2", route)
            pin(pi, "TX_SW", socket_level)
            assert level(pluto, 1.92e6) == pytest.approx(share * wanted, abs=1e-4)
        pluto.write(DDS, "OUTPUT TX2_I_F1 phase", 270_000)
        assert level(pluto, -1.92e6) == pytest.approx(wanted, abs=1e-4)
        switch(pi)
        for n in range(2):
            assert bench.mocks.source.rf_on
            pluto.write(PHY, f"OUTPUT voltage{n} hardwaregain", -88)
        assert_safe(bench)


def test_a_generator_is_the_tone_if_there_is_one():
    parts = mock_parts(phaser(source={"resource": "A::B", "level_dbm": 0, "max_level_dbm": 0}))
    _, pluto = start(parts)
    assert level(pluto) < 1e-4
    parts.source.handle(f"*RST;FREQ {RF_HZ + 960e3};POW -20;OUTP 1")
    assert level(pluto, 2 * TONE_HZ) == pytest.approx(0.1 * abs(parts.world.truth[0, 0]) / 1e-3**0.5, rel=0.01)


def test_a_power_meter_behind_the_mixers_needs_the_lo():
    parts = mock_parts(phaser(meter={"resource": "A::B"}))
    start_pi(parts.bridge)
    assert parts.air.frequency_hz == pytest.approx(IF_HZ + TONE_HZ, abs=12)
    assert parts.air.measure() == pytest.approx(abs(parts.world.truth[0, 0]) ** 2, rel=1e-3)
    pin(parts.bridge, "VCTRL_1", 0)
    assert parts.air.measure() < 1e-12


def test_a_pluto_with_no_lo_sees_the_tone_unmirrored():
    parts = mock_parts(phaser({"bus": {"port": "x"}}, PLUTO | {"frequency": 2.4e9}, source_offset_mhz=0.96, seed=1))
    assert [each.hz for each in parts.air.tones()] == [2.4e9 + 960e3]


def test_the_phase_between_channels_jumps_at_a_retune_a_gain_change_and_a_restart():
    def between():
        first, second = tone(pluto.capture())
        return second / first

    pi, pluto, _ = started(channel_jump_deg=10)
    switch(pi, 0, 4)
    before = between()
    pluto.write(PHY, "OUTPUT altvoltage0 frequency", round(IF_HZ))
    set_gain(pluto, 6)
    assert np.angle(between() / before, deg=True) == pytest.approx(10, abs=0.1)
    pluto.restart()
    pluto.write(PHY, "OUTPUT altvoltage0 frequency", round(IF_HZ))
    set_gain(pluto, 6)
    assert np.angle(between() / before, deg=True) == pytest.approx(50, abs=0.1)


@pytest.mark.parametrize(
    ("effect", "first_two"),
    [
        ({"lag_readings": 1}, [0, 1]),
        ({"settling": 1.1e-3 / np.log(2)}, [0.5, 0.875]),
        ({"compression_dbm": -20}, [0.891, 0.891]),
    ],
)
def test_the_meters_effects_reach_the_field(effect, first_two):
    parts = mock_parts(phaser(gain_error_db=0, **effect))
    pi, pluto = start(parts)
    switch(pi, 0)
    pi.clock.wait(1e-3)
    assert [level(pluto) / 0.1 for _ in range(2)] == pytest.approx(first_two, abs=0.01)


def test_glitches_and_relative_noise_are_those_of_the_power():
    pluto = started(gain_error_db=0, glitch_rate=1, glitch_db=6)[1]
    assert {round(20 * np.log10(level(pluto) / 0.1)) for _ in range(12)} == {-6, 6}
    pluto = started(gain_error_db=0, relative_noise=0.1)[1]
    assert np.std([(level(pluto) / 0.1) ** 2 for _ in range(200)]) == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    "keys",
    [
        {"detector_noise_dbm": -60},
        {"meter_slope": 0.1},
        {"meter_memory": 0.1},
        {"source_offset_mhz": 1, "meter": PLUTO | {"pluto": {"transmit_db": -3}}},
        {"channel_jump_deg": 5, "meter": {"resource": "A::B"}},
    ],
)
def test_a_key_that_cannot_apply_is_refused(keys):
    with pytest.raises(InputError, match=rf"simulation\.{next(iter(keys))} .* Remove the key"):
        mock_parts(phaser(**keys))


def test_faults_strike_the_plutos_reads():
    size = 8192 + 3 * len(b"3000\n") + len(b"0000000f\n")
    with stand_in(phaser()) as bench, dialled(bench.mocks.resource) as client:
        _, pluto = start(bench.mocks)
        bench.mocks.meter_faults.late_s = 0
        bench.mocks.meter_faults.at = dict(
            enumerate(["stale", "half", "sentinel", "queued_error", "power_loss", "restart"], 2)
        )
        exchange(client, OPEN)
        first, stale, late = (dechunked(exchange(client, READBUF, size)) for _ in range(3))
        assert first == stale != late
        assert exchange(client, READBUF) == b"-110\n"
        assert exchange(client, READBUF, size - 4096 - len(b"3000\n") + 3).endswith(b"-5\n")
        assert bench.mocks.board.drives()
        exchange(client, READBUF, size)
        assert not bench.mocks.board.drives()
        with pytest.raises(ConnectionError):
            exchange(client, READBUF)
        assert (pluto.read(PHY, "INPUT voltage0 gain_control_mode"), pluto.stream.is_open) == ("slow_attack", False)


def test_faults_strike_the_pis_commands():
    write = b"WRITE BEAM0 DEBUG direct_reg_access 6\r\n0xa 1\0"
    with stand_in(phaser()) as bench, dialled(bench.mocks.port) as first, dialled(bench.mocks.port) as second:
        bench.mocks.bridge_faults.at = {1: "nak", 3: "boot_text", 4: "close"}
        assert (exchange(first, write), bench.mocks.board.chips[0, 0].holding[0x00A]) == (b"-5\n", 0)
        assert exchange(second, b"TIMEOUT 1\r\n") == b"0\n"
        for client in (first, second):
            with pytest.raises(ConnectionError):
                exchange(client, write)
        with dialled(bench.mocks.port) as third:
            assert (exchange(third, write), bench.mocks.board.chips[0, 0].holding[0x00A]) == (b"", 1)


def test_an_iio_bus_is_not_served_on_a_terminal():
    with pytest.raises(InputError, match="Remove --pty"), stand_in(phaser(), pty=True):
        pass
