"""Gain controls, from a profile through the driver to what the mock chips make of its frames."""

import hashlib
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from labcal.bench.adopt import adopt
from labcal.bench.mock_array import mock_board, mock_world
from labcal.core.errors import InputError, TransientError
from labcal.drivers.arrays import RegisterArray, describe_array
from labcal.drivers.chips.writes import beam_writes
from labcal.drivers.config import ArrayConfig
from labcal.mock_instruments.chips.adar1000 import Adar1000
from labcal.mock_instruments.physics.air import Air
from tests.kit.builders import PROFILES, ROOT, WORD, quick_bench
from tests.kit.wires import RecordingBus, started

ATTENUATOR = {"profile": str(PROFILES / "attenuator.toml")}
TABLE = {"profile": str(PROFILES / "tabled" / "gain_table.toml")}


def layout_of(**keys):
    return describe_array(ArrayConfig(**keys), 1e10)


def running(layout):
    bus = RecordingBus(mock_board(layout))
    array = RegisterArray(layout, bus)
    array.start()
    bus.take()
    return array, bus


def edited(folder, name, old, new):
    """The keys of a bench with a copy of a test profile, in one of whose files something has been replaced."""
    for path in PROFILES.rglob("*.*"):
        shutil.copy(path, folder)
    text = (folder / name).read_text(encoding="utf-8")
    assert old in text
    (folder / name).write_text(text.replace(old, new), encoding="utf-8")
    return {"profile": str((folder / name).with_suffix(".toml"))}


@pytest.fixture
def adar_without_gain(tmp_path):
    shipped = ROOT / "drivers" / "profiles"
    text, removed = re.subn(r"\[[tr]x\.gain]\n.*\n.*\n", "", (shipped / "adar1000.toml").read_text(encoding="utf-8"))
    assert removed == 2
    (tmp_path / "old.toml").write_text(text, encoding="utf-8")
    shutil.copy(shipped / "adar1000_phase.csv", tmp_path)
    return {"profile": str(tmp_path / "old.toml")}


@pytest.mark.parametrize(
    ("direction", "i", "q", "gain", "enables", "load"),
    [("tx", "22", "23", "1D", "2F", "00 28 02"), ("rx", "16", "17", "11", "2E", "00 28 01")],
)
def test_adar1000_gain_is_loaded_before_on_and_parked_after_off(direction, i, q, gain, enables, load):
    array, bus = started(direction=direction, phase_bits=2, gain_bits=5)
    bus.take()
    array.apply({1: 1}, {1: 15})
    assert bus.take() == [f"00 {i} 21", f"00 {q} 3D", f"00 {gain} 7F", load, f"00 {enables} 27", load]
    array.apply({1: 1}, {1: 0})
    assert bus.take() == [f"00 {gain} 07", load]
    array.apply({1: 1})
    assert bus.take() == [f"00 {gain} FF", load]
    array.apply({1: 1}, {1: 16, 2: 3})
    assert bus.take() == [f"00 {gain} 87", load]
    array.apply({})
    assert bus.take() == [f"00 {enables} 07", f"00 {i} 3F", f"00 {q} 20", f"00 {gain} FF", load]


def test_an_attenuator_that_is_also_the_switch_is_written_once_and_last():
    array, bus = running(layout_of(**ATTENUATOR))
    array.apply({1: 5}, {1: 27})
    assert bus.take() == ["11 05", "21 04"]
    array.apply({2: 1})
    assert bus.take() == ["21 1F", "11 00", "12 01", "22 00"]
    array.apply({2: 1}, {2: 0})
    assert (bus.take(), bus.board.drives()) == (["22 1F"], {})


def test_a_table_feeds_several_fields():
    array, bus = running(layout_of(**TABLE))
    array.apply({2: 5}, {2: 1})
    assert bus.take() == ["12 85", "05 04", "20 01", "03 01", "04 04", "03 01"]


@pytest.mark.parametrize(
    ("keys", "codes"),
    [
        ({"gain_bits": 2}, [63, 127, 191, 255]),
        ({**ATTENUATOR, "gain_bits": 2}, [24, 16, 8, 0]),
        ({**TABLE, "gain_bits": 2}, [2, 3, 4, 5]),
        ({**TABLE, "gain_bits": 1}, [2, 5]),
    ],
)
def test_gain_bits_takes_even_steps_that_end_at_the_strongest(keys, codes):
    assert [row["code"] for row in layout_of(**keys).gain_rows] == codes


@pytest.mark.parametrize(
    "keys",
    [{}, {"direction": "rx", "gain_bits": 4}, {**ATTENUATOR, "gain_bits": 3}, TABLE, {**TABLE, "gain_bits": 2}],
)
def test_the_frames_give_the_truth_of_each_gain_code(keys):
    config = quick_bench(keys, snr_db=np.inf, isolation_db=25, gain_code_error_db=1)
    (array, bus), wired, plain = running(config.layout()), mock_world(config), mock_world(config)
    air, rng = Air(wired, bus.board), np.random.default_rng(0)
    for _ in range(60):
        on = rng.permutation(4)[: rng.integers(5)].tolist()
        setting, gains = {n: int(rng.integers(8)) for n in on}, {n: int(rng.integers(array.gain_codes)) for n in on[:3]}
        array.apply(setting, gains)
        plain.apply(setting, gains)
        assert air.measure() == pytest.approx(plain.read_watts(), rel=1e-9, abs=0)


@pytest.mark.parametrize("keys", [{"gain_bits": 5}, {**ATTENUATOR, "gain_bits": 3}, TABLE])
def test_no_element_is_ever_on_at_a_gain_that_was_not_asked_for(keys):
    (array, bus), rng, seen = running(layout_of(**keys)), np.random.default_rng(1), set()

    def states():
        return {(n, bus.board.turned_down().get(n, 0)) for n in bus.board.drives()}

    bus.board.after_change = lambda: seen.update(states())
    for _ in range(40):
        before, on = states(), rng.permutation(4)[:2].tolist()
        seen.clear()
        array.apply(dict.fromkeys(on, 1), {n: int(rng.integers(array.gain_codes)) for n in on})
        assert seen <= before | states()
        assert set(bus.board.turned_down()) <= set(on)


@pytest.mark.parametrize("keys", [{"gain_bits": 2}, TABLE])
def test_gains_are_written_again_after_a_loss_of_power(keys):
    array, bus = running(layout_of(**keys))
    array.apply({0: 1, 1: 2}, {1: 1})
    before = bus.board.drives(), bus.board.turned_down()
    bus.board.chips[0, 0].lose_power()
    with pytest.raises(TransientError, match="lost its registers"):
        array.confirm()
    array.apply({0: 1, 1: 2}, {1: 1})
    assert (bus.board.drives(), bus.board.turned_down()) == before
    assert list(before[1]) == [1]


def test_gain_frames_on_another_select_do_not_spoil_a_shifter_that_overhears(tmp_path):
    gain = '[tx.gain]\ncodes = 2\ncontrols.pad = { address = 2, source = "code" }\n[tx.controls]'
    keys = edited(tmp_path, "word_with_enable.toml", "[tx.controls]", gain)
    path, pad = (
        Path(keys["profile"]),
        'cs_offset = 1 }, { address = 2, data_bits = 1, frame = "switch", cs_offset = 2 }',
    )
    path.write_text(path.read_text(encoding="utf-8").replace("cs_offset = 1 }", pad), encoding="utf-8")
    array, bus = running(layout_of(**WORD | keys))
    array.apply({0: 65, 1: 3}, {1: 0})
    assert (bus.board.held(), bus.board.turned_down()) == ({0: 65 / 256, 1: 3 / 256}, {1: 0.5})


@pytest.mark.parametrize(
    ("keys", "gains", "words"),
    [
        ({"gain_bits": 5}, {0: 32}, "gain codes 0 to 31"),
        ({}, {0: -1}, "gain codes 0 to 255"),
        ({}, {4: 0}, "4 elements"),
        (WORD, {0: 1}, "no gain control"),
    ],
)
def test_a_gain_code_out_of_range_is_refused_before_any_frame(keys, gains, words):
    array, bus = running(layout := layout_of(**keys))
    with pytest.raises(InputError, match=words):
        array.apply({0: 0}, gains)
    assert bus.frames == []
    if 0 in gains:
        with pytest.raises(InputError, match=words):
            beam_writes(layout, [[0] * 4], [[gains[0]] * 4])


def test_too_many_gain_codes_matter_only_when_they_are_used(tmp_path):
    old, new = (
        'codes = 32, sense = -1, controls.attenuator = { address = 0x20, stride = 1, bits = 5, source = "code" }',
        (
            'codes = 1024, controls.low = { address = 0x30, stride = 2, bits = 8, source = "code" }, '
            'controls.high = { address = 0x31, stride = 2, bits = 2, shift = 8, source = "code" }'
        ),
    )
    keys = edited(tmp_path, "attenuator.toml", old, new)
    array, bus = running(layout_of(**keys))
    array.apply({0: 1})
    assert (list(bus.board.drives()), bus.board.turned_down()) == ([0], {})
    with pytest.raises(InputError, match=r"1024 gain codes.*gain_bits"):
        array.apply({0: 1}, {0: 5})
    array, bus = running(layout_of(**keys, gain_bits=4))
    array.apply({0: 0}, {0: 4})
    assert bus.take() == ["30 3F", "31 01", "20 00"]


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("attenuator.toml", "sense = -1", "sense = 1", "must be what the strongest gain code writes"),
        ("attenuator.toml", "off = 31", "off = 8", "gain code 23 writes what off does"),
        ("attenuator.toml", "codes = 32", "codes = 64", "does not fit gain.controls.attenuator"),
        ("attenuator.toml", "bits = 5, on", "bits = 6, on", "overlaps another control, controls.mute"),
        ("attenuator.toml", '5, source = "code"', '5, source = "code", off = 31', "list it twice"),
        ("attenuator.toml", '5, source = "code"', '5, source = "gain"', 'must be "code", or else add a table'),
        ("attenuator.toml", '5, source = "code"', "5, on = 0, off = 1", "needs a source"),
        ("attenuator.toml", '5, source = "code"', '4, shift = 1, source = "code"', "overlaps"),
        ("gain_table.toml", "[tx.gain]", "[gain]", r"write \[tx.gain\] or \[rx.gain\]"),
        ("gain_table.toml", "codes = 6", "codes = 8", "has 6 rows"),
        ("gain_table.toml", "bit = 4,", "bit = 2,", "gain.controls.vga overlaps another control, controls.phase"),
        ("gain_table.toml", "[1, 2, 4, 8]", "[1, 2]", "gain.controls.pad lists 2 values"),
        ("gain_table.toml", "[1, 2, 4, 8]", "1", "channels share the field of gain.controls.pad"),
        ("gain_table.toml", '"gain_table.csv"', '"absent.csv"', "absent.csv"),
        ("gain_table.csv", "code,vga", "code,vag", "has no column vga"),
        ("gain_table.csv", "code,vga", "state,vga", "a header like code,pad,vga"),
        ("gain_table.csv", "4,9,0", "4,5,0", "gain codes 3 and 4 write the same bits"),
        ("gain_table.csv", "4,9,0", "4,9.5,0", "line 6"),
        ("gain_table.csv", "4,9,0", "4,16,0", "0x10 does not fit gain.controls.vga"),
    ],
)
def test_mistakes_in_a_gain_control_are_named(tmp_path, name, old, new, words):
    with pytest.raises(InputError, match=words):
        running(layout_of(**edited(tmp_path, name, old, new)))


@pytest.mark.parametrize(("keys", "words"), [(WORD, "has no gain control"), (TABLE, "more than the chip's 6")])
def test_gain_bits_that_the_chip_lacks_are_refused(keys, words):
    with pytest.raises(InputError, match=f"array.gain_bits: .*{words}"):
        layout_of(**keys, gain_bits=3)


@pytest.mark.parametrize("keys", [{}, {**ATTENUATOR, "gain_bits": 3}, TABLE])
def test_beam_writes_set_the_gains_whatever_came_before(keys):
    layout = layout_of(**keys)
    (array, direct), (_, replayed) = running(layout), running(layout)
    beams, gains = [[1, 2, 3, 4], [5, -1, 0, 4]], [[0, 1, 2, 3], [5, -1, 4, 3]]
    for codes, gain_codes, frames in zip(beams, gains, beam_writes(layout, beams, gains), strict=True):
        on = [n for n in range(4) if codes[n] >= 0]
        array.apply({n: codes[n] for n in on}, {n: gain_codes[n] for n in on})
        for frame in (line for line in frames if not line.startswith("#")):
            replayed.board.transfer(0, bytes.fromhex(frame.removeprefix("cs0")), 0)
        assert replayed.board.drives() == direct.board.drives()
        assert replayed.board.turned_down() == direct.board.turned_down() != {}


def test_beam_writes_with_and_without_gains():
    layout = layout_of(gain_bits=5)
    (plain,), (tapered,) = beam_writes(layout, [[0, 0, -1, 0]]), beam_writes(layout, [[0, 0, -1, 0]], [[0, 31, 2, 16]])
    assert [frame for frame in tapered if frame not in plain] == [
        f"cs0 00 {each}" for each in ("1C 07", "1D FF", "1E FF", "1F 87")
    ]
    assert "cs0 10 F1" in beam_writes(layout_of(**TABLE), [[1] * 4])[0]  # a word that holds the gain keeps it full


def frames_without_gains(layout):
    bus = RecordingBus(mock_board(layout))
    array = RegisterArray(layout, bus)
    identity = array.start()
    for setting in ({0: 1}, {0: 1, 1: 3}, {2: 5, 3: 0}, {}):
        array.apply(setting)
        array.confirm()
    array.close()
    array.apply({1: 1})
    array.make_safe()
    frames = bus.frames, beam_writes(layout, [[1, -1] + [2] * (layout.elements - 2)])
    return identity, hashlib.md5(repr(frames).encode()).hexdigest()[:8]


@pytest.mark.parametrize("gain_bits", [None, 4])
@pytest.mark.parametrize(
    ("keys", "direction", "wiring", "frames"),
    [
        ({"profile": "adar1000"}, "tx", "2aff7cf7e961", "c9bfd937"),
        ({"profile": "adar1000", "direction": "rx", "phase_bits": 3}, "rx", "bf78efdfd971", "67f0086f"),
        ({"profile": "cn0566"}, "rx", "185938fdb282", "e8df42cc"),
    ],
)
def test_without_gain_codes_all_is_as_before_profiles_had_them(keys, direction, wiring, frames, gain_bits):
    identity = {"profile": keys["profile"], "direction": direction, "wiring": wiring}
    assert frames_without_gains(layout_of(**keys, gain_bits=gain_bits)) == (identity, frames)


def test_a_copy_of_the_adar1000_profile_without_gain_keeps_its_mock(adar_without_gain):
    layout = layout_of(**adar_without_gain)
    assert isinstance(mock_board(layout).chips[0, 0], Adar1000)
    assert layout.gain_codes == mock_world(quick_bench(adar_without_gain)).gain_codes == 1
    assert frames_without_gains(layout) == frames_without_gains(layout_of())
    with pytest.raises(InputError, match=r"no gain control. Describe it under \[tx.gain\]"):
        layout.require_gain_codes()


@pytest.mark.parametrize("name", ["adar1000", "cn0566"])
def test_a_run_folders_copy_of_the_profile_gets_the_same_mock_and_the_same_truth(tmp_path, name):
    config = quick_bench({"profile": name, "gain_bits": 3})
    for file, text in config.layout().files.copy().items():
        (tmp_path / file).write_text(text, encoding="utf-8")
    stored = config.with_profile(tmp_path / "profile.toml")
    assert isinstance(mock_board(stored.layout()).chips[0, 0], Adar1000)
    assert np.array_equal(mock_world(stored).truth_by_gain, mock_world(config).truth_by_gain)


def test_the_gain_fingerprint_follows_what_is_written_and_nothing_else(tmp_path):
    def fingerprint(*edit):
        return layout_of(**edited(tmp_path, *edit)).gain_fingerprint

    same = layout_of(**TABLE).gain_fingerprint
    assert fingerprint("gain_table.csv", "-20.5", "-21") == same
    assert fingerprint("gain_table.toml", "controls.pad", "controls.step") == same
    others = [fingerprint("gain_table.csv", "0,3,1", "0,2,1"), fingerprint("gain_table.toml", "0x20", "0x21")]
    others += [layout_of(**keys).gain_fingerprint for keys in (TABLE | {"gain_bits": 2}, {}, {"direction": "rx"})]
    assert len({same, *others}) == 6


def test_a_copy_of_a_profile_carries_its_gain_table(tmp_path):
    layout = layout_of(**TABLE)
    for name, text in layout.files.copy().items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    copy = layout_of(profile=str(tmp_path / "profile.toml"))
    assert Path(copy.path.gain.table).parent == tmp_path
    assert (copy.fingerprint, copy.gain_fingerprint) == (layout.fingerprint, layout.gain_fingerprint)


class Plain:
    elements, codes = 4, 8

    def __init__(self, gain_codes):
        self.gain_codes, self.applied = gain_codes, []

    def apply(self, *arguments):
        self.applied.append(arguments)


@pytest.mark.parametrize("gain_codes", [[3, 3, 3, 3], np.arange(4), None, 0, True, 2.5])
def test_an_array_whose_gain_codes_are_no_count_has_none(gain_codes):
    array = adopt(thing := Plain(gain_codes), "array")
    array.apply({0: 1}, {})
    assert (array.gain_codes, thing.applied) == (1, [({0: 1},)])


def test_an_array_with_gain_codes_is_given_gains():
    array = adopt(thing := Plain(np.int64(16)), "array")
    array.apply({0: 1}, {0: 3})
    assert (array.gain_codes, thing.applied) == (16, [({0: 1}, {0: 3})])
