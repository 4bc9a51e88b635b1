"""The bench file's [geometry]."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from labcal.beams.geometry import Geometry, unit_vectors
from labcal.core.errors import InputError
from labcal.core.schema import Metres, Section

__all__ = ["GeometryConfig"]

_LIGHT_M_PER_S = 299_792_458


class GeometryConfig(Section):
    spacing: Metres | None = Field(None, gt=0)
    spacing_wavelengths: float | None = Field(None, gt=0)
    columns: int | None = Field(None, ge=1)
    row_spacing: Metres | None = Field(None, gt=0)
    positions: tuple[tuple[Metres, Metres] | tuple[Metres, Metres, Metres], ...] | None = None
    cosine_power: float = Field(0, ge=0, le=100)
    probe_distance: Metres | None = Field(None, gt=0)
    probe_azimuth_deg: float = Field(0, gt=-90, lt=90)
    probe_elevation_deg: float = Field(0, gt=-90, lt=90)

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(each is not None for each in (self.spacing, self.spacing_wavelengths, self.positions)) > 1:
            raise ValueError("give only one of spacing, spacing_wavelengths and positions")
        return self

    def resolve(self, elements: int, frequency_hz: float, mapped: list[tuple[float, ...]]) -> Geometry:
        """`mapped` holds any positions that the element map gives. With nothing given, a half-wave line."""
        wavelength_m = _LIGHT_M_PER_S / frequency_hz
        gridded = self.spacing or self.spacing_wavelengths or self.columns
        if given := self.positions or (() if gridded else mapped):
            if len(given) != elements:
                raise InputError(f"geometry: {len(given)} positions for {elements} elements. Give one for each.")
            positions_m = np.array([(*each, 0)[:3] for each in given], float)
        else:
            pitch_m = self.spacing or (self.spacing_wavelengths or 0.5) * wavelength_m
            row, column = np.divmod(np.arange(elements), self.columns or elements)
            positions_m = np.column_stack([column * pitch_m, row * (self.row_spacing or pitch_m), 0 * row])
        x, y, z = unit_vectors(np.array([[self.probe_azimuth_deg, self.probe_elevation_deg]]))[0]
        distance = self.probe_distance and self.probe_distance / wavelength_m
        return Geometry(positions_m / wavelength_m, self.cosine_power, (x, y, z), distance)
