"""The region that a dense network gets around itself when the config names none."""

import math

import numpy as np
from scipy.spatial import KDTree

from streamion.alerts.network import Network
from streamion.alerts.places import longitude_span
from streamion.alerts.triangles import MAX_BASELINE_KM, connected_networks, triangles
from streamion.gnss.geodesy import chord, lat_lon_rad
from streamion.gnss.regions import AUTOMATIC_REGION, Region

_MIN_STATIONS = 5
_LEAST_SHARE_INSIDE = 0.9
_MARGIN_DEG = 0.5


def region_around(network: Network, present: Region | None) -> Region | None:
    """A box of whole degrees around the largest network of stations within 200 km of each other.

    The `present` one stays while it holds nine in ten of them, and through an outage. Then it grows.
    """
    corners = triangles(network)
    if corners.shape[1] < _MIN_STATIONS:
        return present
    rows = corners[0]
    pairs = KDTree(network.up[rows]).query_pairs(chord(MAX_BASELINE_KM), output_type="ndarray")
    label = connected_networks(pairs.T, len(rows))
    members = rows[label == np.argmax(np.bincount(label))]
    if len(members) < _MIN_STATIONS:
        return present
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
