"""Before a run is resumed: some of its saved settings, read twice more."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, zip_longest

import numpy as np

from labcal.core.reading import RESUME_STEP, Reading
from labcal.sequences.plan import Plan, read_each

__all__ = ["KEPT_READINGS", "resume_plan"]

_SETTINGS = 16
"""With 8, about one swapped unit in 200 of the same design passed for the first, at 25 dB SNR."""
KEPT_READINGS = 16
"""These go into the journal, to pin the step in level. More would only use up a budget."""


def resume_plan(saved: Sequence[Reading]) -> Plan[list[Reading]]:
    """Returns the saved readings whose settings it has read, in that order and then in that order again."""
    chosen = _telling(saved)[:_SETTINGS]
    yield from read_each([reading.setting for reading in chosen] * 2, RESUME_STEP)
    return chosen


def _telling(saved: Sequence[Reading]) -> list[Reading]:
    """Phases tell units apart best, so first come settings with several elements on, each set of elements in turn."""
    latest = list({reading.setting: reading for reading in saved if reading.setting}.values())
    shuffled = [latest[index] for index in np.random.default_rng(0).permutation(len(latest))]
    by_elements: dict[tuple[int, ...], list[Reading]] = defaultdict(list)
    for reading in shuffled:
        if len(reading.setting) > 1:
            by_elements[tuple(reading.setting)].append(reading)
    in_turn = filter(None, chain.from_iterable(zip_longest(*by_elements.values())))
    return [*in_turn, *(reading for reading in shuffled if len(reading.setting) == 1)]
