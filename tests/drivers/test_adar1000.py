import pytest

from labcal.core.errors import BenchError, InputError
from tests.kit.builders import (
    PA,
)
from tests.kit.wires import started


def test_tx_start_up_frames():
    _, bus = started(chips=[{"address": 1}])
    presence = "20 0A A5,20 00 18,A0 0A,20 00 00,20 0A 5A,20 00 18,A0 0A,20 00 00,"
    init = "24 01 02,24 00 55,20 38 60,20 36 2D,20 37 06,20 2F 07,20 1C FF,20 1D FF,20 1E FF,20 1F FF,"
    rest = "20 2F 07,20 20 3F,20 21 20,20 22 3F,20 23 20,20 24 3F,20 25 20,20 26 3F,20 27 20,20 28 02,20 31 42"
    assert bus.take() == (presence + init + rest).split(",")


def test_only_changes_are_written_and_a_phase_is_loaded_before_its_element_comes_on():
    array, bus = started(direction="rx", phase_bits=2, chips=[{"address": 0}, {"cs": 1, "address": 2}])
    bus.take()
    array.apply({0: 1})
    assert bus.take() == ["00 14 21", "00 15 3D", "00 28 01", "00 2E 47", "00 28 01"]
    array.apply({0: 1})
    assert bus.take() == []
    array.apply({7: 2})
    parking = ["00 2E 07", "00 14 3F", "00 15 20", "00 28 01"]
    assert bus.take() == [*parking, "cs1 40 1A 1F", "cs1 40 28 01", "cs1 40 2E 0F", "cs1 40 28 01"]


@pytest.mark.parametrize("direction", ["tx", "rx"])
def test_every_code_of_every_element_reaches_its_channel(direction):
    array, bus = started(direction=direction, chips=[{"address": 0}, {"address": 3}, {"cs": 2}])
    for element in range(12):
        for code in range(128):
            array.apply({element: code})
            assert bus.board.drives() == {element: (code / 128, 1.0)}
    array.make_safe()
    assert bus.board.drives() == {}
    with pytest.raises(InputError, match="outside"):
        array.apply({12: 0})


def test_without_a_strobe_the_mock_keeps_the_old_phase():
    array, bus = started()
    array.apply({0: 0})
    for frame in ("00 20 21", "00 21 3D"):
        bus.board.transfer(0, bytes.fromhex(frame), 0)
    assert bus.board.drives()[0].turns == 0
    bus.board.transfer(0, bytes.fromhex("00 28 02"), 0)
    assert bus.board.drives()[0].turns == 0.25


def test_no_reset_and_no_bias_unless_asked():
    array, bus = started()
    array.make_safe()
    assert bus.board.chips[0, 0].resets == 0
    assert not {frame[3:5] for frame in bus.frames} & {"29", "2A", "2B", "2C", "2D", "30", "46", "47", "48", "49", "4A"}


def test_gates_are_pinched_off_first_and_last():
    array, bus = started(**PA)
    gates = [frame for frame in bus.take() if frame[:5] in ("00 29", "00 46", "00 30")]
    assert gates == ["00 29 5D", "00 46 5D", "00 30 40", "00 29 3A"]
    array.make_safe()
    assert [frame for frame in bus.take() if frame[:5] in ("00 29", "00 31")] == ["00 29 5D", "00 31 02"]


def test_one_reset_per_chip_select():
    _, bus = started(reset=True, options={"no_external_pa": True}, chips=[{"address": 1}, {"address": 2}])
    assert bus.frames[:2] == ["00 00 81", "Wait(seconds=0.01)"]
    assert [chip.resets for chip in bus.board.chips.values()] == [1, 1]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"reset": True}, "destroy"),
        ({"options": PA["options"]}, "pa_gate is missing"),
        ({**PA, "options": {"pa_pinch_off": 0x84}}, "outside array.limits"),
        ({**PA, "options": {"pa_on": 0x3A}}, "also needs pa_pinch_off"),
        ({"map": [{"chip": 0, "channel": 4}]}, "no chip 0, channel 4"),
        ({"chips": [{"address": 4}]}, "Use 0 to 3"),
        ({"chips": [{}, {}]}, "repeats"),
        ({"phase_bits": 8}, "do not divide"),
    ],
)
def test_unsafe_or_impossible_benches_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        started(**keys)


def test_an_absent_chip_is_named():
    with pytest.raises(BenchError, match=r"address 1 does not answer.*Nothing drives MISO"):
        started(present=1, chips=[{"address": 0}, {"address": 1}])
