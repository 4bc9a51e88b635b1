"""Coverage: the best beam's power in each direction of the sphere, and beams chosen to raise it."""

from dataclasses import replace

import numpy as np

from labcal.beams.codebook import Codebook, design_codebook
from labcal.beams.geometry import Geometry
from labcal.core.errors import InputError
from labcal.core.numeric import Bools, Complexes, Floats, Ints, decibels, ideal_ramp, weights

__all__ = [
    "PAPER_DIRECTIONS_DEG",
    "choose_beams",
    "coverage_db",
    "patterns",
    "require_radiating",
    "sphere",
    "uncalibrated",
]

PAPER_DIRECTIONS_DEG = (90, 19, 40, -19, -40, 0)


def sphere(geometry: Geometry, points: int = 4000) -> Floats:
    """Unit vectors that stand for equal areas. Around a line of plain elements only sinθ matters, and it is uniform."""
    if geometry.is_line and not geometry.cosine_power:
        points = max(400, min(points, 16 * len(geometry.positions)))
    along = (2 * np.arange(points) + 1) / points - 1
    around = np.arange(points) * np.pi * (3 - 5**0.5)
    return np.column_stack([along, np.sqrt(1 - along**2) * np.sin(around), np.sqrt(1 - along**2) * np.cos(around)])


def patterns(response: Complexes, codes: Ints, geometry: Geometry, towards: Floats) -> Floats:
    """Beams x directions, in dB against the square of the response's unit. With gain codes, give a book's `states`."""
    return decibels(
        weights(geometry.without_probe(response).reshape(len(response), -1), codes) @ geometry.steering(towards).T
    )


def coverage_db(response: Complexes, codes: Ints, geometry: Geometry) -> Floats:
    """Samples of the CDF: the best beam in each direction."""
    return np.asarray(patterns(response, codes, geometry, sphere(geometry)).max(axis=0))


def uncalibrated(
    codes: int, phase_sense: int, directions_deg: Floats, geometry: Geometry, span_deg: float = 360
) -> Ints:
    """The codewords that one would use for a perfect array."""
    ideal = np.tile(ideal_ramp(codes, phase_sense, span_deg), (len(geometry.positions), 1))
    return design_codebook(
        ideal, directions_deg, geometry=replace(geometry, probe=(0, 0, 1), probe_distance=None)
    ).codes


def require_radiating(geometry: Geometry, percentile: float) -> None:
    if geometry.cosine_power and percentile <= 50:
        raise InputError(
            f"With geometry.cosine_power the back half of the sphere gets nothing, so percentile {percentile:g} is "
            "zero for any beams. Ask for one above 50: 75 is the median of the front half."
        )


def choose_beams(response: Complexes, beams: int, geometry: Geometry, live: Bools, percentile: float = 50) -> Codebook:
    """Swap one beam at a time for the candidate that most raises the percentile: a local search, from a few starts."""
    require_radiating(geometry, percentile)
    if geometry.is_line:
        sines = np.linspace(-1, 1, int(np.clip(8 * len(response), max(121, 2 * beams), 513)))
        candidates = np.append(PAPER_DIRECTIONS_DEG, np.degrees(np.arcsin(sines)))
    else:
        x, y, z = sphere(geometry, 800).T
        candidates = np.degrees(np.column_stack([np.arctan2(x, z), np.arcsin(y)])[z > 0])
    pool = design_codebook(response, candidates, geometry=geometry, live=live)
    gain_db = patterns(response, pool.codes, geometry, sphere(geometry)).astype(np.float32)
    spread = np.linspace(0, len(gain_db), beams, endpoint=False)
    starts = [
        (spread + shift * len(gain_db) / beams).astype(int) for shift in ((0.1, 0.5, 0.9) if beams <= 16 else (0.5,))
    ]
    if geometry.is_line and beams == len(PAPER_DIRECTIONS_DEG):
        starts.append(np.arange(beams))
    chosen = max((_climb(gain_db, start, percentile) for start in starts), key=lambda found: found[0])[1]
    chosen = chosen[np.argsort(pool.directions_deg[chosen, 0], kind="stable")]
    return replace(pool, codes=pool.codes[chosen], directions_deg=pool.directions_deg[chosen], power=pool.power[chosen])


def _climb(gain_db: np.ndarray, chosen: np.ndarray, percentile: float) -> tuple[float, Ints]:
    def score(best_db: np.ndarray) -> np.ndarray:
        """The mean breaks the ties of a percentile that no single beam can move."""
        return np.asarray(np.percentile(best_db, percentile, axis=-1) + 1e-4 * best_db.mean(axis=-1))

    for _ in range(6 if len(chosen) <= 16 else 2):
        before = chosen.copy()
        for slot in range(len(chosen)):
            others_db = gain_db[np.delete(chosen, slot)].max(axis=0, initial=-600)
            chosen[slot] = score(np.maximum(gain_db, others_db)).argmax()
        if (chosen == before).all():
            break
    return float(score(gain_db[chosen].max(axis=0))), chosen
