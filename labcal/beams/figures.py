"""What a table predicts for each beam: its sidelobes, its pointing error and its loss of EIRP."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labcal.beams.geometry import Geometry
from labcal.beams.hulls import Hulls
from labcal.beams.sky import Sky
from labcal.core.numeric import TINY, Bools, Complexes, Floats, Ints, decibels, weights

__all__ = ["BeamFigures", "Design"]

_WORTH_SHOWING_DB = 0.5
_PEAK_OVER_RMS = 1.0
"""How much of the error field's rms adds to the highest sidelobe. In simulation the true one is mostly lower."""


class BeamFigures(NamedTuple):
    """One value for each beam."""

    sidelobes_db: Floats
    """The highest level outside the main lobe, against its peak; -inf if there is none. Grating lobes count."""
    expected_sidelobes_db: Floats
    """The same, raised by the field that the table's own errors scatter."""
    pointing_error_deg: Floats
    """From the wanted direction to the peak. For a line, it is the angle between their cones."""
    eirp_loss_db: Floats
    """In the wanted direction, against the codeword of greatest power."""

    def in_words(self) -> list[str]:
        """For each beam. The sidelobes to expect are added where they differ enough to show."""
        words = []
        for sidelobes_db, expected_db, error_deg, loss_db in zip(*self, strict=True):
            lobes = f"sidelobes {sidelobes_db:z.1f} dB" if np.isfinite(sidelobes_db) else "no sidelobes"
            if expected_db > sidelobes_db + _WORTH_SHOWING_DB:
                lobes += f" (expect {expected_db:z.1f})"
            words.append(f"{lobes}, pointing error {error_deg:.2f} deg, EIRP loss {loss_db:.1f} dB")
        return words


@dataclass(frozen=True, eq=False)
class Design:
    """What beams are designed from. Its tables are elements x gain codes x codes, with the probe taken out."""

    response: Complexes
    sigma: Floats
    """Each state's rms error over its magnitude."""
    geometry: Geometry
    live: Bools

    def sky(self) -> Sky:
        return Sky(Geometry(self.geometry.positions[self.live], self.geometry.cosine_power))

    def weights(self, states: Ints) -> Complexes:
        return weights(self.response.reshape(len(self.live), -1), states)

    def phases(self, towards: Floats) -> Complexes:
        """Directions x elements: the steering without the element's own pattern, which no choice of codes changes."""
        return np.asarray(np.exp(2j * np.pi * towards @ self.geometry.positions.T))

    def strongest(self, towards: Floats) -> Ints:
        hulls = Hulls(self.response, self.live)
        return np.array([hulls.best(each) for each in self.phases(towards)])

    def figures(self, states: Ints, towards: Floats) -> BeamFigures:
        """Errors that are independent scatter a field of rms √(Σ |w_n|²·σ_n²) in every direction."""
        sky, parts, phases = self.sky(), self.weights(states), self.phases(towards)
        peak, sidelobe, error_deg = np.array(
            [_lobes(sky, row[self.live], sky.seen_as(aim)) for row, aim in zip(parts, towards, strict=True)]
        ).T
        scattered = np.linalg.norm(parts * weights(self.sigma.reshape(len(self.live), -1), states), axis=1)
        sidelobes_db, expected_db = (
            np.where(sidelobe > 0, decibels(each) - decibels(peak), -np.inf)
            for each in (sidelobe, sidelobe + _PEAK_OVER_RMS * scattered)
        )
        best_db, own_db = (
            decibels((each * phases).sum(axis=1)) for each in (self.weights(self.strongest(towards)), parts)
        )
        return BeamFigures(sidelobes_db, expected_db, error_deg, np.maximum(best_db - own_db, 0))


def _lobes(sky: Sky, parts: Complexes, aim: Floats) -> tuple[float, float, float]:
    """The amplitudes of the peak and of the highest sidelobe, and the pointing error in degrees."""
    if len(parts) == 1:
        return max(abs(parts[0]), TINY), 0, 0
    factor = sky.factor(parts)
    main, level = sky.main_lobe(factor, aim), factor * sky.element
    towards, peak = sky.summit(parts, int(np.where(main, level, -1).argmax()))
    outside = np.where(main, 0, level)
    sidelobe = sky.summit(parts, int(outside.argmax()))[1] if outside.any() else 0
    return peak, sidelobe, float(np.degrees(2 * np.arcsin(np.linalg.norm(towards - aim) / 2)))
