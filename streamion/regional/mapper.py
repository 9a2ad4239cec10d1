"""A finer map for each configured region: the global map plus its recent residuals, kriged.

The residuals against the shells are kriged beside them, as a correction for subscribers' slant TEC.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.spatial import KDTree

from streamion.base.arrays import Bools, Floats, Ints, State, Table
from streamion.base.stored import Stored
from streamion.filter.estimate import Estimate
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import chord, unit_vector
from streamion.gnss.keys import station_keys
from streamion.gnss.maps import Grid, IonosphereMap, RegionalMap
from streamion.gnss.regions import Region, check_regions
from streamion.gnss.slant import Sightlines, obliquity
from streamion.gnss.time import MINUTE_MS, SECOND_MS
from streamion.regional.kriging import Kriging, Scatter, means

_STEP_MS = 30 * SECOND_MS
_RECENT_MS = 3 * MINUTE_MS  # a station that misses an epoch leaves no hole
_MIN_ELEVATION_RAD = np.radians(12)
_MARGIN_DEG = 10.0  # how far from a station its rays pierce the shell at 15 degrees of elevation
_FADE_DEG = 2.5
_MAX_FINE_NODES = 8000
_LEAST_NOISE_TECU = 0.3
_SHELL_ERROR = 0.03  # of VTEC, for each unit by which the slant factor exceeds one
_MAX_SIGMAS = 6.0
_LEARNING_MS = 20 * MINUTE_MS
_CLOSE_KM = 100.0  # pairs farther apart may lie on a wave's crest and trough
_MAX_COMPARED = 2000
_MIN_PAIRS = 10.0  # with fewer close pairs at a time, the variance is taken as zero


@dataclass(frozen=True, slots=True, eq=False)
class _Residuals(Table):
    """Vertical: each ray's slant TEC over its slant factor, less the global map's or the shells'."""

    time_ms: Ints
    station: Ints
    lat_rad: Floats
    lon_rad: Floats
    value_tecu: Floats
    of_shells_tecu: Floats
    variance_tecu2: Floats
    bias_sigma_tecu: Floats

    DTYPES: ClassVar[dict[str, str]] = {
        "time_ms": "<i8",
        "station": "<u8",
        "lat_rad": "<f8",
        "lon_rad": "<f8",
        "value_tecu": "<f8",
        "of_shells_tecu": "<f8",
        "variance_tecu2": "<f8",
        "bias_sigma_tecu": "<f8",
    }


_RESIDUALS = Stored(
    _Residuals, "time_ms station lat_rad lon_rad value_tecu of_shells_tecu variance_tecu2 bias_sigma_tecu"
)
_GRID = Stored(Grid, "north_deg south_deg lat_step_deg west_deg east_deg lon_step_deg")


class RegionalMapper:
    def __init__(self, regions: Sequence[Region]) -> None:
        self._layers: dict[str, _Layer] = {}
        self._saved: State = {}
        self._recent = _Residuals.empty()
        self._time_ms = -_STEP_MS
        self.set_regions(regions)

    def set_regions(self, regions: Sequence[Region]) -> None:
        """Between epochs, as often as you like. A region that is new, or has other bounds, starts afresh."""
        kept = {layer.region: layer for layer in self._layers.values()}
        self._layers = {region.name: kept.get(region) or _Layer(region) for region in check_regions(regions)}
        for name in self._layers.keys() & self._saved.keys():
            self._layers[name].restore(self._saved.pop(name))

    def update(self, epoch: NetworkEpoch, estimate: Estimate, assimilate: Bools) -> dict[str, RegionalMap]:
        """Residuals are kriged anew every 30 s of the data's time; the global map is always the newest."""
        if self._layers and epoch.time_ms // _STEP_MS != self._time_ms // _STEP_MS:
            age_ms = epoch.time_ms - self._recent.time_ms
            absent = ~np.isin(self._recent.station, station_keys(epoch))
            kept = self._recent.take(absent & (age_ms > 0) & (age_ms <= _RECENT_MS))
            pierce_rad = epoch.rays.pierce_lat_rad, epoch.rays.pierce_lon_rad
            covered = np.any([layer.covers(*pierce_rad) for layer in self._layers.values()], axis=0)
            self._recent = _Residuals.concat([_residuals(epoch, estimate, assimilate, covered), kept])
            for layer in self._layers.values():
                layer.krige(self._recent, abs(epoch.time_ms - self._time_ms))
            self._time_ms = epoch.time_ms
        return {name: layer.onto(estimate.map) for name, layer in self._layers.items()}

    def snapshot(self) -> State:
        layers = {name: layer.snapshot() for name, layer in self._layers.items()}
        return {"time_ms": self._time_ms, "recent": _RESIDUALS.pack(self._recent), "layers": layers}

    def restore(self, state: State) -> None:
        """A checkpoint of format 1 has nothing of the shells: the one shell's values stand in."""
        recent = {"of_shells_tecu": state["recent"]["value_tecu"]} | state["recent"]
        self._time_ms, self._recent = state["time_ms"], _RESIDUALS.unpack(recent)
        self._saved = dict(state["layers"])
        self.set_regions([layer.region for layer in self._layers.values()])


def _residuals(epoch: NetworkEpoch, estimate: Estimate, assimilate: Bools, covered: Bools) -> _Residuals:
    """Rays that the filter refused count too: a trough is an outlier to a smooth map."""
    trusted = assimilate & np.array(
        [s.station not in estimate.station_problems for s in epoch.stations], bool
    )
    rows = np.flatnonzero(
        covered
        & trusted[epoch.ray_station]
        & ~epoch.rays.young
        & (epoch.rays.elevation_rad >= _MIN_ELEVATION_RAD)
        & np.isfinite(epoch.rays.levelled_tecu + estimate.bias_tecu + estimate.bias_sigma_tecu)
    )
    rays = epoch.rays.take(rows)
    lat_rad, lon_rad = rays.pierce_lat_rad.astype(float), rays.pierce_lon_rad.astype(float)
    slant, stec_tecu = obliquity(rays), rays.levelled_tecu - estimate.bias_tecu[rows]
    one_shell_stec_tecu = rays.levelled_tecu - estimate.one_shell_bias_tecu[rows]
    map_tecu = estimate.map.vtec_at(epoch.time_ms, lat_rad, lon_rad)
    variance_tecu2 = (rays.offset_variance_tecu2 + estimate.formal_bias_sigma_tecu[rows] ** 2) / slant**2
    return _Residuals(
        np.full(len(rows), epoch.time_ms),
        station_keys(epoch)[epoch.ray_station[rows]],
        lat_rad,
        lon_rad,
        one_shell_stec_tecu / slant - map_tecu,
        (stec_tecu - (estimate.shells or estimate.map).slant_tec(Sightlines.of_epoch(epoch, rows))) / slant,
        variance_tecu2 + _LEAST_NOISE_TECU**2 + (_SHELL_ERROR * map_tecu * (slant - 1)) ** 2,
        estimate.bias_sigma_tecu[rows] / slant,
    )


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


class _Layer:
    """One region's two corrections, of the map and of the shells: arrays hold them in that order.

    The variance of each is estimated from the covariance of neighbouring residuals.
    """

    def __init__(self, region: Region) -> None:
        self.region = region
        self._grid = grid = region_grid(region)
        self._coarse = _coarser(grid)
        self._nodes, self._coarse_nodes = (
            unit_vector(*g.nodes_rad).reshape(-1, 3) for g in (grid, self._coarse)
        )
        self._fade = _fade(grid)
        self._products: Floats = np.zeros((2, 2))
        self._correction_tecu: Floats = np.zeros((2, *grid.shape))
        self._explained: Floats = np.zeros(grid.shape)
        self._level_sigma_tecu = 0.0

    @property
    def _variances_tecu2(self) -> list[float]:
        """Zero with too few close pairs: kriging a sparse network only spreads each station's own errors."""
        return [
            max(products, 0) * (pairs - _MIN_PAIRS) / pairs**2 if pairs > _MIN_PAIRS else 0.0
            for products, pairs in self._products.tolist()
        ]

    def covers(self, lat_rad: Floats, lon_rad: Floats) -> Bools:
        return np.isfinite(self._grid.sample(self._fade, lat_rad, lon_rad))

    def krige(self, residuals: _Residuals, elapsed_ms: int) -> None:
        grid = self._grid
        mine = residuals.take(self.covers(residuals.lat_rad, residuals.lon_rad))
        gain = -math.expm1(-elapsed_ms / _LEARNING_MS)
        self._products = (1 - gain) * self._products
        self._correction_tecu, self._explained = np.zeros((2, *grid.shape)), np.zeros(grid.shape)
        if not len(mine):
            return
        # What all rays share against the shells is an error of the biases, not of the region.
        level_tecu = np.average(mine.of_shells_tecu, weights=1 / mine.variance_tecu2)
        scatters = [_scatter(mine, mine.value_tecu), _scatter(mine, mine.of_shells_tecu - level_tecu)]
        self._products += gain * np.array([_neighbour_products(each, mine.station) for each in scatters])
        if not any(self._variances_tecu2):
            return
        fields = list(map(Kriging, (each.binned() for each in scatters), self._variances_tecu2))
        self._correction_tecu = self._fade * means(fields, self._nodes).reshape(2, *grid.shape)
        explained = fields[0].explained(self._coarse_nodes).reshape(self._coarse.shape)
        self._explained = self._fade * self._coarse.sample(explained, *grid.nodes_rad)
        self._level_sigma_tecu = float(np.median(mine.bias_sigma_tecu))

    def onto(self, world: IonosphereMap) -> RegionalMap:
        """Where rays explain the field, what is left is the error of the level, which the biases set."""
        layers = np.array([world.vtec_tecu, world.sigma_tecu, world.background_tecu, world.iri_share])
        vtec_tecu, sigma_tecu, background_tecu, iri_share = world.grid.sample(layers, *self._grid.nodes_rad)
        unexplained = 1 - self._explained
        prior_tecu2 = np.maximum(sigma_tecu**2, self._fade * self._variances_tecu2[0])
        return RegionalMap(
            world.time_ms,
            self._grid,
            np.maximum(vtec_tecu + self._correction_tecu[0], 0),
            np.sqrt(unexplained * prior_tecu2 + self._explained * self._level_sigma_tecu**2),
            background_tecu,
            unexplained * iri_share,
            self._correction_tecu[1],
        )

    def snapshot(self) -> State:
        return {
            "grid": _GRID.pack(self._grid),
            "agreement": self._products.copy(),
            "correction_tecu": self._correction_tecu,
            "explained": self._explained,
            "level_sigma_tecu": self._level_sigma_tecu,
        }

    def restore(self, state: State) -> None:
        if _GRID.unpack(state["grid"]) == self._grid:
            self._products = np.broadcast_to(state["agreement"], self._products.shape)
            self._correction_tecu = np.broadcast_to(state["correction_tecu"], self._correction_tecu.shape)
            self._explained, self._level_sigma_tecu = state["explained"], state["level_sigma_tecu"]


def _coarser(grid: Grid) -> Grid:
    """A ninth of the nodes: sigma is smooth, and costs far more than the value."""
    rows, columns = (math.ceil((nodes - 1) / 3) for nodes in grid.shape)
    lat_step_deg, lon_step_deg = (
        (grid.north_deg - grid.south_deg) / rows,
        (grid.east_deg - grid.west_deg) / columns,
    )
    return replace(grid, lat_step_deg=lat_step_deg, lon_step_deg=lon_step_deg)


def _fade(grid: Grid) -> Floats:
    """1 inside, falling smoothly to 0 at each edge. A pole is no edge, nor is the date line."""
    lat_deg, lon_deg = grid.lat_deg[:, None], grid.lon_deg
    inside_deg = np.full(grid.shape, np.inf)
    if grid.south_deg > -90:
        inside_deg = np.minimum(inside_deg, lat_deg - grid.south_deg)
    if grid.north_deg < 90:
        inside_deg = np.minimum(inside_deg, grid.north_deg - lat_deg)
    if not grid.is_global:
        along_deg = np.minimum(lon_deg - grid.west_deg, grid.east_deg - lon_deg)
        inside_deg = np.minimum(inside_deg, along_deg * np.cos(np.radians(lat_deg)))
    return np.asarray(np.sin(np.pi / 2 * np.minimum(inside_deg / _FADE_DEG, 1)) ** 2)


def _scatter(residuals: _Residuals, value_tecu: Floats) -> Scatter:
    """With outliers clipped at six sigmas of the region's residuals."""
    variance_tecu2 = residuals.variance_tecu2
    limit_tecu = _MAX_SIGMAS * np.sqrt(np.quantile(value_tecu**2, 0.8) + variance_tecu2)
    points = unit_vector(residuals.lat_rad, residuals.lon_rad)
    return Scatter(points, np.clip(value_tecu, -limit_tecu, limit_tecu), variance_tecu2)


def _neighbour_products(scatter: Scatter, station: Ints) -> Floats:
    """The sum of the products of close residuals, and their number: together, the field's variance.

    They must be two stations', since one station's share its bias and the errors of the shell.
    """
    rows = np.arange(0, len(station), 1 + len(station) // _MAX_COMPARED)
    one, other = rows[KDTree(scatter.points[rows]).query_pairs(chord(_CLOSE_KM), output_type="ndarray")].T
    products = (scatter.value[one] * scatter.value[other])[station[one] != station[other]]
    return np.array([products.sum(), len(products)])
