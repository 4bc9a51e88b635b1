"""The shipped mmWave profiles, against frames that were worked out from the chips' public drivers."""

import cmath
import math
import re

import pytest

from labcal.bench.file import load_bench
from labcal.core.errors import InputError, TransientError
from labcal.drivers.arrays import describe_array
from labcal.drivers.chips.frames import encode
from labcal.drivers.chips.writes import beam_writes, require_rows
from labcal.drivers.config import ArrayConfig
from tests.kit.builders import ROOT
from tests.kit.wires import profiled, send

KITS = ["sivers60", "sivers28", "adar3000"]


def layout_of(profile, frequency_hz=20e9, **keys):
    return describe_array(ArrayConfig(profile=profile, **keys), frequency_hz)


@pytest.mark.parametrize(
    ("profile", "direction", "enables", "row", "word", "nothing", "code_0", "select", "mode", "gain"),
    [
        ("sivers60", "tx", "0E 2", "7F 00", "7F F0", "07 DF", "08 3F", "0A 10 BF 00", "0E 00 02 00", "03 30"),
        ("sivers60", "rx", "0E 5", "BF 00", "BF F0", "07 DF", "08 3F", "0D 10 BF 00", "0E 00 01 00", "06 20"),
        ("sivers28", "tx", "0F 2", "7F 00", "7F F0", "1F 1F", "20 3F", "0B 10 BF 00", "0F 00 02 00", "06 30"),
        ("sivers28", "rx", "0F 5", "BF 00", "BF F0", "1F 1F", "20 3F", "0E 10 BF 00", "0F 00 01 00", "07 20"),
    ],
)
def test_sivers_frames(profile, direction, enables, row, word, nothing, code_0, select, mode, gain):
    array, bus = profiled(profile=profile, direction=direction, options={"common_gain": 0x37})
    read, all_off = f"{enables}4", [f"{enables}0 1F 00 00 00", f"{row} {f'{nothing} ' * 16}00", select]
    array.start()
    assert bus.take() == ["00 04", "01 04", f"{gain} 37 00", read, read, *all_off, mode, read]
    array.apply({0: 0})
    array.confirm()
    assert bus.take() == [f"{word} {code_0} 00", select, f"{enables}0 1F 00 01 00", select, f"{mode[:2]} 04"]
    array.apply({})
    assert bus.take() == [all_off[0], f"{word} {nothing} 00", select]
    array.make_safe()
    assert bus.take() == [*all_off, f"{mode[:5]} 00 00"]


@pytest.mark.parametrize(
    ("profile", "address", "frame"), [("sivers60", 0xB7, "05BB0200"), ("sivers28", 0x97, "04BB0200")]
)
def test_sivers_toggle_frame(profile, address, frame):
    assert encode(layout_of(profile).profile, "toggle", 0, address, [2], 8) == bytes.fromhex(frame)


def test_a_part_of_a_sivers_row_goes_word_by_word():
    array, bus = profiled(profile="sivers60")
    array.apply({0: 0, 1: 0})
    assert bus.frames[-5:-3] == ["7F F0 08 3F 00", "7F E0 08 3F 00"]


def test_sivers_shared_stages_and_common_gain_are_left_alone():
    array, bus = profiled(profile="sivers60")
    send(bus, "0E 20 15 FF FF 00")
    array.apply({15: 16})
    assert bus.frames[-4:] == ["7F 00 0F E0 00", "0A 10 BF 00", "0E 20 15 80 00 00", "0A 10 BF 00"]
    assert not any(frame.startswith("03 30") for frame in bus.frames)


@pytest.mark.parametrize("profile", KITS[:2])
def test_a_sivers_kit_that_has_not_been_started_or_is_reset_is_named(profile):
    array, bus = profiled(profile=profile)
    array.apply({0: 0})
    bus.board.chips[0, 0].lose_power()
    with pytest.raises(TransientError, match="The kit has been reset"):
        array.confirm()
    array, bus = profiled(profile=profile)
    transfer = bus.board.transfer
    bus.board.transfer = lambda cs, sent, receive: b"\0" if sent == b"\x01\x04" else transfer(cs, sent, receive)
    with pytest.raises(TransientError, match="has not been started"):
        array.start()
    assert bus.frames == ["00 04", "01 04"]


def test_a_sivers_gain_code_shortens_the_vector_about_its_centre():
    array, bus = profiled(profile="sivers28")
    array.apply({0: 1})
    for gain, code in ((gain, code) for gain in range(16) for code in range(0, 64, 7)):
        bus.take()
        array.apply({0: code}, {0: gain})
        q, i = bytes.fromhex(bus.frames[0])[2:4]
        wanted = 31.5 + 31.5j + cmath.rect(31.49 * (gain + 1) / 16, 2 * math.pi * code / 64)
        assert max(abs(i - wanted.real), abs(q - wanted.imag)) <= 0.5 + 0.5 * (gain + 1) / 16  # rounded twice
    array.apply({0: 8}, {0: 3})
    assert (bus.board.held(), bus.board.turned_down()) == ({0: 1 / 8}, {0: 0.75})


@pytest.mark.parametrize(("beam", "delay", "latch", "modes"), [(0, 0x00, "01", "FC"), (3, 0x18, "08", "3F")])
def test_adar3000_frames(beam, delay, latch, modes):
    array, bus = profiled(profile="adar3000", beam=beam, reset=True, chips=[{"address": 0}, {"address": 1}])
    send(bus, "04 15 FF")
    array.start()
    started = bus.take()
    assert started[1:4] == ["00 00 BD"] * 3
    assert {"04 08 00", "84 03", "84 0A", "04 30 01", f"04 15 {modes}", "04 32 00", "04 D0 03"} <= set(started)
    array.apply({5: 9}, {5: 60})
    turn, level, latch = f"05 {delay + 2:02X}", f"05 {delay + 3:02X}", f"04 33 {latch}"
    assert bus.take() == [f"{turn} 09", f"{level} 03", latch, "04 D1 0B", latch]
    assert (bus.board.drives()[5].turns, bus.board.turned_down()) == (9 / 64, {5: 3 / 64})
    array.apply({})
    assert bus.take() == ["04 D1 03", f"{level} 3F", f"{turn} 00", latch]


def test_delays_span_an_angle_that_follows_the_frequency():
    low = layout_of("adar3000", 17.7e9, phase_bits=3)
    assert (round(low.span_deg), round(low.retuned(21.2e9).span_deg), low.phase_sense) == (353, 423, -1)
    assert layout_of("sivers60").span_deg == 360


def test_each_beam_and_each_choice_of_gain_codes_has_its_own_fingerprint():
    assert len({layout_of("adar3000", beam=beam).fingerprint for beam in (None, 0, 1, 2, 3)}) == 4
    assert len({layout_of("sivers60", gain_bits=bits).gain_fingerprint for bits in (2, 3, 4, None)}) == 3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"profile": "adar3000", "beam": 4}, "has beams 0 to 3"),
        ({"profile": "sivers60", "beam": 1}, "only one beam"),
        ({"profile": "sivers60", "options": {"common_gain": 256}}, "Give 0 to 255"),
        ({"profile": "sivers60", "options": {"common_gain": True}}, "needs a number"),
    ],
)
def test_what_the_chip_lacks_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        layout_of(**keys)


@pytest.mark.parametrize("kit", KITS)
def test_a_kits_bench_file_loads_and_a_copy_of_its_profile_drives_alike(tmp_path, kit):
    config = load_bench(ROOT / "labcal" / "cli" / "kits" / f"{kit}.toml")
    layout = config.layout()
    for name, text in layout.files.copy().items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    copy = config.with_profile(tmp_path / "profile.toml").layout()
    assert copy.profile.model_copy(update={"phase": layout.profile.phase}) == layout.profile
    assert (copy.fingerprint, copy.span_deg) == (layout.fingerprint, layout.span_deg)


@pytest.mark.parametrize("keys", [{"profile": "sivers60"}, {"profile": "sivers28", "direction": "rx"}])
def test_the_export_fills_a_row_for_each_beam_and_one_frame_selects_it(keys):
    keys |= {"phase_bits": 3, "gain_bits": 2}
    beams = [[(n * row) % 8 if n not in (row, 15) else -1 for n in range(16)] for row in range(3)]
    gains = [[(n + row) % 4 for n in range(16)] for row in range(3)]
    written = beam_writes(layout_of(**keys), beams, gains)
    (array, direct), (other, replayed) = profiled(**keys), profiled(**keys)
    other.start()
    send(replayed, *(line for lines in written for line in lines))
    for row in (1, 0, 2):
        on = [n for n in range(16) if beams[row][n] >= 0]
        array.apply({n: beams[row][n] for n in on}, {n: gains[row][n] for n in on})
        send(replayed, written[row][-1])
        assert list(replayed.board.drives()) == on
        assert replayed.board.drives() == direct.board.drives()
        assert replayed.board.turned_down() == direct.board.turned_down() != {}


def test_literal_rows_and_too_many_beams():
    layout = layout_of("sivers60")
    assert beam_writes(layout, [[-1] * 16, [0] + [-1] * 15])[1] == [
        "# fill row 1",
        f"cs0 41 00 {'07 DF ' * 15}08 3F 00",
        "cs0 0E 20 1F 00 01 00",
        "# select row 1; once it is filled, this is all that it takes",
        "cs0 0A 10 81 00",
    ]
    require_rows(layout, 64)
    require_rows(layout_of("adar3000"), 65)
    with pytest.raises(InputError, match="RAM, which has 64, and there are 65 beams"):
        beam_writes(layout, [[0] * 16] * 65)


@pytest.mark.parametrize(("kit", "typed"), [("adar3000", "60 GHz"), ("sivers60", "60.48 MHz"), ("sivers28", "2.8 GHz")])
def test_a_tone_outside_the_chips_band_gets_a_warning(tmp_path, caplog, kit, typed):
    load_bench(shipped := ROOT / "labcal" / "cli" / "kits" / f"{kit}.toml")
    assert not caplog.text
    text = re.sub(r"(?m)^frequency = .*", f'frequency = "{typed}"', shipped.read_text(encoding="utf-8"))
    (path := tmp_path / "bench.toml").write_text(text, encoding="utf-8")
    load_bench(path)
    assert f"{typed} is outside the band of {kit}" in caplog.text
