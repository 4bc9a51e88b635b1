"""The sizes of array that labcal takes."""

from numbers import Integral

from labcal.core.errors import InputError

__all__ = ["MAX_CODES", "MAX_ELEMENTS", "MAX_GAIN_CODES", "MAX_STATES", "check_gain_size", "check_size"]

MAX_ELEMENTS = 4096
MAX_CODES = 1024
MAX_GAIN_CODES = 256
_MAX_WITH_GAINS = 128
"""Elements. Their own values of the gain table share one dense matrix."""
MAX_STATES = 4096 * 256


def check_size(elements: int, codes: int) -> None:
    whole = isinstance(elements, Integral) and isinstance(codes, Integral)
    if not (whole and 2 <= elements <= MAX_ELEMENTS and 4 <= codes <= MAX_CODES and elements * codes <= MAX_STATES):
        raise InputError(
            f"an array of {elements!r} elements x {codes!r} codes is outside the limits: 2 to {MAX_ELEMENTS} elements, "
            f"4 to {MAX_CODES} codes, {MAX_STATES} states in all. Check the numbers, or calibrate it in parts."
        )


def check_gain_size(elements: int, codes: int, gain_codes: int) -> None:
    if elements > _MAX_WITH_GAINS or gain_codes > MAX_GAIN_CODES or elements * gain_codes * codes > MAX_STATES:
        raise InputError(
            f"{elements} elements x {gain_codes} gain codes x {codes} codes is outside the limits for gain codes: "
            f"{_MAX_WITH_GAINS} elements, {MAX_GAIN_CODES} gain codes, {MAX_STATES} entries in all. Use fewer codes, "
            "as with array.gain_bits or array.phase_bits in a bench file, or calibrate it in parts."
        )
