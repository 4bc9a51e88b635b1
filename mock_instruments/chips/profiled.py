"""A mock for any chip that a profile describes. It parses frames and reads back codes by its own logic."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

from labcal.files.profile import Bits, Chip, Control, Profile, Side
from labcal.mock_instruments.physics.drive import Drive

__all__ = ["ProfiledChip"]

Rows = Sequence[Mapping[str, int]]


def _word(control: Control, value: int) -> int:
    """The part of a value that this control holds."""
    return value >> control.shift & (1 << control.bits) - 1


def _words(controls: Sequence[Control], row: Mapping[str, int]) -> tuple[int, ...]:
    return tuple(_word(control, row[(control.source or "").lower()]) for control in controls)


def _at(value: Any, channel: int) -> Any:
    return value[channel] if isinstance(value, tuple) else value


def _bits(data: bytes) -> str:
    return "".join(f"{byte:08b}" for byte in data)


class ProfiledChip:
    """Where the profile has a latch, controls take effect only when its last strobe or edge comes."""

    def __init__(self, profile: Profile, path: Side, chip: Chip, table: Rows, gain_table: Rows = ()) -> None:
        """Each table has a row for each of the chip's own codes."""
        self._profile, self._path, self._chip, self.spi = profile, path, chip, profile.spi
        self.further_selects = max((register.cs_offset for register in profile.registers), default=0)
        self._phase = [control for control in path.controls.values() if control.source]
        self._scaled = [path.controls[name] for name in path.gain.scales] if path.gain else []
        self._in_rows = [each for name, each in path.controls.items() if path.ram and name not in path.ram.shared]
        self._in_rows += path.gain_controls.values() if path.ram else ()
        self.use_table(table)
        self._gain = list(path.gain_controls.values())
        rising = path.gain is not None and path.gain.sense == 1
        self._down_of = {
            _words(self._gain, row): (len(gain_table) - 1 - code if rising else code) / len(gain_table)
            for code, row in enumerate(gain_table)
        }
        self._switches = [control for control in path.controls.values() if control.on is not None]
        self._selectors: dict[int, set[int]] = {}
        for control in path.all_controls.values():
            for n in range(profile.channels if control.select else 0):
                self._selectors[self._address(control, n)] = {select.write for select in control.select}
        self._strobe = next((s for s in reversed(path.latch) if s.write is not None or s.pin), None)
        self.lose_power()

    def use_table(self, table: Rows) -> None:
        """Which words give which phase, in the band of the present tone."""
        self._turns_of = {_words(self._phase, row): code / len(table) for code, row in enumerate(table)}
        self._shortened: dict[tuple[int, ...], float] = {}
        if (gain := self._path.gain) and gain.centre is not None:
            # Short vectors of neighbouring codes round to the same words. Those of the coarser subsets of codes win.
            codes = sorted(range(len(table)), key=lambda code: math.gcd(code, len(table)))
            for gain_code, code in product(range(gain.codes), codes):
                row, share = dict(table[code]), (gain_code + 1) / gain.codes
                for column in {(control.source or "").lower() for control in self._scaled}:
                    row[column] = math.floor(gain.centre + share * (row[column] - gain.centre) + 0.5)
                self._turns_of[words := _words(self._phase, row)] = code / len(table)
                self._shortened[words] = 1 - share

    def lose_power(self) -> None:
        self._shifted = ""
        self._held: dict[Any, int] = {}
        self._working = self._held if self._strobe is None else {}
        self._late = self._row_offset = 0

    @staticmethod
    def _address(control: Control, channel: int) -> int:
        return int(_at(control.address or 0, channel) + channel * control.stride)

    def _key(self, address: int) -> Any:
        chosen = sorted((each, self._held.get(each, 0)) for each in self._selectors.get(address, ()))
        return (address, *chosen) if chosen else address

    def _number(self, bits: str, *, data: bool = False) -> int:
        spi = self._profile.spi
        if data and spi.byte_order == "little" and spi.bit_order == "msb" and len(bits) % 8 == 0:
            return int.from_bytes(int(bits, 2).to_bytes(len(bits) // 8, "big"), "little")
        return int(bits[::-1] if spi.bit_order == "lsb" else bits, 2)

    def _parse(self, fields: Sequence[Bits], bits: str, width: int, words: int) -> tuple[int | None, list[int]] | None:
        size = sum(field.bits or width * words for field in fields)
        if not 0 <= len(bits) - size < 8:
            return None
        bits = bits[len(bits) - size :] if self._profile.spi.pad == "first" else bits[:size]
        at, register, data = 0, None, []
        for field in fields:
            part = bits[at : at + (field.bits or width * words)]
            covered = bits[:at][field.covers[0] : field.covers[1] + 1] if field.covers else bits[:at]
            at += len(part)
            if field.holds == "data":
                data = [self._number(part[n * width : (n + 1) * width], data=True) for n in range(words)]
            elif field.holds == "register":
                register = self._number(part)
            elif not self._agrees(field, part, covered):
                return None
        return register, data

    def _agrees(self, field: Bits, part: str, covered: str) -> bool:
        if field.polynomial is not None:  # long division, with the start value folded into the leading bits
            rest = int(covered + part, 2) ^ field.value << len(covered)
            while rest >> len(part):
                rest ^= (field.polynomial | 1 << len(part)) << (rest.bit_length() - len(part) - 1)
            return rest == 0
        if field.holds.endswith("parity"):
            return (covered + part).count("1") % 2 == (field.holds == "odd_parity")
        return self._number(part) == (self._chip.address if field.holds == "chip" else field.value)

    def _paged(self, register: int) -> int:
        paging = self._profile.paging
        return (
            register + paging.size * self._held.get(paging.selector, 0)
            if paging and register != paging.selector
            else register
        )

    def transfer(self, sent: bytes, receive: int) -> bytes | None:
        self._shifted = _bits(sent)
        if receive:
            return self._read(self._shifted, receive)
        self._write(self._shifted, 0)
        return None

    def overhear(self, sent: bytes, cs_offset: int) -> None:
        """A frame under another chip select, which a part of this chip's circuit may sit on."""
        if 0 < cs_offset <= self.further_selects:
            self._write(_bits(sent), cs_offset)
        if self.spi.shifts_unselected:  # its latch is open, so each clock gives it another word
            size = sum(field.bits or self._profile.data_bits for field in self._profile.frames["write"])
            for bit in _bits(sent):
                self._shifted = (self._shifted + bit)[-size:]
                self._write(self._shifted, 0)

    def _write(self, bits: str, cs_offset: int) -> None:
        profile = self._profile
        spare = min(set(range(len(profile.registers) + 1)) - {register.address for register in profile.registers})
        plain = [("write", profile.data_bits, 0, spare), ("broadcast", profile.data_bits, 0, 0)]
        of_steps = sorted(profile.frames.keys() - {"write", "read", "broadcast", *(r.frame for r in profile.registers)})
        widths = {profile.data_bits, *(r.data_bits or profile.data_bits for r in profile.registers)}
        plain += [(frame, width, 0, spare) for frame, width in product(of_steps, sorted(widths))]
        special = [(r.frame, r.data_bits or profile.data_bits, r.cs_offset, r.address) for r in profile.registers]
        lengths = (1, profile.spi.burst) if profile.spi.whole_bursts else range(1, profile.spi.burst + 1)
        for frame, width, offset, own in special + plain:
            for words in lengths if offset == cs_offset and frame in profile.frames else ():
                if parsed := self._parse(profile.frames[frame], bits, width, words):
                    first = own if parsed[0] is None else self._paged(parsed[0])
                    register = profile.special(first)
                    if register.data_bits == width and frame in (register.frame, "broadcast", *of_steps):
                        for n, value in enumerate(parsed[1]):
                            self._take(
                                frame if frame in of_steps else "write", first + n * profile.spi.burst_step, value
                            )
                        return

    def _take(self, frame: str, address: int, value: int) -> None:
        held = self._held.get(key := self._key(address), self._profile.special(address).reset)
        self._store(key, {"set": held | value, "clear": held & ~value, "toggle": held ^ value}.get(frame, value))
        if (ram := self._path.ram) and address == ram.select.write:
            self._row_offset = (value - ram.select.value - ram.row) * ram.stride

    def _store(self, key: Any, value: int) -> None:
        before, self._held[key], strobe = self._held.get(key), value, self._strobe
        own_bits = strobe.value if strobe and self._path.beams and key == strobe.write else None
        if own_bits and isinstance(own_bits, int) and not value & own_bits:  # it is the strobe of another beam
            return
        if strobe and (key == strobe.write or (key == strobe.pin and value == strobe.value != before)):
            self._working = dict(self._held)

    def set_pin(self, pin: int, level: int) -> None:
        for name in (name for name, number in self._chip.pins.items() if number == pin):
            self._store(name, level)

    def _read(self, bits: str, receive: int) -> bytes | None:
        fields = self._profile.frames.get("read", ())
        header = fields[: [field.holds for field in fields].index("data")] if fields else ()
        if not header or not (parsed := self._parse(header, bits, 0, 0)):
            return None
        address = self._paged(parsed[0] or 0)
        register = self._profile.special(address)
        value, width = self._held.get(self._key(address), register.reset), register.data_bits or 8
        steps = self._profile.presence + self._profile.init + self._path.init + self._path.start
        for step in steps + tuple(step for sensor in self._profile.sensors.values() for step in sensor.before):
            if address in (step.expect, step.poll) and isinstance(step.value, int):
                met = ~step.value & (step.mask or 1) if step.unlike else step.value
                value = met | (value & ~step.mask if step.mask else 0)
        if self._profile.spi.read_late:
            value, self._late = self._late, value
        wire = self._number(f"{value & 2**width - 1:0{width}b}", data=True)  # both reorderings undo themselves
        return (wire << 8 * receive >> width).to_bytes(receive, "big")

    def _value(self, control: Control, channel: int) -> int:
        if control.pin is not None:
            return self._held.get(_at(control.pin, channel), 0) ^ control.invert
        address = self._address(control, channel)
        if self._row_offset and control in self._in_rows:
            address += self._row_offset
        chosen = sorted((select.write, _at(select.value, channel)) for select in control.select)
        word = self._working.get((address, *chosen) if chosen else address)
        word = self._profile.special(address).reset if word is None else word
        return int((~word if control.invert else word) >> _at(control.bit, channel) & 2**control.bits - 1)

    def _weight(self, channel: int) -> tuple[int, ...]:
        return tuple(self._value(control, channel) for control in self._phase)

    def _weighs_nothing(self, channel: int) -> bool:
        offs = [(control, control.off) for control in self._phase if control.off is not None]
        return bool(offs) and all(self._value(control, channel) == _word(control, off) for control, off in offs)

    def held(self) -> dict[int, float]:
        return {n: self._turns_of.get(self._weight(n), 0) for n in range(self._profile.channels)}

    def _is_same_field(self, a: Control, b: Control, channel: int) -> bool:
        def field(control: Control) -> tuple[object, ...]:
            selects = {select.write: _at(select.value, channel) for select in control.select}
            return _at(control.pin, channel), self._address(control, channel), _at(control.bit, channel), selects

        return field(a) == field(b)

    def _lets_through(self, switch: Control, channel: int) -> bool:
        """A switch that is also a gain control is on at every value but its `off`."""
        if self._is_gain(switch, channel):
            return self._value(switch, channel) != _word(switch, switch.off or 0)
        return self._value(switch, channel) == _word(switch, switch.on or 0)

    def _is_gain(self, switch: Control, channel: int) -> bool:
        return any(self._is_same_field(switch, control, channel) for control in self._gain)

    def _is_on(self, channel: int) -> bool:
        """Where there is an enable, a gain control at its `off` is only weak."""
        enables = [switch for switch in self._switches if not self._is_gain(switch, channel)]
        through = all(self._lets_through(switch, channel) for switch in enables or self._switches)
        return through and not self._weighs_nothing(channel)

    def drives(self) -> dict[int, Drive]:
        held = self.held().items()
        return {n: Drive(turns) for n, turns in held if self._is_on(n)}

    def turned_down(self) -> dict[int, float]:
        """Words that stand for no gain code give the least gain. A channel that they shut is left out."""
        if self._scaled:
            channels = (n for n in range(self._profile.channels) if not self._weighs_nothing(n))
            return {n: self._shortened.get(self._weight(n), 1.0) for n in channels}
        return {
            n: self._down_of.get(tuple(self._value(control, n) for control in self._gain), 1.0)
            for n in range(self._profile.channels if self._gain else 0)
            if self._is_on(n) or all(self._lets_through(each, n) for each in self._switches if self._is_gain(each, n))
        }
