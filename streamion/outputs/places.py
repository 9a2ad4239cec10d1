"""The ionosphere over each station and each named place, in a few numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamion.alerts.roti import roti_over
from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.estimator.solution import Solution, StationStatus
from streamion.gnss.geodesy import from_geodetic, lat_lon_rad
from streamion.gnss.regions import check_name
from streamion.gnss.signals import delay_m_per_tecu
from streamion.payloads import Payload, model_head, numbers

MAX_PLACES = 1000


@dataclass(frozen=True)
class NamedPlace:
    """An entry of `[[places]]`, in WGS 84."""

    name: str
    lat_deg: float
    lon_deg: float

    def __post_init__(self) -> None:
        check_name("place", self.name)
        if not (-90 <= self.lat_deg <= 90 and -180 <= self.lon_deg <= 360):
            raise InputError(
                f"place {self.name}: lat_deg ({self.lat_deg}) must be from -90 to 90, "
                f"and lon_deg ({self.lon_deg}) from -180 to 360"
            )


def check_places(places: Sequence[NamedPlace]) -> tuple[NamedPlace, ...]:
    """The configured places, if their number and names can be used."""
    if len(places) > MAX_PLACES:
        raise InputError(f"{len(places)} places are configured; the limit is {MAX_PLACES}")
    taken: set[str] = set()
    for place in places:
        if place.name.lower() in taken:
            raise InputError(f"place name {place.name!r} is taken by another place: choose another")
        taken.add(place.name.lower())
    return tuple(places)


@dataclass(frozen=True, slots=True)
class Overhead:
    """The values over some stations or places, as columns. Without a position they are NaN."""

    names: list[str]
    lat_rad: Floats
    lon_rad: Floats
    columns: dict[str, list[float | None]]
    """By their keys in the message, and rounded as they are there."""

    def payloads(self, solution: Solution) -> list[Payload]:
        head, rows = model_head(solution), zip(*self.columns.values(), strict=True)
        return [head | dict(zip(self.columns, row, strict=True)) for row in rows]


def over_stations(solution: Solution, stations: Sequence[StationStatus]) -> Overhead:
    """A station's ROTI is that of its own rays, which is what its alert goes by."""
    names = [station.name for station in stations]
    positions_m = np.array([station.position_m or (np.nan,) * 3 for station in stations]).reshape(-1, 3)
    roti = [solution.anomalies.station_roti_tecu_min.get(name, np.nan) for name in names]
    return _overhead(solution, names, *lat_lon_rad(positions_m), roti)


def over_places(solution: Solution, places: Sequence[NamedPlace]) -> Overhead:
    geodetic_rad = np.radians([(place.lat_deg, place.lon_deg) for place in places]).reshape(-1, 2)
    lat_rad, lon_rad = lat_lon_rad(from_geodetic(*geodetic_rad.T))
    layer = solution.anomalies.roti_tecu_min
    roti = [roti_over(layer, *place_rad) for place_rad in zip(lat_rad, lon_rad, strict=True)]
    return _overhead(solution, [place.name for place in places], lat_rad, lon_rad, roti)


def _overhead(
    solution: Solution, names: list[str], lat_rad: Floats, lon_rad: Floats, roti_tecu_min: list[float]
) -> Overhead:
    ionosphere = solution.map
    vtec_tecu = ionosphere.grid.sample(ionosphere.vtec_tecu, lat_rad, lon_rad)
    columns = {
        "vtec_tecu": numbers(vtec_tecu, 2),
        "sigma_tecu": numbers(ionosphere.grid.sample(ionosphere.sigma_tecu, lat_rad, lon_rad), 2),
        "l1_delay_m": numbers(vtec_tecu * delay_m_per_tecu(), 3),
        "roti_tecu_min": numbers(np.array(roti_tecu_min), 3),
    }
    return Overhead(names, lat_rad, lon_rad, columns)
