"""What a subscriber has: a `coefficients` message read back, as in docs/reference/formula.md."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import Shell, slant_factor, thin_shell
from streamion.gnss.harmonics import Coefficients
from streamion.gnss.maps import Grid
from streamion.gnss.shells import Shells
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import SECOND_MS, WEEK_MS

DAMAGE = (ValueError, LookupError, TypeError, ArithmeticError, RecursionError)
"""What reading a damaged message may raise."""

_MAPPING_ERROR = 0.05  # of slant TEC, times the share of it that is due to the slant


@dataclass(frozen=True, slots=True)
class RegionLayer:
    """From a `regional` message: its map, what to add to the shells, and the sigma of both."""

    grid: Grid
    vtec_tecu: Floats
    correction_tecu: Floats
    sigma_tecu: Floats

    @classmethod
    def read(cls, message: dict[str, Any]) -> Self:
        grid = _grid(message["grid"])
        keys = ("vtec_tecu", "correction_tecu", "sigma_tecu")
        return cls(grid, *(_array(message, key, grid.shape) for key in keys))

    def inside(self, layer: Floats, lat_rad: Floats, lon_rad: Floats, outside: Floats | float) -> Floats:
        values = self.grid.sample(layer, lat_rad, lon_rad)
        return np.where(np.isnan(values), outside, values)


@dataclass(frozen=True, slots=True)
class PublishedModel:
    """A message without `shells` gives slant TEC from its one shell."""

    one_shell: Coefficients
    shells: Shells | None
    sigma_grid: Grid
    sigma_tecu: Floats
    local_sigma_tecu: Floats | None = None
    """Forecasts and the messages of earlier releases lack it."""
    region: RegionLayer | None = None

    @classmethod
    def read(cls, message: dict[str, Any]) -> Self:
        """From the parsed JSON. Raises one of `DAMAGE`."""
        of_week_ms = round(float(message["gps_seconds_of_week"]) * SECOND_MS)
        time_ms, mapping = int(message["gps_week"]) * WEEK_MS + of_week_ms, message["mapping"]
        sizes = (float(mapping[key]) for key in ("height_km", "zenith_scale", "radius_km"))
        one_shell = _series(message, time_ms, Shell(mapping["name"], _height_km(message), *sizes))
        one_shell = replace(one_shell, fit_rms_tecu=float(message["fit_rms_tecu"]))
        if not isinstance(listed := message.get("shells", []), list):
            raise ValueError("shells must be a list")
        layers = tuple(_series(each, time_ms, thin_shell(_height_km(each))) for each in listed)
        grid = _grid(message["sigma_grid"])
        sigma_tecu = _array(message, "sigma_tecu", grid.shape)
        local_tecu = (
            _array(message, "local_sigma_tecu", grid.shape) if "local_sigma_tecu" in message else None
        )
        return cls(one_shell, Shells(layers) if layers else None, grid, sigma_tecu, local_tecu)

    @property
    def time_ms(self) -> int:
        return self.one_shell.time_ms

    def vertical_tec(self, rays: Sightlines) -> Floats:
        """Of the one-shell map, over the rays' places."""
        lat_rad, lon_rad, region = rays.lat_rad, rays.lon_rad, self.region
        vtec_tecu = self.one_shell.vtec_at(rays.time_ms, lat_rad, lon_rad)
        return region.inside(region.vtec_tecu, lat_rad, lon_rad, vtec_tecu) if region else vtec_tecu

    def slant_tec(self, rays: Sightlines) -> Floats:
        stec_tecu = (self.shells or self.one_shell).slant_tec(rays)
        if self.region is None:
            return stec_tecu
        correction_at = partial(self.region.inside, self.region.correction_tecu, outside=0.0)
        return np.asarray(np.maximum(stec_tecu + rays.through(correction_at, self.one_shell.shell), 0))

    def slant_sigma(self, rays: Sightlines) -> Floats:
        """The map's error along the ray, and that of taking a deep ionosphere for thin shells."""
        shell = self.one_shell.shell
        slanted_tecu = self.slant_tec(rays) * (1 - 1 / slant_factor(rays.elevation_rad, shell))
        return np.hypot(rays.through(self._vertical_sigma, shell), _MAPPING_ERROR * slanted_tecu)

    def local_sigma(self, rays: Sightlines) -> Floats:
        """The part of the error that differs between a receiver's rays, which its clock cannot absorb."""
        if self.local_sigma_tecu is None:
            return self.slant_sigma(rays)
        return rays.through(partial(self.sigma_grid.sample, self.local_sigma_tecu), self.one_shell.shell)

    def _vertical_sigma(self, lat_rad: Floats, lon_rad: Floats) -> Floats:
        sigma_tecu = self.sigma_grid.sample(self.sigma_tecu, lat_rad, lon_rad)
        if self.region:
            sigma_tecu = self.region.inside(self.region.sigma_tecu, lat_rad, lon_rad, sigma_tecu)
        return np.hypot(sigma_tecu, self.one_shell.fit_rms_tecu)


def _series(part: dict[str, Any], time_ms: int, shell: Shell) -> Coefficients:
    shape = (part["degree"] + 1,) * 2
    return Coefficients(time_ms, _array(part, "c", shape), _array(part, "s", shape), shell)


def _height_km(part: dict[str, Any]) -> float:
    if not 0 < (height_km := float(part["height_km"])) < np.inf:
        raise ValueError("height_km must be above zero")
    return height_km


def _grid(part: dict[str, Any]) -> Grid:
    keys = ("north_deg", "south_deg", "lat_step_deg", "west_deg", "east_deg", "lon_step_deg")
    return Grid(*(part[key] for key in keys))


def _array(part: dict[str, Any], key: str, shape: tuple[int, ...]) -> Floats:
    values = np.array(part[key], dtype=float)
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError(f"{key} must be {shape[0]} rows of {shape[1]} numbers")
    return values
