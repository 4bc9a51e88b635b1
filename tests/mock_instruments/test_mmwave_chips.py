"""The Sivers and ADAR3000 mocks, given literal frames; and the truth behind them, against the shipped profiles."""

import numpy as np
import pytest

from labcal.bench.mock_array import mock_board, mock_world
from labcal.core.numeric import decibels
from labcal.drivers.arrays import RegisterArray
from labcal.mock_instruments.chips.adar3000 import Adar3000
from labcal.mock_instruments.chips.profiled import ProfiledChip
from labcal.mock_instruments.chips.sivers import EVK02001, EVK06002, Sivers
from labcal.mock_instruments.physics.drive import Scene
from tests.kit.builders import fault, quick_bench, world
from tests.kit.wires import RecordingBus

PORT_0 = {
    EVK06002.chip_id: ("0E 20 1F 00 01 00", "7F F0 08 3F 00", "0A 10 BF 00", "0E 00 02 00"),
    EVK02001.chip_id: ("0F 20 1F 00 01 00", "7F F0 20 3F 00", "0B 10 BF 00", "0F 00 02 00"),
}
"""Port 0 alone; I = 63 and Q = 32 for it in row 63; select that row; transmit."""
DIRECT = ("00 08 00", "00 30 01", "00 15 00", "00 32 00")
PERFECT = {"gain_error_db": 0, "phase_error_deg": 0, "offset_deg": 0, "gain_phase_deg": 0, "gain_cross_deg": 0}
PERFECT |= {"gain_spread": 0, "attenuator_phase_deg": 0, "attenuator_error_db": 0, "attenuator_spread_db": 0}


def send(chip, *frames):
    for frame in frames:
        chip.transfer(bytes.fromhex(frame), 0)
    return chip


def read(chip, header, count=1):
    reply = chip.transfer(bytes.fromhex(header), count)
    return reply and reply.hex(" ").upper()


def transmitting(kit=EVK06002):
    return send(Sivers(kit, "tx"), *PORT_0[kit.chip_id])


@pytest.mark.parametrize(("kit", "chip_id"), [(EVK06002, "02 74 18 12"), (EVK02001, "02 52 19 10")])
def test_a_sivers_port_needs_each_of_its_frames(kit, chip_id):
    chip, frames = transmitting(kit), PORT_0[kit.chip_id]
    assert read(chip, "00 04", 4) == chip_id
    assert chip.drives() == {0: pytest.approx((np.arctan2(0.5, 31.5) / 2 / np.pi, 1), abs=1e-3)}
    for left_out in frames[1:]:
        assert send(Sivers(kit, "tx"), *(each for each in frames if each != left_out)).drives() != chip.drives()
    assert not send(Sivers(kit, "rx"), *frames).drives()


def test_a_sivers_weight_waits_for_the_pointer_and_ports_run_down_the_row():
    chip = send(transmitting(), "0E 20 1F 00 03 00", "7F E0 0F DF 00")  # port 1: I = 31, Q = 63
    assert list(chip.drives()) == [0]
    assert list(send(chip, "0A 10 3F 00").drives()) == [0]
    assert send(chip, "0A 10 BF 00").drives()[1].turns == pytest.approx(0.25, abs=0.005)
    assert not send(chip, "0E 20 0F 00 03 00").drives(), "a shared stage is off"


def test_sivers_bits_are_cleared_set_and_toggled():
    chip = Sivers(EVK06002, "tx")
    assert read(chip, "0E 24", 3) == "1F FF FF"
    assert read(send(chip, "0E 21 00 FF F0 00"), "0E 24", 3) == "1F 00 0F"
    assert read(send(chip, "0E 22 00 01 01 00"), "0E 24", 3) == "1F 01 0F"
    assert read(send(chip, "0E 23 00 03 00 00"), "0E 24", 3) == "1F 02 0F"


@pytest.mark.parametrize(
    "frame",
    ["0E 00 00", "0E 00 00 01", "0E 20 00 00", "0E 28 00 00", "0E 05 00 00", "7F F8 00 00 00", "7F E0 00 00 00 00 00"],
    ids=["no last byte", "last byte set", "narrow", "inside a register", "no such op", "odd address", "part of a row"],
)
def test_a_malformed_sivers_frame_changes_nothing(frame):
    chip, untouched = send(transmitting(), frame), transmitting()
    assert (chip.registers, chip.ram, chip.refused) == (untouched.registers, untouched.ram, [bytes.fromhex(frame)])


def test_sivers_common_gain_and_harm():
    chip = transmitting()
    low, high = (send(chip, f"03 30 {gain} 00").drives()[0].amplitude for gain in ("00", "FF"))
    assert (decibels(high / low), chip.harm) == (pytest.approx(30), [])
    assert not send(chip, "00 E0 AA 00", "0E 02 01 00").drives()
    assert chip.harm == ["the receive offset trim was overwritten", "transmit and receive were on at once"]


@pytest.mark.parametrize(("levels", "weight"), [(0x40, "08 3F"), (0x00, "00 00")], ids=["reset", "power off"])
def test_a_sivers_kit_has_no_carrier_until_its_software_starts_it_again(levels, weight):
    chip, frames = transmitting(), PORT_0[EVK06002.chip_id]
    chip.set_port(2, 0xC0)
    assert chip.drives()
    chip.set_port(2, levels)
    assert read(chip, "00 04", 4) is None
    chip.set_port(2, 0xC0)
    assert (read(chip, "7F F4", 2), read(chip, "01 04"), read(chip, "0E 24", 3)) == (weight, "00", "1F FF FF")
    assert not send(chip, "01 00 7F 00", *frames).drives()
    chip.start()
    assert send(chip, *frames).drives()


def test_the_28_ghz_kit_hears_nothing_while_its_synthesiser_is_selected():
    board = mock_board(quick_bench({"profile": "sivers28"}).layout())
    board.set_port(3, 0x00)
    assert board.transfer(0, b"\x00\x04", 4) == bytes(4)
    board.set_port(3, 0xFF)
    assert board.transfer(0, b"\x00\x04", 4).hex() == "02521910"


def test_an_adar3000_needs_its_page_its_mode_and_its_own_beams_update():
    def delay(*frames):  # of beam 2 and element 1, after asking for 63
        return 64 * send(Adar3000(0, beam=2), *frames[:-1], "01 12 3F", frames[-1]).held()[1]

    assert delay(*DIRECT, "00 33 04") == 63
    assert delay(*DIRECT, "00 33 0B") == 0
    for left_out in DIRECT:
        assert delay(*(each for each in DIRECT if each != left_out), "00 33 04") != 63


def test_an_adar3000s_bias_matters():
    chip = send(Adar3000(0, beam=0), *DIRECT, "00 D1 0B", "00 D2 08", "00 D3 03")
    assert {n: drive.amplitude for n, drive in chip.drives().items()} == {0: 1, 1: pytest.approx(0.944, abs=1e-3)}
    assert not send(chip, "00 C4 03").drives()


def test_an_adar3000_is_reset_through_chip_0_and_is_silent_until_then():
    chip = Adar3000(1, beam=0, set_up=False)
    assert read(send(chip, "04 0A AD", "04 00 BD"), "84 0A") is None
    assert [read(send(chip, "00 00 BD"), header) for header in ("84 00", "84 03", "84 0A")] == ["3C", "01", "00"]
    assert read(send(chip, "04 0A AD", "00 0A 11", "44 0A 22", "04 0A 33 44"), "84 0A") == "AD"
    assert (read(send(chip, "04 01 02"), "84 0A"), read(chip, "80 0A")) == ("00", None)


@pytest.mark.parametrize(("frequency", "span_deg"), [(17.7e9, 352.8), (21.2e9, 422.5)])
def test_the_adar3000s_truth_is_delays_and_half_decibels(frequency, span_deg):
    keys = {"profile": "adar3000", "phase_bits": 4, "gain_bits": 3}
    truth = mock_world(quick_bench(keys, frequency=frequency, **PERFECT)).truth_by_gain
    assert np.angle(truth[..., 1:] / truth[..., :-1], deg=True) == pytest.approx(-span_deg / 16, abs=0.01)
    assert np.diff(decibels(truth), axis=1) == pytest.approx(8 * 0.5)


def test_a_sivers_truth_is_the_six_bit_weights():
    truth = mock_world(quick_bench({"profile": "sivers60"}, **PERFECT)).truth_by_gain[0]
    weights = truth / truth[-1, 0] * (31.5 + 0.5j)
    assert weights[:, 0].real == pytest.approx(31.5 * np.arange(1, 17) / 16, abs=0.5)
    assert weights.view(float) % 1 == pytest.approx(0.5)


def test_any_array_can_have_a_span_and_a_stuck_shifter_stays_still():
    plain, wide = (world(seed=3, phase_sense=-1, **keys, **fault("stuck", code=5)) for keys in ({}, {"span_deg": 440}))
    assert np.angle(wide.truth / plain.truth, deg=True)[0] == pytest.approx(-10 * np.arange(8))
    assert wide.truth[2] == pytest.approx(wide.truth[2, 0])


@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        ({"profile": "sivers60", "phase_bits": None}, Sivers),
        ({"profile": "sivers28", "direction": "rx", "gain_bits": 3, "options": {"common_gain": 0x33}}, Sivers),
        ({"profile": "adar3000", "beam": 3, "gain_bits": 4, "chips": [{"address": 0}, {"address": 9}]}, Adar3000),
        ({"profile": "adar3000", "reset": True}, Adar3000),
    ],
)
def test_the_shipped_profile_makes_the_independent_mock_do_what_the_truth_says(keys, kind):
    config, rng = quick_bench(keys, frequency=21e9, snr_db=np.inf), np.random.default_rng(0)
    board, field = mock_board(config.layout()), mock_world(config)
    array, truth = RegisterArray(config.layout(), RecordingBus(board)), field.truth_by_gain
    array.start()
    for _ in range(40):
        on = rng.permutation(field.elements)[: rng.integers(1, field.elements + 1)]
        gains, codes = (rng.integers(count, size=len(on)) for count in truth.shape[1:])
        array.apply(*(dict(zip(on.tolist(), each.tolist(), strict=True)) for each in (codes, gains)))
        power_w = field.measure(Scene(board.drives(), board.held(), turned_down=board.turned_down()))
        assert power_w == pytest.approx(abs(truth[on, gains, codes].sum()) ** 2, rel=1e-9)
    array.make_safe()
    assert not board.drives()
    for chip in board.chips.values():
        assert isinstance(chip, kind)
        assert kind is Adar3000 or chip.harm == chip.refused == []


@pytest.mark.parametrize(("name", "kind"), [("sivers28", Sivers), ("adar3000", Adar3000)])
def test_a_copy_keeps_the_independent_mock_until_it_drives_the_chip_differently(tmp_path, name, kind):
    config = quick_bench({"profile": name})
    for file, text in config.layout().files.copy().items():
        (tmp_path / file).write_text(text, encoding="utf-8")
    copy, edited = tmp_path / "profile.toml", tmp_path / "edited.toml"
    edited.write_text(copy.read_text(encoding="utf-8").replace("bits = 6", "bits = 7"), encoding="utf-8")
    assert isinstance(mock_board(config.with_profile(copy).layout()).chips[0, 0], kind)
    assert isinstance(mock_board(config.with_profile(edited).layout()).chips[0, 0], ProfiledChip)
