"""The bench's terms, a file each, and which of them a log can show."""

from labcal.core.numeric import Bools, Ints
from labcal.model.log import Log
from labcal.model.term import Term
from labcal.model.terms.coupling import Coupling
from labcal.model.terms.drift import Drift, Steps
from labcal.model.terms.droop import Droop
from labcal.model.terms.heating import Heating
from labcal.model.terms.leakage import Leakage
from labcal.model.terms.memory import Memory
from labcal.model.terms.meter_curve import MeterCurve
from labcal.model.terms.wander import Wander

__all__ = [
    "MOST_ELEMENTS_ON_THEIR_OWN",
    "Coupling",
    "Drift",
    "Droop",
    "Heating",
    "Leakage",
    "Memory",
    "MeterCurve",
    "Wander",
    "terms_for",
]

MOST_ELEMENTS_ON_THEIR_OWN = 256
"""Wander, heating and coupling have values for each element, and these share one dense matrix."""
_MOST_ELEMENTS_FROM_PAIRS = 32
"""Singles and pairs with no guards show little of those three, so a larger array is spared that matrix."""


def terms_for(log: Log, neighbours: Ints, live: Bools, *, many_on: bool = False) -> tuple[Term, ...]:
    """In the order in which they act. With `many_on`, readings with many elements on are about to be added."""
    many_on = many_on or log.has_many_on or (log.planned and log.has_all_off)
    by_element = log.elements <= (MOST_ELEMENTS_ON_THEIR_OWN if many_on else _MOST_ELEMENTS_FROM_PAIRS)
    terms: list[Term] = []
    if by_element and log.planned:
        terms += [Wander(log.elements), Heating(log.elements)]
    if log.count_on.min() < log.elements:  # with all on throughout, the table is read as it is in use
        terms += [
            Droop(live, int(log.count_on.max())),
            *([Coupling(neighbours, live)] if by_element and len(neighbours) else []),
            Leakage(),
        ]
    if log.planned:
        terms += [Drift(len(log)), Steps(log.session)]
    terms += [MeterCurve(), *([Memory()] if log.planned else [])]
    return tuple(term for term in terms if term.count)
