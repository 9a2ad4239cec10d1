"""What the alert rules report each epoch."""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from streamion.base.arrays import Floats
from streamion.base.problems import Problem

AlertKind: TypeAlias = Literal["high_tec", "tec_departure", "roti", "flare", "gradient"]
AlertState: TypeAlias = Literal["start", "update", "clear"]
Severity: TypeAlias = Literal["moderate", "severe"]

GRADIENT_BANDS_MM_KM = {"normal": 0.0, "moderate": 2.0, "high": 4.0, "severe": 8.0}
"""Where each band of the hourly gradient begins: the limits of I95."""


@dataclass(frozen=True, slots=True)
class Place:
    """Where an alert is: its worst point, a box around it, and the regions and stations that it touches.

    A box that crosses the date line has `west_deg` greater than `east_deg`.
    """

    lat_deg: float
    lon_deg: float
    south_deg: float
    north_deg: float
    west_deg: float
    east_deg: float
    regions: tuple[str, ...] = ()
    stations: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Peak:
    """When and where an event had its worst value."""

    time_ms: int
    lat_deg: float
    lon_deg: float


@dataclass(frozen=True, slots=True)
class Alert:
    """One step in the life of an event. All its steps share an `id`."""

    id: str
    kind: AlertKind
    state: AlertState
    time_ms: int
    started_ms: int
    severity: Severity
    value: float
    unit: str
    where: Place
    message: str
    current_value: float = math.nan
    """At `current_ms`. Among the active alerts it is renewed between steps; `value` is the step's."""
    current_ms: int | None = None
    worst_value: float = math.nan
    area_km2: float | None = None
    """Of the cells that pass the threshold. Only the map's rules have one."""
    worst_at: Peak | None = None


@dataclass(frozen=True, slots=True)
class RegionIndices:
    """A region's state in a few numbers, each NaN where nothing measures it."""

    vtec_tecu: float
    max_vtec_tecu: float
    iri_share: float
    departure_percent: float
    roti_tecu_min: float
    gradient_mm_km: float
    gradient_hourly_mm_km: float = math.nan
    """The 95th percentile of the last whole hour."""
    max_measured_vtec_tecu: float = math.nan
    """The highest VTEC of the cells that are not only IRI."""

    @property
    def gradient_band(self) -> str | None:
        return gradient_band(self.gradient_hourly_mm_km)


def gradient_band(hourly_mm_km: float) -> str | None:
    """The name of the band that holds the value. None for NaN."""
    return next(
        (name for name, least in reversed(GRADIENT_BANDS_MM_KM.items()) if hourly_mm_km >= least), None
    )


@dataclass(frozen=True, slots=True)
class Anomalies:
    """Alerts, and the indices behind them. Layers lie on the map's grid, NaN where unknown."""

    events: tuple[Alert, ...]
    active: tuple[Alert, ...]
    departure_percent: Floats
    roti_tecu_min: Floats
    gradient_mm_km: Floats
    station_roti_tecu_min: dict[str, float] = field(default_factory=dict)
    regions: dict[str, RegionIndices] = field(default_factory=dict)
    history_days: int = 0
    problems: tuple[Problem, ...] = ()
    """The rules that are blind or off. They are no fault of the service."""
    blind_until_ms: int | None = None
    """The last time at which `tec_departure` was blind."""
