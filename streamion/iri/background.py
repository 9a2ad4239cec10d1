"""The climatological map that fills the gaps between stations."""

import threading
from collections.abc import Callable
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.gnss.maps import IONEX_GRID, Grid
from streamion.gnss.time import HOUR_MS, gps_calendar
from streamion.iri import iri2016
from streamion.iri import pyiri as iri
from streamion.iri.cache import GridCache

BACKGROUNDS = ("pyiri", "iri2016", "none")
LOW_SFU, HIGH_SFU = 70.0, 180.0
"""The two solar levels that are computed. VTEC is close to linear in F10.7."""

_HOURS_IN_MEMORY = 32
_PYIRI_GRID = Grid(87.5, -87.5, 2.5, -180.0, 180.0, 10.0)
_IRI2016_GRID = Grid(87.5, -87.5, 5.0, -180.0, 180.0, 15.0)
_CACHE_VERSION = 1  # raise it whenever the grids would come out otherwise


class Background:
    """The background named "none", zero everywhere, and the interface of the others."""

    name = "none"

    def __init__(self, cache: GridCache) -> None:
        self._cache = cache

    def prepare(self, time_ms: int) -> None:
        """Compute what `time_ms` will need. Any thread may call it, ahead of need."""

    def levels_tecu(self, time_ms: int) -> Floats:
        """VTEC on `IONEX_GRID` at `LOW_SFU` and at `HIGH_SFU`."""
        return np.zeros((2, *IONEX_GRID.shape))

    def vtec_tecu(self, time_ms: int, f107_sfu: float) -> Floats:
        """VTEC on `IONEX_GRID`."""
        low, high = self.levels_tecu(time_ms)
        return np.asarray(np.maximum(low + (high - low) * (f107_sfu - LOW_SFU) / (HIGH_SFU - LOW_SFU), 0))

    def inclination_rad(self, year: int) -> Floats:
        """The magnetic dip on `IONEX_GRID`."""
        lat_deg, lon_deg = (np.degrees(angle).ravel() for angle in IONEX_GRID.nodes_rad)
        return self._cache.get(
            f"dip-{_CACHE_VERSION}-{year}",
            IONEX_GRID.shape,
            lambda: iri.inclination_rad(year, lat_deg, lon_deg),
        )


class HourlyBackground(Background):
    """A model computed on each whole hour, and between hours interpolated turning with the Sun."""

    def __init__(self, name: str, key: str, compute: Callable[[datetime], Floats], cache: GridCache) -> None:
        super().__init__(cache)
        self.name = name
        self._key = key
        self._compute = compute
        self._hours: dict[int, Floats] = {}
        self._computing = threading.Lock()

    def prepare(self, time_ms: int) -> None:
        self.levels_tecu(time_ms)

    def levels_tecu(self, time_ms: int) -> Floats:
        hour, past_ms = divmod(time_ms, HOUR_MS)
        if not past_ms:
            return self._hour(hour).copy()
        before = IONEX_GRID.turned(self._hour(hour), past_ms)
        after = IONEX_GRID.turned(self._hour(hour + 1), past_ms - HOUR_MS)
        return before + (after - before) * (past_ms / HOUR_MS)

    def _hour(self, hour: int) -> Floats:
        if (levels := self._hours.get(hour)) is not None:
            return levels
        with self._computing:
            if hour not in self._hours:
                moment = gps_calendar(hour * HOUR_MS)
                key, shape = f"{self._key}-{moment:%Y%m%d%H}", (2, *IONEX_GRID.shape)
                self._hours[hour] = self._cache.get(key, shape, lambda: self._compute(moment))
                if len(self._hours) > _HOURS_IN_MEMORY:
                    del self._hours[next(iter(self._hours))]
            return self._hours[hour]


def open_background(name: str, cache: Path | None = None, *, topside: bool = False) -> Background:
    """`cache` is a folder; by default STREAMION_CACHE, or `streamion` under the user's cache folder.

    `topside` continues IRI above 2000 km, as the published batch method does.
    """
    grids, name = GridCache(cache), name.lower()
    if name == "none":
        return Background(grids)
    if name == "pyiri":
        compute = partial(_levels, iri.density_m3, iri.HEIGHTS_KM, _PYIRI_GRID, topside)
    elif name == "iri2016":
        compute = partial(_levels, iri2016.Iri2016().density_m3, iri2016.HEIGHTS_KM, _IRI2016_GRID, topside)
    else:
        raise InputError(f"there is no background {name!r}: choose from {', '.join(BACKGROUNDS)}")
    return HourlyBackground(name, f"{name}{'-topside' * topside}-{_CACHE_VERSION}", compute, grids)


def _levels(
    density_m3: Callable[[datetime, Floats, Floats, float], Floats],
    heights_km: Floats,
    grid: Grid,
    topside: bool,
    moment: datetime,
) -> Floats:
    lat_deg, lon_deg = (np.degrees(angle[:, :-1]).ravel() for angle in grid.nodes_rad)
    profiles = (density_m3(moment, lat_deg, lon_deg, f107_sfu) for f107_sfu in (LOW_SFU, HIGH_SFU))
    levels = [iri.vtec_tecu(heights_km, profile, topside) for profile in profiles]
    return _refined(grid, np.reshape(levels, (2, grid.shape[0], -1)))


def _refined(grid: Grid, levels: Floats) -> Floats:
    """From a coarser grid that lacks its last column to `IONEX_GRID`, by splines of the logarithm."""
    closed = np.log(np.concatenate([levels, levels[..., :1]], axis=-1))
    columns = CubicSpline(grid.lon_deg, closed, axis=-1, bc_type="periodic")(IONEX_GRID.lon_deg)
    return np.asarray(np.exp(CubicSpline(-grid.lat_deg, columns, axis=-2)(-IONEX_GRID.lat_deg)))
