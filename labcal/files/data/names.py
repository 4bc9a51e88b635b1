"""What a column's name says that it holds. Names are as `column_name` leaves them: power_dbm, ph1, freq_ghz."""

import re
from collections import defaultdict
from collections.abc import Iterable

__all__ = [
    "ANGLE",
    "CODE",
    "ELEMENT",
    "ENABLE",
    "FREQUENCY",
    "GAIN",
    "GAIN_SETTING",
    "IMAGINARY",
    "PHASE",
    "POLARISATION",
    "POWER",
    "REAL",
    "WANTED",
    "called",
    "numbered",
    "stem_of",
    "unit_of",
]

_SPELLINGS = {"watt": "w", "watts": "w", "degree": "deg", "degrees": "deg", "degs": "deg", "radians": "rad"}
_UNITS = {"dbm", "dbfs", "dbw", "db", "w", "mw", "uw", "nw", "deg", "rad", "hz", "khz", "mhz", "ghz"}
_JOINED = re.compile(r"(.+?)(dbm|dbfs|dbw|db|deg|[kmg]?hz)|(p|pwr|.*power)([mun]?w)|(phase|ph)(rad)")
"""A unit with nothing before it, as PowerdBm leaves."""
_NUMBERED = re.compile(r"(.*?)(\d{1,6})(\D*)")


def _words(pattern: str) -> re.Pattern[str]:
    """These as whole words of a name."""
    return re.compile(rf"(?:^|_)(?:{pattern})(?:_|$)")


_COUNTED = "(?:_?(?:idx|index|id|no|nr|num|number))?"
POWER = _words(r"p|[a-z]*power[a-z]*|pwr|pow|prx|pout|rssi?|level|reading|meter|mag|magnitude|amp|ampl|amplitude|s\d\d")
GAIN = _words(r"gain|s\d\d|mag|magnitude|amp|ampl|amplitude|logmag")
PHASE = _words(r"[a-z]*phase[a-z]*|ph|phi|pha|phs|ang|angle|arg")
REAL, IMAGINARY = _words(r"re|real|i|re(al)?_?s\d\d"), _words(r"im|imag|imaginary|q|im(ag)?_?s\d\d")
ELEMENT = re.compile(
    rf"(?:(?:swept|active|rf|tx|rx)_?)?(?:element|elem|ele?|antenna|ant|channel|chan|ch|port|path|swept|n){_COUNTED}"
)
"""The whole name."""
CODE = re.compile(
    rf"(?:(?:phase|ph|ps|shifter|set)_?)?(?:code|state|word|step|setting|k){_COUNTED}|(?:ps|ph|phase)_?(?:idx|index)"
)
"""The whole name."""
WANTED = _words("set|setting|nominal|wanted|target|ideal|cmd|command|commanded|requested|shift|phaseshift|setphase")
ENABLE = _words("en|ena|enable|enabled|on|active")
GAIN_SETTING = _words("gain_?(?:code|state|setting|index|idx|word)|vga|att|attn|atten|attenuation|attenuator")
FREQUENCY = _words("f|freq|frequency|tone|carrier")
ANGLE = _words("angle|az|azimuth|elevation|theta|phi|turntable|positioner|rotation|table")
POLARISATION = _words("pol|polari[sz]ation")


def _parts(name: str) -> tuple[str, str | None]:
    words = [_SPELLINGS.get(word, word) for word in name.split("_")]
    if (unit := next((word for word in reversed(words) if word in _UNITS), None)) is not None:
        return "_".join(word for word in words if word not in (unit, "in")), unit
    if joined := _JOINED.fullmatch(name):
        stem, unit = filter(None, joined.groups())
        return stem, unit
    return name, None


def stem_of(name: str) -> str:
    """The name less its unit."""
    return _parts(name)[0]


def unit_of(name: str) -> str | None:
    return _parts(name)[1]


def called(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.search(stem_of(name)))


def numbered(names: Iterable[str]) -> dict[str, dict[int, str]]:
    """Columns that differ only in a number: by what they share, and then by that number, lowest first."""
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for name in names:
        if (match := _NUMBERED.fullmatch(name)) and any(map(str.isalpha, name)):
            groups[f"{match[1]}_{match[3].lstrip('_')}".strip("_")][int(match[2])] = name
    return {stem: dict(sorted(group.items())) for stem, group in groups.items() if len(group) > 1}
