"""What a profile can say beyond plain registers, each on a small invented chip."""

from unittest.mock import call, create_autospec

import pytest

from labcal.core.errors import InputError, TransientError
from labcal.drivers.arrays import describe_array, make_array
from labcal.drivers.buses.native import FtdiBus
from labcal.drivers.config import ArrayConfig
from labcal.files.profile import HeldPins, Spi
from labcal.mock_instruments.bridges.libraries import FtdiAdapter
from labcal.mock_instruments.chips.board import Board
from tests.kit.wires import profiled, send, small_profile

URL = "ftdi://ftdi:4232:NONE/1"
FTDI = {"kind": "ftdi", "port": URL}
HELD = HeldPins(interface=2, outputs=0xF0, levels=0xD0), HeldPins(interface=3, outputs=0xFF, levels=0xFF)
WEIGHT = '{ address = 0x10, stride = 1, bits = 4, source = "code", off = 15 }'


def frame(op):
    return f'[{{ bits = 2, value = {op} }}, {{ bits = 6, holds = "register" }}, {{ holds = "data" }}]'


def watched_adapter(board=None):
    board, levels = board or Board({}, []), []
    board.set_port = lambda *port: levels.append(port)
    return FtdiAdapter(board), levels


def test_held_pins_take_no_other_level_and_outlast_a_reconnection_and_the_close():
    adapter, levels = watched_adapter()
    bus = FtdiBus(URL, Spi(), 1e6, 1, adapter.modules.__getitem__, HELD)
    bus.connect()
    bus.connect()
    assert adapter.openings == [2, 3]
    adapter.replug()
    bus.connect()
    bus.close()
    assert levels == [(2, 0xD0), (3, 0xFF)] * 2
    assert (adapter.ports, adapter.claimed) == ({2: 0xD0, 3: 0xFF}, set())


def test_the_real_pyftdi_takes_those_calls():
    from pyftdi.ftdi import Ftdi

    adapter, ftdi = watched_adapter()[0], create_autospec(Ftdi, instance=True)
    ftdi.BitMode, adapter.modules["pyftdi.ftdi"].Ftdi = Ftdi.BitMode, lambda: ftdi
    bus = FtdiBus(URL, Spi(), 1e6, 1, adapter.modules.__getitem__, HELD)
    bus.connect()
    bus.connect()
    bus.close()
    assert ftdi.mock_calls == [
        call.open_mpsse_from_url(URL[:-1] + "2", direction=0xF0, initial=0xD0),
        call.open_bitbang_from_url(URL[:-1] + "3", direction=0),
        call.write_data(b"\xff"),
        call.set_bitmode(0xFF, Ftdi.BitMode.BITBANG),
        *[call.read_pins()] * 2,
        *[call.close(freeze=True)] * 2,
    ]


def test_the_mock_adapter_shows_the_careless_ways_and_has_only_the_real_pins():
    adapter, levels = watched_adapter()
    ftdi = adapter.modules["pyftdi.ftdi"].Ftdi()
    ftdi.open_bitbang_from_url(URL[:-1] + "3", direction=0xFF)
    ftdi.write_data(b"\xff")
    ftdi.close()
    assert levels == [(3, 0), (3, 0xFF), (3, 0)]
    for url, words in ((URL[:-1] + "3", "MPSSE"), (URL[:-1] + "5", "No such"), ("ftdi://ftdi:232h/2", "No such")):
        with pytest.raises(OSError, match=words):
            ftdi.open_mpsse_from_url(url)
    controller = adapter.modules["pyftdi.spi"].SpiController()
    controller.configure(URL)
    with pytest.raises(OSError, match="no such GPIO"):
        controller.get_gpio().set_direction(0x100, 0x100)


@pytest.mark.parametrize(("options", "held"), [({}, [(2, 0xC0)]), ({"leave": True}, [])])
def test_pins_and_waits_are_shown_in_words(tmp_path, options, held):
    more = {"held_pins": '[{ interface = 2, outputs = 0xF0, levels = 0xC0, unless = "leave" }]'}
    more |= {"options.leave.about": '""', "init": '[{ pin = "go", value = 1 }, { delay = "1.5 ms" }, { pin = "go" }]'}
    keys = small_profile(tmp_path, more, read=False) | {"chips": [{"pins": {"go": 7}}], "options": options}
    (adapter, levels), shown = watched_adapter(), []
    make_array(describe_array(ArrayConfig(**keys, bus=FTDI), 1e10), adapter.modules.__getitem__, shown.append).start()
    holding = ["hold the pins 11110000 of interface 2 at 11000000"] if held else []
    assert [line for line in shown if line[:2] != "cs"] == [*holding, "pin 7 high", "wait 1.5 ms", "pin 7 low"]
    assert levels == held


@pytest.mark.parametrize(("port", "words"), [(URL[:-1] + "2", "SPI cannot be there"), ("COM3", "names no interface")])
def test_a_port_that_cannot_go_with_held_pins_is_refused(port, words):
    with pytest.raises(InputError, match=words):
        make_array(describe_array(ArrayConfig(profile="sivers60", bus=FTDI | {"port": port}), 6e10))


def test_a_step_can_use_another_frame_and_the_shadow_follows_it(tmp_path):
    more = {"frames.write": frame(0), "frames.read": frame(2), "frames.set": frame(1), "frames.toggle": frame(3)}
    more |= {"init": '[{ write = 0x04, value = 0x10, frame = "set" }]'}
    more |= {"tx.start": '[{ write = 0x04, value = 0xC0, frame = "toggle" }]'}
    array, bus = profiled(**small_profile(tmp_path, more))
    send(bus, "04 80")
    array.apply({1: 0})
    assert [each for each in bus.frames if each[1] == "4"] == ["44 10", "84", "84", "04 90", "C4 C0", "04 52"]


def test_a_weight_with_an_off_is_a_switch_and_comes_on_last(tmp_path):
    keys = small_profile(tmp_path, {"tx.controls.phase": WEIGHT, "tx.controls.enable": None})
    array, bus = profiled(**keys, chips=[{"cs": 0}, {"cs": 1}])
    array.apply({0: 1, 2: 3})
    bus.take()
    array.apply({0: 1, 1: 2})
    assert (array.can_switch_off, bus.take(), list(bus.board.drives())) == (True, ["cs1 10 0F", "11 02"], [0, 1])
    array.make_safe()
    assert bus.board.drives() == {}


@pytest.mark.parametrize(
    ("step", "stride", "burst"),
    [(1, -1, "0F 05 03"), (-1, 1, "11 05 03"), (-1, -1, "10 03 05"), (2, 2, "10 03 05"), (2, -2, "0E 05 03")],
)
def test_a_burst_covers_wide_and_descending_registers(tmp_path, step, stride, burst):
    phase = f'{{ address = 0x10, stride = {stride}, bits = 3, source = "code" }}'
    more = {"spi": f"{{ burst = 2, burst_step = {step} }}", "tx.controls.phase": phase}
    array, bus = profiled(**small_profile(tmp_path, more))
    array.apply({0: 3, 1: 5})
    assert (bus.frames[-2], bus.board.held()) == (burst, {0: 3 / 8, 1: 5 / 8})


def test_a_sensor_takes_only_the_bits_of_its_mask(tmp_path):
    array, bus = profiled(**small_profile(tmp_path, {"sensors.heat": "{ address = 0x30, mask = 0x3C, scale = 2 }"}))
    send(bus, "30 D7")
    assert array.sensors()[0].values == (10,)


def test_a_chip_that_stops_running_is_not_set_up_again(tmp_path):
    more = {"scratchpad": None, "tx.start": "[{ write = 0x30, value = 1 }]"}
    more |= {"tx.running": '[{ expect = 0x30, value = 1, otherwise = "It was reset" }]'}
    array, bus = profiled(**small_profile(tmp_path, more))
    array.apply({0: 1})
    array.close()  # as after a fault on the bus, from which it does recover
    array.apply({0: 1})
    bus.board.chips[0, 0].lose_power()
    for action in (array.confirm, lambda: array.apply({0: 1})):
        with pytest.raises(TransientError, match="It was reset"):
            action()
    assert bus.board.drives() == {}


RAM = "{ count = 4, stride = 2, select = { write = 0x30 }, "


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"held_pins": "[{ interface = 2, outputs = 0x0F, levels = 0x10 }]"}, "not among the outputs"),
        ({"held_pins": '[{ interface = 2, outputs = 1, levels = 1, unless = "x" }]'}, "declare it"),
        ({"init": '[{ write = 1, frame = "set" }]'}, "frames.set is needed"),
        ({"init": '[{ write = 1, frame = "set", mask = 1 }]'}, "remove mask"),
        ({"init": '[{ expect = 1, frame = "write" }]'}, "another frame for a write"),
        ({"init": "[{ write = 1, unlike = true }]"}, "go with expect"),
        ({"init": "[{ write = 1, if_beam = 0 }]"}, "no side has such a beam"),
        ({"spi.burst_step": "0"}, "cannot be 0"),
        ({"tx.running": "[{ write = 1 }]"}, "only expect and poll"),
        ({"tx.controls.phase": WEIGHT.replace("off", "on")}, "has no on"),
        ({"tx.controls.phase": WEIGHT.replace("15", "16")}, "does not fit"),
        ({"tx.controls.phase": WEIGHT.replace("15", "7"), "tx.controls.enable": None}, "code 7 writes what off does"),
        ({"tx.controls.phase": WEIGHT.replace("stride = 1", "stride = -17")}, "below address 0"),
        ({"tx.gain": '{ codes = 4, scales = ["phase"] }'}, "scales and centre go together"),
        ({"tx.gain": '{ codes = 4, scales = ["enable"], centre = 0 }'}, "no control with a source"),
        ({"tx.beams": '{ count = 2, stride = 2, shared = ["phase"] }'}, "no control with on and off"),
        ({"tx.ram": RAM + 'shared = ["enable"] }'}, "nothing in a row"),
        ({"tx.ram": RAM + "row = 4 }"}, "row must be 0 to 3"),
    ],
)
def test_mistakes_are_named(tmp_path, more, words):
    with pytest.raises(InputError, match=words):
        profiled(**small_profile(tmp_path, more))
