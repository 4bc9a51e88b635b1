"""REV sweeps, whose rows name only the element that turns. All the others are on, and rest at some code.

The sweeps themselves show which. If the others rest at code r, every sweep reads the same setting at its code r. If
each element stays where its sweep ended, one sweep's end is the next one's start. These are the links of a rest. With
n links whose differences have the mean squares S₁ < S₂ for two rests, and unknown noise, the odds are (S₂ / S₁)^(n/2).
"""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from labcal.core.calibration import Finding
from labcal.core.numeric import TINY, ideal_ramp
from labcal.core.setting import Setting
from labcal.files.data.settings import Settings
from labcal.files.data.sheet import Sheet
from labcal.files.data.states import States

__all__ = ["Sweeps", "is_doubt_of_the_rest"]

Rest = int | Literal["last"]

_ODDS_TO_ASSUME, _ODDS_TO_CONTRADICT = 100, 10_000
"""It takes far more to doubt what a user said than to fill in what they left out."""
_EXACT = 1e-12
"""Of a sweep's variance. Links closer than this differ only by rounding, as in a log with no noise."""
_LINKED = 0.5
"""Of the rms swing of a sweep. Links that differ by more than this are not one setting."""
_MOST_ENTRIES = 20_000_000
"""Rows times elements, since every row becomes a setting of all the elements."""
_DOUBT = "The sweeps show the other elements resting"


def is_doubt_of_the_rest(finding: Finding) -> bool:
    """It is about the journal itself, and so holds however that is solved again."""
    return finding.message.startswith(_DOUBT)


@dataclass(frozen=True)
class _Sweep:
    element: int
    rows: list[int]
    values: dict[int, complex]
    """By code, in the order of the rows."""


def _in_words(rest: Rest) -> str:
    return "at code 0 until their own sweep, and at its last code afterwards" if rest == "last" else f"at code {rest}"


class Sweeps:
    def __init__(self, sheet: Sheet, states: States, values: np.ndarray) -> None:
        """`values` are the rows' amplitudes, or their complex fields if the phase was measured too."""
        self._sheet, self._states = sheet, states
        element, code, rows = states.element.tolist(), states.code.tolist(), list(range(len(sheet)))
        if np.count_nonzero(np.diff(element)) > len(rows) / 2:  # sorted by code, and so not in the order of time
            rows.sort(key=element.__getitem__)
        blocks = [(each, list(block)) for each, block in groupby(rows, element.__getitem__)]
        self._sweeps = [_Sweep(each, block, {code[row]: values[row] for row in block}) for each, block in blocks]
        self._last = Counter(code[block[-1]] for _, block in blocks).most_common(1)[0][0]
        self._swing = float(np.median([np.var(list(sweep.values.values())) for sweep in self._sweeps]))

    def _links(self, rest: Rest) -> list[float]:
        """Their squared differences."""
        squares, swept = [], set()
        for earlier, later in pairwise(self._sweeps):
            swept.add(earlier.element)
            if rest == "last":
                end, start = self._last, self._last if later.element in swept else 0
            else:
                end = start = rest
            if end in earlier.values and start in later.values:
                squares.append(abs(earlier.values[end] - later.values[start]) ** 2)
        return squares

    def _log_odds(self, rest: Rest, against: Rest) -> float:
        ours, theirs = self._links(rest), self._links(against)
        if not (ours and theirs):
            return 0
        floor = _EXACT * self._swing + TINY
        return min(len(ours), len(theirs)) / 2 * math.log((np.mean(theirs) + floor) / (np.mean(ours) + floor))

    @property
    def _usual_rests(self) -> list[Rest]:
        return [0, "last", self._states.codes - 1] if self._last else [0, self._states.codes - 1]

    def _is_linked(self, rest: Rest) -> bool:
        return bool(links := self._links(rest)) and bool(np.mean(links) < _LINKED**2 * self._swing)

    @property
    def are_linked(self) -> bool:
        return any(map(self._is_linked, self._usual_rests))

    @property
    def phase_sense(self) -> int:
        """For complex fields: the way round on which more of their swing lies."""
        energy = {1: 0.0, -1: 0.0}
        for sweep in self._sweeps:
            codes, values = list(sweep.values), np.array(list(sweep.values.values()))
            for sense in energy:
                energy[sense] += abs(np.vdot(ideal_ramp(self._states.codes, sense)[codes], values - values.mean())) ** 2
        return max(energy, key=energy.__getitem__)

    def rest(self) -> Rest:
        """The one that the readings leave no doubt of."""
        for rest in filter(self._is_linked, self._usual_rests):
            rivals = (other for other in self._usual_rests if other != rest)
            if all(self._log_odds(rest, other) > math.log(_ODDS_TO_ASSUME) for other in rivals):
                self._sheet.assume(
                    f"These are sweeps of one element at a time, with the others on and resting {_in_words(rest)}."
                )
                return rest
        raise self._sheet.unclear(
            "These look like sweeps of one element at a time, but do not show where the others rested. "
            "Give --rest 0, or another code, if they were on at that code, and --rest last if each stayed where its "
            "sweep ended. If they were off, a measured phase is needed too; name it with --phase-column NAME."
        )

    def given(self, rest: Rest) -> Rest:
        """A user writes the code as their file does. 0 is the first code in any file."""
        if rest not in (0, "last", *self._states.code_of):
            raise self._sheet.refusal(f"--rest {rest} is none of its codes. Write it as the file does.")
        return rest if rest == "last" else self._states.code_of.get(rest, 0)

    def _as_a_flag(self, rest: Rest) -> str:
        return next((f"{typed:g}" for typed, ours in self._states.code_of.items() if ours == rest != 0), str(rest))

    def doubts(self, rest: Rest) -> tuple[Finding, ...]:
        """About a rest that the user gave."""
        for other in filter(self._is_linked, self._usual_rests):
            if self._log_odds(other, rest) > math.log(_ODDS_TO_CONTRADICT):
                text = f"{_DOUBT} {_in_words(other)}, and not as --rest {self._as_a_flag(rest)} says."
                return (
                    Finding("misfit", None, f"{text} The table may be wrong; try --rest {self._as_a_flag(other)}."),
                )
        return ()

    def settings(self, rest: Rest) -> Settings:
        sheet, states = self._sheet, self._states
        if len(sheet) * states.elements > _MOST_ENTRIES:
            raise sheet.refusal(f"rows times elements is past the limit of {_MOST_ENTRIES}. Solve the array in parts.")
        held = dict.fromkeys(range(states.elements), 0 if rest == "last" else rest)
        by_row = {}
        for sweep in self._sweeps:
            by_row.update({row: Setting(held | {sweep.element: states.code[row]}) for row in sweep.rows})
            if rest == "last":
                held[sweep.element] = self._last
        return Settings([by_row[row] for row in range(len(sheet))], states.elements, states.codes, states.columns)
