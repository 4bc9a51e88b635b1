"""Register bits that labcal does not own are read before they are written, and written as they were read."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labcal.core.errors import TransientError
from labcal.drivers.arrays import describe_array
from labcal.drivers.chips.writes import beam_writes
from labcal.drivers.config import ArrayConfig
from tests.kit.builders import PROFILES
from tests.kit.wires import profiled, send, small_profile

READ_AMPLIFIER = "80 D0"


def amplifiers(bus):
    return [bus.board.transfer(0, bytes([0x80, 0xD0 + n]), 1)[0] for n in range(4)]


def biased(*words):
    """An ADAR3000 whose amplifiers another program has set up."""
    array, bus = profiled(profile="adar3000", phase_bits=2)
    send(bus, *(f"00 {0xD0 + n:02X} {word:02X}" for n, word in enumerate(words)))
    return array, bus


def spoil(bus, reply_to):
    """From now on each read's reply is `reply_to(frame, true reply)`."""
    run = bus.run

    def spoilt(operations):
        reads = [each.send.hex(" ").upper() for each in operations if getattr(each, "receive", 0)]
        return [reply_to(*each) for each in zip(reads, run(operations), strict=True)]

    bus.run = spoilt


def timing_out(frame, reply):
    raise TransientError("no reply")


def garbling(*flips):
    left = list(flips)
    return lambda frame, reply: bytes([reply[0] ^ left.pop(0)]) if frame == READ_AMPLIFIER and left else reply


@settings(max_examples=15)
@given(st.lists(st.sampled_from([0, 0xFF]) | st.integers(0, 255), min_size=4, max_size=4))
def test_whatever_they_hold_is_kept_from_start_to_stop(words):
    array, bus = biased(*words)
    seen = set()
    array.start()
    for setting in ({0: 1}, {1: 2, 3: 0}):
        array.apply(setting)
        assert set(bus.board.drives()) == set(setting)
        seen.add(tuple(word & ~8 for word in amplifiers(bus)))
    array.make_safe()
    assert seen | {tuple(amplifiers(bus))} == {tuple(word & ~8 for word in words)}
    assert bus.frames.count(READ_AMPLIFIER) == 2


@pytest.mark.parametrize("flips", [(4,), (0, 4)])
def test_a_garbled_reply_is_not_written_back(flips):
    array, bus = biased(0x0D)
    spoil(bus, garbling(*flips))
    array.start()
    assert amplifiers(bus)[0] == 0x05


@pytest.mark.parametrize("line", [0x00, 0xFF, None])
def test_replies_that_never_agree_and_a_line_that_dies_write_nothing(line):
    def dying(frame, reply):
        return bytes([line]) if READ_AMPLIFIER in bus.frames else reply

    array, bus = biased(0x0D)
    spoil(bus, garbling(1, 2, 4, 1) if line is None else dying)
    with pytest.raises(TransientError, match="register 0xd0 does not read back reliably"):
        array.start()
    assert amplifiers(bus)[0] == 0x0D


def test_they_are_read_again_after_a_loss_of_power_and_a_change_is_told(caplog):
    array, bus = biased(0x0D)
    array.apply({0: 1})
    array.close()
    array.apply({0: 1})
    assert (amplifiers(bus)[0], caplog.text) == (0x0D, "")
    bus.board.chips[0, 0].lose_power()
    with pytest.raises(TransientError, match="lost its registers"):
        array.confirm()
    array.apply({0: 1})
    assert amplifiers(bus)[0] == 0x0B
    assert "the bits 0x6 of register 0xd0, which labcal does not set, have changed" in caplog.text


def test_the_next_unit_keeps_its_own(caplog):
    array, bus = biased(0x0D)
    array.start()
    array.make_safe()
    send(bus, "00 D0 0E")
    array.start()
    assert (amplifiers(bus)[0], caplog.text) == (0x06, "")


def test_they_are_read_after_a_reset_and_not_before():
    array, bus = profiled(profile="adar3000", reset=True)
    array.start()
    assert bus.frames.index(READ_AMPLIFIER) > bus.frames.index("00 00 BD")


FAILURES = [timing_out, lambda frame, reply: b"\x00", lambda frame, reply: b"\xff"]


@pytest.mark.parametrize("failure", FAILURES)
def test_a_stop_that_cannot_read_switches_off_with_what_was_learnt(failure):
    array, bus = biased(0x0D, 0x0E, 0x09, 0x08)
    array.apply({0: 1, 3: 2})
    spoil(bus, failure)
    with pytest.raises(TransientError):
        array.confirm()
    for _ in range(2):
        array.make_safe()
        assert (bus.board.drives(), amplifiers(bus)) == ({}, [0x05, 0x06, 0x01, 0x00])


@pytest.mark.parametrize(("failure", "word"), [(lambda frame, reply: reply, 0x05), *((f, 0x03) for f in FAILURES)])
def test_a_stop_with_no_start_reads_if_it_can_and_else_takes_the_reset_value(failure, word):
    array, bus = biased(0x0D)
    spoil(bus, failure)
    array.make_safe()
    assert (bus.board.drives(), amplifiers(bus)[0]) == ({}, word)
    assert failure is not timing_out or sum(frame.startswith("80") for frame in bus.frames) == 1


def test_a_masked_step_reads_after_the_steps_before_it(tmp_path):
    steps = "[{ write = 0x30, value = 1 }, { write = 0x31, mask = 0x0F, value = 5 }, { write = 0x31, mask = 1 }]"
    array, bus = profiled(**small_profile(tmp_path, {"init": steps}))
    send(bus, "31 AA")
    array.start()
    assert bus.frames[4:9] == ["30 01", "B1", "B1", "31 A5", "31 A4"]


def test_a_masked_broadcast_leaves_each_chip_its_own(tmp_path):
    def frame(start):
        return f'[{start}, {{ bits = 6, holds = "register" }}, {{ holds = "data" }}]'

    chip = '{ bits = 1, holds = "chip" }'
    more = {
        "frames.write": frame(f"{{ bits = 1 }}, {chip}"),
        "frames.read": frame(f"{{ bits = 1, value = 1 }}, {chip}"),
    }
    more |= {"frames.broadcast": frame("{ bits = 10, value = 0x3FF }")}
    more |= {"init": "[{ write = 0x31, mask = 1, value = 1, broadcast = true }]"}
    array, bus = profiled(**small_profile(tmp_path, more), chips=[{"address": 0}, {"address": 1}])
    send(bus, "31 A0", "71 50")
    array.start()
    assert {"31 A1", "71 51"} <= set(bus.frames)


def test_a_register_behind_a_channel_mask_is_read_for_each_channel():
    array, bus = profiled(profile=str(PROFILES / "tabled" / "gain_table.toml"))
    send(bus, "05 01", "20 A0", "05 04", "20 50")
    array.apply({0: 0, 2: 0}, {0: 0, 2: 0})
    assert {"20 A1", "20 51"} <= set(bus.frames)


@pytest.mark.parametrize(
    ("register", "read", "word"),
    [("", True, "04 F0"), ("keep = 0x30, ", True, "04 B0"), ("keep = 0, ", True, "04 80"), ("", False, "04 80")],
)
def test_keep_narrows_what_is_read_and_the_rest_is_as_after_a_reset(tmp_path, register, read, word):
    more = {"registers": f"[{{ {register}address = 0x04, reset = 0x80 }}]"}
    array, bus = profiled(**small_profile(tmp_path, more, read=read))
    send(bus, "04 F3")
    array.start()
    assert (word in bus.frames, "84" in bus.frames) == (True, word != "04 80")


def test_the_export_says_which_bits_it_could_not_read():
    def notes(profile):
        first, second = beam_writes(describe_array(ArrayConfig(profile=profile), 2e10), [[0, 1, 2, 3]] * 2)
        return [line for line in first if line not in second]

    assert notes("adar3000")[2:] == [f"#   register {0xD0 + n:#x}, bits 0xf7, written as 0x3" for n in range(4)]
    assert notes("adar1000") == []
