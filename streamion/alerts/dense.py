"""The region that a dense network gets around itself when the config names none."""

import math

import numpy as np
from scipy.spatial import KDTree

from streamion.alerts.network import Network
from streamion.alerts.places import longitude_span
from streamion.alerts.triangles import connected_networks, triangles
from streamion.base.arrays import Floats, Ints
from streamion.gnss.geodesy import chord, lat_lon_rad
from streamion.gnss.regions import AUTOMATIC_REGION, Region

_MIN_STATIONS = 5
_LINK_KM = 400.0
_CUBES_PER_RADIUS = 128  # one station in about 50 km stands for the others
_LEAST_SHARE_INSIDE = 0.9
_MARGIN_DEG = 0.5


def region_around(network: Network, present: Region | None) -> Region | None:
    """A box of whole degrees around the group of stations in which most have a gradient baseline.

    The `present` one stays through an outage, and while it holds nine in ten of the group.
    """
    dense = triangles(network)[0]
    if len(dense) < _MIN_STATIONS:
        return present
    group = _groups(np.nan_to_num(network.up))
    counts = np.bincount(group[dense])
    if counts.max() < _MIN_STATIONS:
        return present
    members = group == np.argmax(counts)
    lat_deg, lon_deg = np.degrees(lat_lon_rad(network.up[members]))
    if present:
        inside = present.contains(lat_deg, lon_deg).mean()
        if inside >= _LEAST_SHARE_INSIDE or not inside:
            return present
    west_deg, east_deg = longitude_span(lon_deg, _MARGIN_DEG)
    south, north = math.floor(lat_deg.min() - _MARGIN_DEG), math.ceil(lat_deg.max() + _MARGIN_DEG)
    return Region(
        AUTOMATIC_REGION, max(south, -90), min(north, 90), math.floor(west_deg), math.ceil(east_deg)
    )


def _groups(up: Floats) -> Ints:
    """A label for each station. Those that a chain of steps under `_LINK_KM` joins share one."""
    cubes = np.round(up * _CUBES_PER_RADIUS) @ [1, 1e3, 1e6]
    _, first, cube = np.unique(cubes, return_index=True, return_inverse=True)
    pairs = KDTree(up[first]).query_pairs(chord(_LINK_KM), output_type="ndarray")
    return connected_networks(pairs.T, len(first))[cube]
