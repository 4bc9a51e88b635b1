"""Quantities that are valid but cannot be meant, as when a unit is left out.

These checks are apart from the schemas, so that a run which was stored with such a quantity still opens.
"""

import math

from labcal.core.errors import InputError
from labcal.core.units import format_hertz

__all__ = [
    "LOWEST_IF_HZ",
    "LOWEST_TONE_HZ",
    "require_clock",
    "require_frequency",
    "require_pitch",
    "require_settle",
    "require_wavelengths",
]

LOWEST_TONE_HZ, _HIGHEST_TONE_HZ = 1e6, 3e12
"""Any array's frequency, typed in GHz or MHz, is a number under a million."""
LOWEST_IF_HZ = 50e3
"""Behind a mixer a receiver may be tuned this low."""
_LOWEST_CLOCK_HZ = 1e3
_LONGEST_SETTLE_S = 60
_CLOSEST, _FARTHEST = 0.01, 15
"""In wavelengths. Half a wavelength typed bare in mm, cm or inches, and so read as metres, is 20 or more."""
_MOST_WAVELENGTHS = 10
"""For a spacing that is given in them. More is most likely a length in mm."""
_LENGTHS_M = {"mm": 1e-3, "cm": 1e-2, "in": 0.0254}
_MOST_GHZ = 400


def require_frequency(key: str, frequency_hz: float, lowest_hz: float = LOWEST_TONE_HZ) -> None:
    if frequency_hz < lowest_hz:
        meant = f"{frequency_hz:g} {'GHz' if frequency_hz < _MOST_GHZ else 'MHz'}"
        raise InputError(
            f'{key} is {format_hertz(frequency_hz)}, since a bare number is in Hz. Did you mean "{meant}"?'
        )
    if frequency_hz > _HIGHEST_TONE_HZ:
        thousands = math.ceil(math.log10(frequency_hz / (_MOST_GHZ * 1e9)) / 3)
        meant = format_hertz(frequency_hz / 1000**thousands)
        raise InputError(f'{key} is {frequency_hz:g} Hz, far beyond any array. Did you mean "{meant}"?')


def require_clock(key: str, clock_hz: float) -> None:
    if clock_hz < _LOWEST_CLOCK_HZ:
        unit = "MHz" if clock_hz < 100 else "kHz"
        raise InputError(f'{key} is {clock_hz:g} Hz, since a bare number is in Hz. Did you mean "{clock_hz:g} {unit}"?')


def require_settle(key: str, settle_s: float) -> None:
    if settle_s > _LONGEST_SETTLE_S:
        raise InputError(f'{key} is {settle_s:g} s for each reading. Did you mean "{settle_s:g} ms"?')


def require_pitch(key: str, pitch_m: float, wavelength_m: float) -> None:
    """The suggestion is the unit in which that number comes nearest to half a wavelength."""
    if _CLOSEST <= pitch_m / wavelength_m <= _FARTHEST:
        return
    meanings_m = {f'"{pitch_m:g} {unit}"': pitch_m * size_m for unit, size_m in _LENGTHS_M.items()}
    meanings_m[f"spacing_wavelengths = {pitch_m:g}"] = pitch_m * wavelength_m
    meanings_m[f'"{pitch_m * 1e6:g} mm"'] = pitch_m * 1e3  # metres that were given as mm
    meant = min(meanings_m, key=lambda each: abs(math.log(meanings_m[each] / (wavelength_m / 2))))
    raise InputError(
        f"{key}: the elements are {pitch_m:g} m apart, which is {pitch_m / wavelength_m:.3g} wavelengths. "
        f"A bare number is in metres. Did you mean {meant}? If not, check the frequency."
    )


def require_wavelengths(key: str, wavelengths: float) -> None:
    if not _CLOSEST <= wavelengths <= _MOST_WAVELENGTHS:
        meant = f"{wavelengths:g} {'m' if wavelengths < _CLOSEST else 'mm'}"
        raise InputError(f'{key} is {wavelengths:g}, where 0.5 is usual. Did you mean spacing = "{meant}"?')
