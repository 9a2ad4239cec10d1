"""The levels at which alerts start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, get_args

import numpy as np

from streamion.alerts.extent import CELL_KM2, EARTH_KM2, wide_enough
from streamion.alerts.results import AlertKind
from streamion.base.arrays import Bools, Floats, Ints
from streamion.base.errors import InputError, naming
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.regions import AUTOMATIC_REGION, WORLD_BANDS, Region

ALERT_KINDS: tuple[AlertKind, ...] = get_args(AlertKind)


@dataclass(frozen=True)
class AlertSettings:
    """The config's `[alerts]`. `kinds` limits the alerts, but not the indices and layers."""

    kinds: tuple[AlertKind, ...] = ALERT_KINDS
    high_tec_moderate_tecu: float = 125.0  # the aviation advisory levels
    high_tec_severe_tecu: float = 175.0
    high_tec_min_area_km2: float = 0.0
    high_tec_min_duration_s: float = 300.0
    enhancement_moderate_percent: float = 43.0  # W-index +3
    enhancement_severe_percent: float = 100.0  # W-index +4
    depletion_moderate_percent: float = 30.0  # W-index -3
    depletion_severe_percent: float = 50.0  # W-index -4
    departure_floor_tecu: float = 5.0
    departure_sigmas: float = 4.0
    departure_min_area_km2: float = 10e6  # 2% of the globe
    departure_min_area_percent: float = 3.0  # of the measured area, if that is less
    departure_min_duration_s: float = 300.0
    roti_moderate_tecu_min: float = 0.5
    roti_severe_tecu_min: float = 1.0
    flare_moderate_tecu_min: float = 0.2
    flare_severe_tecu_min: float = 1.0
    gradient_moderate_mm_km: float = 4.0
    gradient_severe_mm_km: float = 8.0
    regions: dict[str, dict[str, float]] = field(default_factory=dict)
    """Other values of the keys above, by region."""

    def __post_init__(self) -> None:
        if unknown := [kind for kind in self.kinds if kind not in ALERT_KINDS]:
            raise InputError(
                f"alert kind {unknown[0]!r} does not exist: choose from {', '.join(ALERT_KINDS)}"
            )
        levels = {name: getattr(self, name) for name in _THRESHOLDS}
        for name, level in levels.items():
            may_be_zero = "_min_area_" in name or "_min_duration_" in name
            if not (math.isfinite(level) and (level > 0 or (level == 0 and may_be_zero))):
                raise InputError(
                    f"{name} is {level}: give a number {'from 0 up' if may_be_zero else 'above 0'}"
                )
        for name, level in levels.items():
            severe = name.replace("_moderate_", "_severe_")
            if levels[severe] < level:
                raise InputError(f"{severe} ({levels[severe]}) is below {name} ({level}): raise it")
        if self.depletion_severe_percent >= 100:
            raise InputError(
                f"depletion_severe_percent is {self.depletion_severe_percent}: keep it below 100"
            )
        for region in self.regions:
            with naming(f"the thresholds of region {region}"):
                self.of_region(region)

    def of_region(self, name: str) -> Self:
        """The settings that hold in a region. Letter case does not matter in its name."""
        own: dict[str, Any] = next(
            (keys for each, keys in self.regions.items() if each.lower() == name.lower()), {}
        )
        if unknown := [key for key in own if key not in _THRESHOLDS]:
            raise InputError(f"{unknown[0]} is no threshold: choose from {', '.join(_THRESHOLDS)}")
        return replace(self, regions={}, **own)

    def check_regions(self, configured: Sequence[Region]) -> None:
        """Raises InputError if thresholds are given for a region that does not exist."""
        names = [region.name for region in configured] or [AUTOMATIC_REGION]
        names += [band.name for band in WORLD_BANDS]
        for name in self.regions:
            if name.lower() not in map(str.lower, names):
                raise InputError(f"[alerts.regions.{name}] names no region: choose from {', '.join(names)}")


_THRESHOLDS = [each.name for each in fields(AlertSettings) if each.name not in ("kinds", "regions")]


class Thresholds:
    """The settings at each place. Where regions overlap, a key comes from the smallest that sets it."""

    def __init__(self, settings: AlertSettings, regions: Sequence[Region]) -> None:
        self.regions = regions
        self._world = settings.of_region("world")
        own = {name.lower(): keys for name, keys in settings.regions.items()}
        zones = [*regions, *(band for band in WORLD_BANDS[1:] if band.name in own)]
        zones.sort(key=lambda region: -region.share_of_globe)
        self._own = [(region, own.get(region.name.lower(), {})) for region in zones]
        self._cell_km2 = [each.area_weights(IONEX_GRID) * each.share_of_globe * EARTH_KM2 for each in zones]
        self._cells = [cell_km2 > 0 for cell_km2 in self._cell_km2]
        self._least_areas = [self._least_areas_over(cells) for cells in self._cells]

    def _least_areas_over(self, cells: Bools) -> AlertSettings:
        """The world's settings, with the least areas of the regions that hold all those cells."""
        areas: dict[str, Any] = {}
        for (_, keys), around in zip(self._own, self._cells, strict=True):
            if around[cells].all():
                areas |= {key: value for key, value in keys.items() if "_min_area_" in key}
        return replace(self._world, **areas)

    def of_cells(self, key: str) -> Floats | float:
        """A key's value on the map's grid. A cell belongs to each region that it overlaps."""
        value: Floats | float = getattr(self._world, key)
        for (_, keys), cells in zip(self._own, self._cells, strict=True):
            if key in keys:
                value = np.where(cells, keys[key], value)
        return value

    def wide_enough(
        self, level: Ints, rule: str, least_km2: Callable[[AlertSettings, Floats], float]
    ) -> Ints:
        """The cells' levels, as far as they cover the least area of the world or of any one region.

        In a region or band that sets the least area of that `rule`, no larger one counts.
        `least_km2` is given the settings there, and the km² of each cell that lie in it.
        """
        if not level.any():
            return level
        wide = wide_enough(level, CELL_KM2, least_km2(self._world, CELL_KM2))
        for (region, keys), settings, km2 in zip(self._own, self._least_areas, self._cell_km2, strict=True):
            sets_area = any(key.startswith(f"{rule}_min_area_") for key in keys)
            if sets_area or region in self.regions:
                own = wide_enough(level, km2, least_km2(settings, km2))
                wide = np.where(km2 > 0, own, wide) if sets_area else np.maximum(wide, own)
        return wide

    def of_stations(self, up: Floats, *names: str) -> list[Floats | float]:
        """Each key's value at the stations with those unit vectors."""
        values = {name: getattr(self._world, name) for name in names}
        for region, keys in self._own:
            for name in values.keys() & keys.keys():
                values[name] = np.where(
                    region.contains(*np.degrees(lat_lon_rad(up))), keys[name], values[name]
                )
        return list(values.values())
