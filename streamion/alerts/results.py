"""What the alert rules report each epoch."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from streamion.gnss.arrays import Floats

AlertKind: TypeAlias = Literal["high_tec", "tec_departure", "roti", "flare", "gradient"]
AlertState: TypeAlias = Literal["start", "update", "clear"]
Severity: TypeAlias = Literal["moderate", "severe"]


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


@dataclass(frozen=True, slots=True)
class RegionIndices:
    """A region's state in a few numbers, each NaN where nothing measures it."""

    vtec_tecu: float
    max_vtec_tecu: float
    iri_share: float
    departure_percent: float
    roti_tecu_min: float
    gradient_mm_km: float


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
