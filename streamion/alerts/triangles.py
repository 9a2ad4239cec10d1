"""Each station with two neighbours, and the slope of a plane through three points."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from streamion.alerts.network import Network
from streamion.base.arrays import Floats, Ints
from streamion.gnss.geodesy import EARTH_RADIUS_KM, chord

MIN_BASELINE_KM = 20.0  # on a shorter one, phase multipath alone is 0.5 mm/km
MAX_BASELINE_KM = 200.0
_CANDIDATES = 24
_MAX_COSINE = 0.77  # the two baselines lie at least 40 degrees apart


def triangles(network: Network) -> Ints:
    """Three rows of trusted stations: each one, its nearest neighbour, and the nearest off that line.

    Where all neighbours lie in line, the third row repeats the second.
    """
    has_rays = np.bincount(network.ray_station, minlength=len(network.names)) > 0
    rows = np.flatnonzero(has_rays & ~network.distrusted)
    up = network.up[rows]
    apart, neighbour = KDTree(up).query(up, _CANDIDATES, distance_upper_bound=chord(MAX_BASELINE_KM))
    fit = np.isfinite(apart) & (apart >= chord(MIN_BASELINE_KM))
    corner = np.flatnonzero(fit.any(axis=1))
    fit, each = fit[corner], np.arange(len(corner))
    neighbour = np.where(fit, neighbour[corner], 0)
    direction = (up[neighbour] - up[corner, None]) / np.where(fit, apart[corner], 1)[..., None]
    first = fit.argmax(axis=1)
    across = fit & (np.abs(np.einsum("ijk,ik->ij", direction, direction[each, first])) < _MAX_COSINE)
    second = np.where(across.any(axis=1), across.argmax(axis=1), first)
    return np.asarray(rows[np.array([corner, neighbour[each, first], neighbour[each, second]])])


def connected_networks(corners: Ints, stations: int) -> Ints:
    """A label for each station. Those that a column of `corners` joins share one."""
    sides = np.tile(corners[0], len(corners) - 1), corners[1:].ravel()
    graph = coo_array((np.ones(len(sides[0]), bool), sides), shape=(stations, stations))
    return np.asarray(connected_components(graph, directed=False)[1])


def common_rays(network: Network, corners: Ints) -> Ints:
    """Three rows of rays: those from all corners of a triangle to one satellite."""
    satellite = network.rays.satellite
    in_view = np.flatnonzero(np.bincount(satellite))
    ray = np.full((len(network.names), len(in_view)), -1)
    ray[network.ray_station, np.searchsorted(in_view, satellite)] = np.arange(len(satellite))
    rays = ray[corners]
    return np.asarray(rays[:, (rays >= 0).all(axis=0)])


def slope_per_km(points: Floats, steps: Floats) -> Floats:
    """A plane's slope, from three rows of unit vectors and the steps from the first to the others.

    Points in line give the slope along that line.
    """
    a, b = (points[1:] - points[0]) * EARTH_RADIUS_KM
    aa, ab, bb = (np.einsum("ij,ij->i", *pair) for pair in ((a, a), (a, b), (b, b)))
    aa = np.maximum(aa, (MIN_BASELINE_KM / 2) ** 2)
    across_km2 = bb - ab**2 / aa
    across_step = steps[1] - steps[0] * ab / aa
    return np.asarray(
        np.sqrt(steps[0] ** 2 / aa + across_step**2 / np.where(across_km2 > 25, across_km2, np.inf))
    )
