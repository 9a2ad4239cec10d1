"""Where simulated stations stand. Their names, SIM001 and on, are no real station's."""

import numpy as np

from streamion.base.arrays import Floats
from streamion.base.errors import InputError
from streamion.gnss.geodesy import EARTH_RADIUS_KM, Position, distance_km, from_geodetic
from streamion.outputs.coastlines import is_on_land
from streamion.simulate.keyed_random import keys, normal, uniform

MAX_SITES = 10_000
_SCATTER_DEG = 6.0

# Latitude and longitude of towns, islands and Antarctic bases: like real networks, thick in Europe,
# the Americas and the western Pacific, and thin over the oceans.
_PLACES_DEG = np.array([
    # Europe
    (48.1, 11.6), (40.4, -3.7), (52.5, -1.9), (59.9, 10.8), (41.9, 12.5), (52.2, 21.0), (45.8, 4.8),
    (38.0, 23.7), (61.5, 23.8), (44.4, 26.1), (67.9, 20.2), (64.1, -21.8), (78.2, 15.6), (55.8, 37.6),
    (50.9, 7.0), (47.5, 19.0), (38.6, -7.9), (53.4, -7.9), (56.9, 24.6), (50.5, 30.5), (47.2, -1.5),
    # North and Central America
    (39.7, -105.0), (34.1, -117.3), (47.7, -117.4), (41.6, -93.6), (30.3, -97.7), (33.7, -84.4),
    (42.7, -73.8), (28.5, -81.4), (53.5, -113.5), (58.8, -94.2), (53.3, -60.4), (64.8, -147.7),
    (74.7, -94.8), (67.0, -50.7), (19.4, -99.1), (12.1, -86.2), (18.4, -66.1), (40.8, -111.9),
    (38.6, -121.5), (46.5, -81.0), (62.5, -114.4), (37.5, -77.4), (20.0, -76.0),
    # South America
    (4.7, -74.1), (5.8, -55.2), (-3.1, -60.0), (-3.8, -38.6), (-12.0, -76.9), (-15.8, -47.9),
    (-17.8, -63.2), (-23.5, -46.6), (-33.4, -70.7), (-34.6, -58.5), (-53.2, -70.9), (-25.3, -57.6),
    (-9.4, -40.5), (-41.1, -71.3),
    # Africa and the Middle East
    (31.6, -8.0), (14.7, -17.0), (6.7, -1.6), (12.0, 8.5), (-4.3, 15.3), (9.0, 38.7), (-1.3, 36.8),
    (-15.4, 28.3), (-22.6, 17.1), (-26.2, 28.0), (-33.6, 19.4), (-18.9, 47.5), (30.0, 31.2),
    (24.7, 46.7), (39.9, 32.9), (35.7, 51.4), (0.3, 32.6),
    # Asia
    (41.3, 69.3), (55.0, 82.9), (52.3, 104.3), (62.0, 129.7), (53.0, 158.7), (69.3, 88.2),
    (28.6, 77.2), (13.0, 77.6), (29.7, 91.1), (39.9, 116.4), (30.6, 114.3), (23.1, 113.3),
    (36.4, 127.4), (36.4, 139.1), (43.1, 141.4), (32.8, 130.7), (13.8, 100.5), (1.4, 103.8),
    (14.6, 121.0), (-6.9, 107.6),
    # Australia and New Zealand
    (-12.5, 131.0), (-31.9, 116.0), (-23.7, 133.9), (-19.3, 146.8), (-35.3, 149.1), (-42.9, 147.3),
    (-34.9, 138.6), (-27.5, 153.0), (-43.5, 172.6), (-37.8, 175.3), (-9.4, 147.2),
    # Islands
    (19.7, -155.1), (13.5, 144.8), (-18.1, 178.4), (-17.6, -149.5), (-27.1, -109.4), (-0.7, -90.3),
    (1.9, -157.4), (7.1, 171.4), (37.8, -25.5), (-15.9, -5.7), (-37.1, -12.3), (-4.7, 55.5),
    (-49.3, 70.2), (-12.2, 96.8), (32.3, -64.8), (51.9, -176.6),
    # Antarctica
    (-77.8, 166.7), (-68.6, 78.0), (-67.6, -68.1), (-70.8, 11.7),
])  # fmt: skip


def worldwide_sites(count: int, seed: int = 0) -> dict[str, Position]:
    """Sites on land, spread as widely as their number allows. More sites keep those of fewer."""
    if not 1 <= count <= MAX_SITES:
        raise InputError(f"a simulation takes 1 to {MAX_SITES} stations, not {count}")
    places_deg = _widest_first(_PLACES_DEG)
    while len(places_deg) < count:
        places_deg = np.concatenate([places_deg, _scattered_on_land(seed, batch=len(places_deg))])
    lat_deg, lon_deg = places_deg[:count].T
    return _sites(lat_deg, lon_deg, uniform(keys(seed, "height", np.arange(count)), 20, 600))


def regional_sites(
    lat_deg: float, lon_deg: float, count: int, spacing_km: float = 70.0
) -> dict[str, Position]:
    """A nearly square grid around a centre."""
    row, column = np.divmod(np.arange(count), int(np.ceil(np.sqrt(count))))
    step_deg = np.degrees(spacing_km / EARTH_RADIUS_KM)
    site_lat_deg = lat_deg + step_deg * (row - row.max() / 2)
    site_lon_deg = lon_deg + step_deg * (column - column.max() / 2) / np.cos(np.radians(site_lat_deg))
    return _sites(site_lat_deg, site_lon_deg, np.full(count, 200.0))


def _sites(lat_deg: Floats, lon_deg: Floats, height_m: Floats) -> dict[str, Position]:
    positions_m = from_geodetic(np.radians(lat_deg), np.radians(lon_deg), height_m).round(4)
    return {f"SIM{number:03d}": (x, y, z) for number, (x, y, z) in enumerate(positions_m.tolist(), 1)}


def _widest_first(places_deg: Floats) -> Floats:
    """The places in an order in which each is the farthest from all before it."""
    lat_rad, lon_rad = np.radians(places_deg).T
    apart_km = distance_km(lat_rad[:, None], lon_rad[:, None], lat_rad, lon_rad)
    order = [0]
    while len(order) < len(places_deg):
        order.append(int(apart_km[order].min(axis=0).argmax()))
    return places_deg[order]


def _scattered_on_land(seed: int, batch: int) -> Floats:
    key = keys(seed, "scatter", batch, np.arange(len(_PLACES_DEG)))
    lat_deg = np.clip(_PLACES_DEG[:, 0] + _SCATTER_DEG * normal(keys(key, "north")), -80, 80)
    lon_deg = _PLACES_DEG[:, 1] + _SCATTER_DEG * normal(keys(key, "east")) / np.cos(np.radians(lat_deg))
    shuffled = np.argsort(key)
    return np.column_stack([lat_deg, lon_deg])[shuffled[is_on_land(lat_deg, lon_deg)[shuffled]]]
