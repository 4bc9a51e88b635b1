"""A codebook: each element's codes for each beam."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from labcal.beams.figures import BeamFigures, Design
from labcal.beams.geometry import Geometry, as_directions, unit_vectors
from labcal.beams.shaping import Shaper
from labcal.beams.states import split_states
from labcal.core.arguments import is_finite, require
from labcal.core.choices import SIDELOBES_DB
from labcal.core.errors import InputError
from labcal.core.numeric import Complexes, Floats, Ints, flat_codes

__all__ = ["Codebook", "design_codebook"]


@dataclass(frozen=True, eq=False)
class Codebook:
    codes: Ints
    """Beams x elements; -1 for an element that is left off."""
    directions_deg: Floats
    """Beams x (azimuth, elevation)."""
    power: Floats
    """Of each beam in its direction, in the square of the response's unit."""
    gain_codes: Ints | None = None
    """As `codes`. None if the table has no gain codes."""
    design: Design | None = field(default=None, repr=False)
    """What `figures` are predicted from."""

    @property
    def figures(self) -> BeamFigures:
        """They take longer than plain beams do, and so are found when they are first asked for."""
        return self._figures

    @cached_property
    def _figures(self) -> BeamFigures:
        return self._design.figures(self.states, unit_vectors(self.directions_deg))

    @property
    def states(self) -> Ints:
        """Beams x elements: columns of the table, once it is reshaped to a row for each element."""
        if self.gain_codes is None:
            return self.codes
        return flat_codes(self.codes, self.gain_codes, self._design.response.shape[2])

    @property
    def _design(self) -> Design:
        if self.design is None:
            raise InputError("This codebook has no table to predict from. Make it with design_codebook().")
        return self.design

    @property
    def sidelobes_db(self) -> Floats:
        return self.figures.sidelobes_db

    @property
    def pointing_error_deg(self) -> Floats:
        return self.figures.pointing_error_deg

    @property
    def eirp_loss_db(self) -> Floats:
        return self.figures.eirp_loss_db


def design_codebook(
    response: ArrayLike,
    directions_deg: ArrayLike,
    spacing_wavelengths: float = 0.5,
    *,
    geometry: Geometry | None = None,
    live: ArrayLike | None = None,
    level: bool = False,
    sidelobes_db: float | None = None,
    sigma: ArrayLike | None = None,
) -> Codebook:
    """For a line, the field towards θ is Σ response[i, code_i] · exp(+j·2π·spacing·i·sinθ).

    `geometry` replaces the line. Elements that are false in `live` (a calibration's `.live`) are left off.

    Each beam gets the greatest power. With gain codes (`cal.response_by_gain`), `level` gives equal amplitudes instead,
    and `sidelobes_db` a taper for sidelobes that far below the peak; `book.sidelobes_db` says what was reached.
    `sigma` is each state's rms error over its magnitude. With it, those two pass over states that are badly known.
    """
    table = _as_table(response)
    require(
        is_finite(spacing_wavelengths), "design_codebook(): spacing_wavelengths", spacing_wavelengths, "a finite number"
    )
    require(
        isinstance(geometry, Geometry | None), "design_codebook(): geometry", geometry, "a labcal.Geometry, or None"
    )
    by_gain = table if table.ndim == 3 else table[:, None]
    _require_shapeable(by_gain, level, sidelobes_db)
    directions = as_directions(directions_deg)
    geometry = geometry or Geometry.line(len(table), spacing_wavelengths)
    on = np.ones(len(table), bool) if live is None else np.asarray(live, bool)
    if len(geometry.positions) != len(table) or on.shape != (len(table),) or not on.any():
        raise InputError(f"The table has {len(table)} elements. Give as many positions and flags, with one live.")
    design = Design(geometry.without_probe(by_gain), _as_sigma(sigma, table).reshape(by_gain.shape), geometry, on)
    towards = unit_vectors(directions)
    if sidelobes_db is not None:
        states = Shaper(design).tapered(towards, sidelobes_db)
    else:
        states = Shaper(design).level(towards) if level else design.strongest(towards)
    codes, gain_codes = split_states(states, table.shape[-1])
    power = np.abs((design.weights(states) * geometry.steering(towards)).sum(axis=1)) ** 2
    return Codebook(codes, directions, power, gain_codes if table.ndim == 3 else None, design)


def _as_table(response: ArrayLike) -> Complexes:
    try:
        table = np.asarray(response, complex)
    except (TypeError, ValueError):
        table = np.zeros(0, complex)
    is_table = table.ndim in (2, 3) and table.size and np.isfinite(table).all()
    wanted = "a finite table of elements x codes, as cal.response is, or cal.response_by_gain"
    require(is_table, "design_codebook(): response", response, wanted)
    return table


def _as_sigma(sigma: ArrayLike | None, table: Complexes) -> Floats:
    try:
        spread = np.broadcast_to(np.asarray(0 if sigma is None else sigma, float), table.shape)
    except (TypeError, ValueError):
        spread = np.array(np.nan)
    sound = sigma is None or (np.isfinite(spread).all() and (spread >= 0).all())
    require(sound, "design_codebook(): sigma", sigma, "finite numbers, none negative, in the shape of the response")
    return spread


def _require_shapeable(by_gain: Complexes, level: bool, sidelobes_db: float | None) -> None:
    least, most = SIDELOBES_DB
    require(isinstance(level, bool | np.bool_), "design_codebook(): level", level, "True or False")
    in_range = sidelobes_db is None or (is_finite(sidelobes_db) and least <= sidelobes_db <= most)
    require(in_range, "design_codebook(): sidelobes_db", sidelobes_db, f"{least} to {most}, in dB below the peak")
    if (level or sidelobes_db is not None) and by_gain.shape[1] == 1:
        raise InputError(
            "design_codebook(): level and sidelobes_db need gain codes. "
            "Calibrate with gains=True, and give cal.response_by_gain."
        )
