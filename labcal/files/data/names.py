"""What a column's name says that it holds. Names are as `column_name` leaves them: power_dbm, ph1, freq_ghz."""

import re
from collections import defaultdict
from collections.abc import Iterable

__all__ = [
    "ANGLE",
    "ATTENUATOR",
    "CODE",
    "COUNTED",
    "ELEMENT",
    "ENABLE",
    "ERROR",
    "FREQUENCY",
    "GAIN",
    "GAIN_SETTING",
    "IMAGINARY",
    "LOSS",
    "PHASE",
    "POLARISATION",
    "POWER",
    "REAL",
    "WANTED",
    "called",
    "is_tone",
    "numbered",
    "stem_of",
    "unit_of",
]

_SPELLINGS = {"watt": "w", "watts": "w", "degree": "deg", "degrees": "deg", "degs": "deg", "radians": "rad"}
_SPELLINGS |= dict.fromkeys(("dbuv", "dbmv", "dbv", "dbc"), "db")
_UNITS = {"dbm", "dbfs", "dbw", "db", "w", "mw", "uw", "nw", "deg", "rad", "hz", "khz", "mhz", "ghz"}
_JOINED = re.compile(r"(.+?)(dbm|dbfs|dbw|db|deg|[kmg]?hz)|(p|pwr|.*power)([mun]?w)|(phase|ph)(rad)")
"""A unit with nothing before it, as PowerdBm leaves."""
_NUMBERED = re.compile(r"(.*?)(\d{1,6})(\D*)")
_S_PARAMETER = re.compile(r"(?:^|_)s[1-4][1-4]_|_s[1-4][1-4]$")


def _words(pattern: str) -> re.Pattern[str]:
    """These as whole words of a name."""
    return re.compile(rf"(?:^|_)(?:{pattern})(?:_|$)")


COUNTED = "(?:_?(?:idx|index|id|no|nr|num|number))?"
"""What may follow the name of something that is counted, as in element_no."""
POWER = _words(r"p|[a-z]*power[a-z]*|pwr|pow|prx|pout|rssi?|level|reading|meter|mag|magnitude|amp|ampl|amplitude|s\d\d")
GAIN = _words(r"gain|s\d\d|mag|magnitude|amp|ampl|amplitude|logmag")
PHASE = _words(r"[a-z]*phase[a-z]*|ph|phi|pha|phs|ang|angle|arg")
REAL, IMAGINARY = _words(r"re|real|i|re(al)?_?s\d\d"), _words(r"im|imag|imaginary|q|im(ag)?_?s\d\d")
ELEMENT = re.compile(
    rf"(?:(?:swept|active|rf|tx|rx)_?)?(?:element|elem|ele?|antenna|ant|channel|chan|ch|port|path|swept|n){COUNTED}"
)
"""The whole name."""
CODE = re.compile(
    rf"(?:(?:phase|ph|ps|shifter|set)_?)?(?:code|state|word|step|setting|k){COUNTED}|(?:ps|ph|phase)_?(?:idx|index)"
)
"""The whole name."""
WANTED = _words("set|setting|nominal|wanted|target|ideal|cmd|command|commanded|requested|shift|phaseshift|setphase")
ENABLE = _words("en|ena|enable|enabled|on|active")
GAIN_SETTING = _words("gain_?(?:code|state|setting|index|idx|word)|vga")
ATTENUATOR = _words("att|attn|atten|attenuator")
LOSS = _words("loss|il|attenuation")
ERROR = _words("err|error|sigma|std|stdev|uncertainty|delta|dev|deviation")
FREQUENCY = re.compile(
    r"(?:(?:rf|tx|cw|lo|test|sig|signal|cent(?:er|re)|carrier|tone)_?)?(?:f|fc|f0|freq|frequency|tone|carrier)\d?"
)
"""The whole name."""
ANGLE = _words("angle|az|azim|azimuth|elev|elevation|theta|aoa|turntable|positioner|rot|rotation")
POLARISATION = _words("pol|polari[sz]ation")


def _parts(name: str) -> tuple[str, str | None]:
    words = [_SPELLINGS.get(word, word) for word in re.sub(r"(?<=_)(db|dbm|dbfs|[mu]w)(?=\d)", r"\1_", name).split("_")]
    if units := [word for word in words if word in _UNITS]:
        unit = min(reversed(units), key=lambda each: each.endswith("hz"))  # a power at some frequency is a power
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


def is_tone(name: str) -> bool:
    """The test frequency, and not a sample rate or a bandwidth."""
    stem, unit = _parts(name)
    return bool(FREQUENCY.fullmatch(stem or (unit and "f") or "")) and (unit or "hz").endswith("hz")


def numbered(names: Iterable[str]) -> dict[str, dict[int, str]]:
    """Columns that differ only in a number: by what they share, and then by that number, lowest first."""
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for name in names:
        if (match := _NUMBERED.fullmatch(name)) and any(map(str.isalpha, name)) and not _S_PARAMETER.search(name):
            groups[f"{match[1]}_{match[3].lstrip('_')}".strip("_")][int(match[2])] = name
    return {stem: dict(sorted(group.items())) for stem, group in groups.items() if len(group) > 1 and "hz" not in stem}
