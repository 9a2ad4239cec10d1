"""Says where an event is."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from streamion.alerts.network import Network
from streamion.alerts.results import Place
from streamion.base.arrays import Floats
from streamion.gnss.geodesy import chord, lat_lon_rad
from streamion.gnss.regions import Region

MAX_STATIONS = 50
_UNDER_KM = 500.0


def place_of(points: Floats, stations: Sequence[str], margin_deg: float, regions: Sequence[Region]) -> Place:
    """The place of unit vectors, the worst first. Each stands for the ground within `margin_deg`."""
    lat_deg, lon_deg = np.degrees(lat_lon_rad(points))
    west_deg, east_deg = longitude_span(lon_deg, margin_deg)
    box_deg = max(lat_deg.min() - margin_deg, -90), min(lat_deg.max() + margin_deg, 90), west_deg, east_deg
    lat, lon, south, north, west, east = (
        round(float(x), 2) + 0.0 for x in (lat_deg[0], lon_deg[0], *box_deg)
    )
    touched = tuple(region.name for region in regions if region.contains(lat_deg, lon_deg, margin_deg).any())
    return Place(lat, lon, south, north, west, east, touched, tuple(stations[:MAX_STATIONS]))


def longitude_span(lon_deg: Floats, margin_deg: float) -> tuple[float, float]:
    """The shortest span that holds them all: everything but the widest gap."""
    ordered = np.sort(lon_deg)
    gaps_deg = np.diff(ordered, append=ordered[0] + 360)
    widest = int(np.argmax(gaps_deg))
    if gaps_deg[widest] <= 2 * margin_deg + 1e-6:
        return -180.0, 180.0
    west_deg, east_deg = ordered[(widest + 1) % len(ordered)] - margin_deg, ordered[widest] + margin_deg
    return (west_deg + 180) % 360 - 180, 180 - (180 - east_deg) % 360


def stations_under(points: Floats, network: Network) -> list[str]:
    """The stations near any of the points, those nearest the first point first."""
    placed = np.flatnonzero(np.isfinite(network.up[:, 0]))
    under = placed[KDTree(points).query(network.up[placed])[0] <= chord(_UNDER_KM)]
    return [network.names[row] for row in under[np.argsort(-network.up[under] @ points[0], kind="stable")]]


def in_words(lat_deg: float, lon_deg: float) -> str:
    """A point as text, such as `12°S 77°W`."""
    return f"{abs(lat_deg):.0f}°{'NS'[lat_deg < 0]} {abs(lon_deg):.0f}°{'EW'[lon_deg < 0]}"
