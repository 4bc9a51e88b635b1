"""The bench file's [geometry]."""

from typing import Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from labcal.beams.geometry import Geometry, unit_vectors
from labcal.core.errors import InputError
from labcal.files.element_map import as_positions
from labcal.files.plausible import require_pitch, require_wavelengths
from labcal.files.schema import Metres, Section, folder_of

__all__ = ["LIGHT_M_PER_S", "GeometryConfig"]

LIGHT_M_PER_S = 299_792_458
_WIDEST_GAP = 200
"""In wavelengths. Boards may lie far apart, but half a wavelength in mm that is read as metres gives 500."""
_FARTHEST_PROBE_M = 100
_SAMPLE = 64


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

    @field_validator("positions", mode="before")
    @classmethod
    def _from_a_file(cls, given: object, info: ValidationInfo) -> object:
        return as_positions(given, folder_of(info))

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(each is not None for each in (self.spacing, self.spacing_wavelengths, self.positions)) > 1:
            raise ValueError("give only one of spacing, spacing_wavelengths and positions")
        return self

    def resolve(self, elements: int, frequency_hz: float, mapped: list[tuple[float, ...]]) -> Geometry:
        """`mapped` holds any positions that the element map gives. With nothing given, a half-wave line."""
        wavelength_m = LIGHT_M_PER_S / frequency_hz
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

    def require_plausible(self, geometry: Geometry, frequency_hz: float) -> None:
        """The pitch is the usual distance from an element to the nearest other place."""
        wavelength_m, places = LIGHT_M_PER_S / frequency_hz, np.unique(geometry.positions, axis=0)
        if self.spacing_wavelengths:
            require_wavelengths("geometry.spacing_wavelengths", self.spacing_wavelengths)
        if len(places) > 1:
            sample = places[:: max(1, len(places) // _SAMPLE)]
            nearest = np.partition(np.linalg.norm(sample[:, None] - places, axis=2), 1, axis=1)[:, 1]
            require_pitch("geometry", float(np.median(nearest)) * wavelength_m, wavelength_m)
        widest_gap = float(np.diff(np.sort(places, axis=0), axis=0).max(initial=0))
        if widest_gap > _WIDEST_GAP:  # one position or one axis without its unit
            require_pitch("geometry", widest_gap * wavelength_m, wavelength_m)
        if self.row_spacing:
            require_pitch("geometry.row_spacing", self.row_spacing, wavelength_m)
        if self.probe_distance and self.probe_distance > _FARTHEST_PROBE_M:
            raise InputError(
                f"geometry.probe_distance is {self.probe_distance:g} m, since a bare number is in metres. "
                f'Did you mean "{self.probe_distance:g} mm"? For a probe in the far field, remove the key.'
            )
