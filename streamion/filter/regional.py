"""A region's layer: the local detail that is too fine for the published shells, on a finer grid."""

import math
from functools import lru_cache

import numpy as np

from streamion.base.arrays import Floats
from streamion.filter.constants import CONSTANTS
from streamion.filter.estimate import Estimate
from streamion.filter.paths import MIDDLE
from streamion.gnss.geodesy import unit_vector
from streamion.gnss.harmonics import fit_coefficients
from streamion.gnss.maps import IONEX_GRID, Grid, RegionalMap
from streamion.gnss.regions import MAX_REGIONS, Region

_MARGIN_DEG = 10.0  # how far from a station its rays pierce the shell at 15 degrees of elevation
_FADE_DEG = 2.5
_MAX_FINE_NODES = 8000


def regional_map(region: Region, estimate: Estimate) -> RegionalMap:
    """The global map on the region's grid, with the detail that it lacks."""
    world, grid = estimate.map, region_grid(region)
    layers = np.array([world.vtec_tecu, world.sigma_tecu, world.background_tecu, world.iri_share])
    vtec_tecu, *others = world.grid.sample(layers, *grid.nodes_rad)
    correction_tecu = np.zeros(grid.shape)
    if estimate.sky and len((detail := estimate.sky.detail).bumps):
        nodes, fade = _nodes_and_fade(grid)
        degree = CONSTANTS.published_degrees[MIDDLE]
        published_tecu = fit_coefficients(IONEX_GRID, detail.on_grid(), world.time_ms, degree).on_grid(grid)
        correction_tecu = fade * (detail.at(nodes).reshape(grid.shape) - published_tecu)
    sigma_tecu, background_tecu, iri_share = others
    vtec_tecu = np.maximum(vtec_tecu + correction_tecu, 0)
    return RegionalMap(
        world.time_ms, grid, vtec_tecu, sigma_tecu, background_tecu, iri_share, correction_tecu
    )


@lru_cache(maxsize=MAX_REGIONS)
def region_grid(region: Region) -> Grid:
    """The region and the sky that its stations see, in steps of half a degree, or of one if it is large."""
    nearest_pole_deg = min(max(abs(region.south_deg), abs(region.north_deg)), 70)
    margin_deg = _MARGIN_DEG / math.cos(math.radians(nearest_pole_deg))
    south = max(math.floor(region.south_deg - _MARGIN_DEG), -90)
    north = min(math.ceil(region.north_deg + _MARGIN_DEG), 90)
    west = math.floor(region.west_deg - margin_deg)
    width = math.ceil(region.west_deg + region.width_deg + margin_deg) - west
    west, width = ((west + 180) % 360 - 180, width) if width < 360 else (-180, 360)
    step = 0.5 if 4 * width * (north - south) <= _MAX_FINE_NODES else 1.0
    return Grid(float(north), float(south), step, float(west), float(west + width), step)


@lru_cache(maxsize=MAX_REGIONS)
def _nodes_and_fade(grid: Grid) -> tuple[Floats, Floats]:
    """The nodes as unit vectors, and a factor that falls to 0 at each edge but a pole or the date line."""
    lat_deg, lon_deg = grid.lat_deg[:, None], grid.lon_deg
    inside_deg = np.full(grid.shape, np.inf)
    if grid.south_deg > -90:
        inside_deg = np.minimum(inside_deg, lat_deg - grid.south_deg)
    if grid.north_deg < 90:
        inside_deg = np.minimum(inside_deg, grid.north_deg - lat_deg)
    if not grid.is_global:
        along_deg = np.minimum(lon_deg - grid.west_deg, grid.east_deg - lon_deg)
        inside_deg = np.minimum(inside_deg, along_deg * np.cos(np.radians(lat_deg)))
    fade = np.sin(np.pi / 2 * np.minimum(inside_deg / _FADE_DEG, 1)) ** 2
    return unit_vector(*grid.nodes_rad).reshape(-1, 3), fade
