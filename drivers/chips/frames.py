"""Register accesses as bytes for a bridge that shifts each byte out MSB first."""

from collections.abc import Sequence

from labcal.core.errors import InputError
from labcal.files.profile import Bits, Profile

__all__ = ["decode_data", "encode", "read_header"]


def encode(profile: Profile, frame: str, chip: int, register: int, data: Sequence[int], width: int) -> bytes:
    """A whole frame; several data words make a burst. Fields are listed in the order that they are sent."""
    parts: list[str] = []
    for field in profile.frames[frame]:
        if field.holds == "data":
            parts += [_swap_bytes(profile, _bits(profile, "data", word, width)) for word in data]
        elif field.holds in ("constant", "chip", "register"):
            parts.append(_header_bits(profile, field, chip, register))
        else:
            parts.append(_check_bits(profile, field, "".join(parts)))
    bits = "".join(parts)
    padding = "0" * (-len(bits) % 8)
    return _to_bytes(padding + bits if profile.spi.pad == "first" else bits + padding)


def read_header(profile: Profile, chip: int, register: int, width: int) -> tuple[bytes, int]:
    """What to send for a read, and how many bytes then to receive."""
    fields = profile.frames["read"]
    at = [field.holds for field in fields].index("data")
    header = "".join(_header_bits(profile, field, chip, register) for field in fields[:at])
    return _to_bytes(header), (width + sum(field.bits or 0 for field in fields[at + 1 :]) + 7) // 8


def decode_data(profile: Profile, reply: bytes, width: int) -> int:
    bits = _swap_bytes(profile, "".join(f"{byte:08b}" for byte in reply)[:width])
    return int(bits[::-1] if profile.spi.bit_order == "lsb" else bits, 2)


def _header_bits(profile: Profile, field: Bits, chip: int, register: int) -> str:
    value = {"chip": chip, "register": register}.get(field.holds, field.value)
    return _bits(profile, field.holds, value, field.bits or 0)


def _bits(profile: Profile, what: str, value: int, width: int) -> str:
    if value < 0 or value >> width:
        raise InputError(f"profile {profile.name}: {what} {value:#x} does not fit its {width} bits. Correct it.")
    bits = f"{value:0{width}b}"
    return bits[::-1] if profile.spi.bit_order == "lsb" else bits


def _swap_bytes(profile: Profile, bits: str) -> str:
    """`byte_order = "little"` sends the low byte of an MSB-first word first."""
    if profile.spi.byte_order == "big" or profile.spi.bit_order == "lsb" or len(bits) % 8:
        return bits
    return "".join(bits[at - 8 : at] for at in range(len(bits), 0, -8))


def _check_bits(profile: Profile, field: Bits, before: str) -> str:
    """Parity or CRC over the bits sent so far, or over the span of them that `covers` gives."""
    covered = before[field.covers[0] : field.covers[1] + 1] if field.covers else before
    width = field.bits or 1
    if field.polynomial is None:
        return _bits(profile, "parity", (covered.count("1") + (field.holds == "odd_parity")) % 2, width)
    crc = field.value
    for bit in covered:
        feedback = (crc >> (width - 1)) ^ int(bit)
        crc = ((crc << 1) ^ (field.polynomial if feedback else 0)) & ((1 << width) - 1)
    return f"{crc:0{width}b}"


def _to_bytes(bits: str) -> bytes:
    return int(bits or "0", 2).to_bytes(len(bits) // 8, "big")
