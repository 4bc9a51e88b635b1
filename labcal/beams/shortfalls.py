"""Where a codebook falls short of what was asked, and why, in words."""

import numpy as np

from labcal.beams.codebook import Codebook
from labcal.beams.figures import Design
from labcal.beams.geometry import unit_vectors
from labcal.beams.states import Reach, weak_in_words
from labcal.beams.taper import grating_lobes, tapers
from labcal.core.numeric import Floats

__all__ = ["shortfalls"]

_MISSED_DB = 1.0
"""A smaller miss is less than the table's own errors move the sidelobes by."""
_AMPLE_RANGE_DB = 60.0
"""Of gain. With it, only the elements' places can stand in the way of a taper."""


def shortfalls(book: Codebook, *, level: bool, sidelobes_db: float | None) -> list[str]:
    """No sentences if all is as it was asked."""
    if (design := book.design) is None or not (level or sidelobes_db):
        return []
    reach = Reach.of(design.response, design.sigma, design.live)
    if sidelobes_db is None:
        return weak_in_words(np.flatnonzero(reach.weak).tolist())
    if not (missed := book.sidelobes_db > _MISSED_DB - sidelobes_db).any():
        return []
    worst = int(book.sidelobes_db.argmax())
    (azimuth, elevation), worst_db = book.directions_deg[worst], book.sidelobes_db[worst]
    return [
        f"Sidelobes of -{sidelobes_db:g} dB are NOT MET in {missed.sum()} of {len(missed)} beams. The worst has "
        f"{worst_db:z.1f} dB, at azimuth {azimuth:.1f}, elevation {elevation:.1f}.",
        _cause(design, reach, unit_vectors(book.directions_deg)[worst], sidelobes_db),
    ]


def _cause(design: Design, reach: Reach, towards: Floats, sidelobes_db: float) -> str:
    """Found by designing for exact amplitudes: first within the chip's range of gain, and then beyond it."""

    def is_possible(range_db: float) -> bool:
        designs = tapers(sky, sky.seen_as(towards), sidelobes_db, 10 ** (-range_db / 20))
        return any(taper.sidelobes_db <= _MISSED_DB - sidelobes_db for taper in designs)

    sky = design.sky()
    if len(grating_lobes(sky, sky.seen_as(towards))):
        return "It has a grating lobe, which no taper lowers. Steer less far, or space the elements closer."
    if is_possible(reach.common_range_db):
        return (
            "The steps of phase and gain are too coarse, or an element cannot follow. Use more bits, or ask for less."
        )
    if is_possible(_AMPLE_RANGE_DB):
        return f"The gain reaches down only {reach.common_range_db:.0f} dB, which is too little for this. Ask for less."
    return (
        f"No taper was found that does it with {design.live.sum()} live elements in these places. "
        "Steer less far, or ask for less."
    )
