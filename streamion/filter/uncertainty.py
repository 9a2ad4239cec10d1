"""The published uncertainty of the map, of slant TEC and of the biases, from the covariance."""

from dataclasses import replace
from functools import cache

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.filter import detail, kalman
from streamion.filter.bias_states import BiasStates
from streamion.filter.climate import AREA, NODES, blurred
from streamion.filter.constants import CONSTANTS
from streamion.filter.field import Field
from streamion.filter.paths import Paths
from streamion.filter.state import FilterState, Uncertainty
from streamion.gnss.geodesy import EARTH_RADIUS_KM
from streamion.gnss.maps import IONEX_GRID, Grid
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import HOUR_MS

_COARSE = Grid(90.0, -90.0, 10.0, -180.0, 180.0, 10.0)  # sigma is smooth, and costs far more than the value
_LOW_RAD = np.radians(30.0)
_MOST_RAYS = 400


def with_uncertainty(state: FilterState, field: Field) -> FilterState:
    """The state with its sigmas at the nodes: of VTEC, and of what differs between a receiver's rays."""
    mean, size, scale = state.states.mean, state.sky_states, field.scale(state.f107_sfu)
    zenith, low = (np.hstack([field.design(each), detail.design(state.bumps, each)]) for each in _paths())
    vertical_tecu, between_tecu = (
        _COARSE.sample(_sigma(design, state.states.covariance[:size, :size]), *IONEX_GRID.nodes_rad).ravel()
        for design in (zenith, low - zenith)
    )
    unseen_tecu2 = CONSTANTS.unseen_tecu**2 + (CONSTANTS.unseen_tropics_tecu * field.tropics) ** 2
    unseen_tecu2 *= state.iri_share.ravel()
    roughness_tecu = scale * state.roughness_tecu[_nearest_bumps()].reshape(IONEX_GRID.shape)
    rough_tecu2 = CONSTANTS.per_roughness_tecu * blurred(roughness_tecu).ravel()
    level_tecu2 = CONSTANTS.least_sigma_tecu**2 + (CONSTANTS.upper_share * field.content_tecu(mean)[-1]) ** 2
    level_tecu2 += (CONSTANTS.level_sigma_per_amplitude_tecu * scale * field.noisiness) ** 2
    vertical_tecu *= CONSTANTS.tropical_inflation**field.tropics
    variances = (
        np.maximum(vertical_tecu**2, unseen_tecu2) + level_tecu2,  # both say what the rays have not seen
        (CONSTANTS.local_share * between_tecu) ** 2 + unseen_tecu2,
    )
    sigmas = (np.sqrt(each + rough_tecu2).reshape(IONEX_GRID.shape) for each in variances)
    return replace(state, uncertainty=Uncertainty(float(np.sqrt(level_tecu2) @ AREA), *sigmas))


def realistic_biases(state: FilterState) -> BiasStates:
    """The biases with realistic variances. A receiver's also takes up the error of the level above it."""
    assert state.uncertainty
    biases = state.biases
    joint_tecu2 = biases.variance_tecu2[biases.joint & ~biases.in_orbit]
    field_tecu2 = np.median(joint_tecu2) if len(joint_tecu2) else 0.0  # which a scalar filter takes as known
    formal_tecu2 = biases.variance_tecu2 + ~biases.joint * field_tecu2
    shared_tecu = ~biases.in_orbit * state.uncertainty.bias_tecu
    return biases.with_columns(variance_tecu2=CONSTANTS.bias_inflation**2 * formal_tecu2 + shared_tecu**2)


def iri_share(before: Floats, paths: Paths, elapsed_ms: int) -> Floats:
    """The share of the weather's variance that rays have not removed, by a scalar filter at each node."""
    faded = 1 - (1 - before) * np.exp(-2 * elapsed_ms / HOUR_MS / CONSTANTS.weather.lasts_h)
    pierce = paths.pierce[:: 1 + len(paths) // _MOST_RAYS].astype(np.float32)
    nearness = NODES.astype(np.float32) @ pierce.T
    nearness -= 1
    nearness *= 2 * (EARTH_RADIUS_KM / CONSTANTS.seen_within_km) ** 2
    np.exp(nearness.clip(-20, 1, out=nearness), out=nearness)
    rays = nearness.sum(axis=1) * len(paths) / max(len(pierce), 1)
    seen_h = np.clip(elapsed_ms, CONSTANTS.short_step_ms, CONSTANTS.step_ms) / HOUR_MS
    return np.asarray(1 / (1 / faded + CONSTANTS.seen_per_ray_h * seen_h * rays.reshape(IONEX_GRID.shape)))


def _sigma(design: Floats, covariance: Floats) -> Floats:
    return np.asarray(np.sqrt(kalman.variances(covariance, design)).reshape(_COARSE.shape))


@cache
def _paths() -> tuple[Paths, Paths]:
    """From each coarse node, to the zenith and to a low satellite. Those lie on the diagonals, in turn."""
    lat_rad, lon_rad = (angle.ravel() for angle in _COARSE.nodes_rad)
    row, column = np.indices(_COARSE.shape).reshape(2, -1)
    azimuth_rad = np.pi / 4 + np.pi / 2 * (column + 2 * row)
    zenith, low = (
        Paths.of(Sightlines(0, lat_rad, lon_rad, np.full(len(lat_rad), elevation_rad), azimuth_rad))
        for elevation_rad in (np.pi / 2, _LOW_RAD)
    )
    return zenith, low


@cache
def _nearest_bumps() -> Ints:
    return detail.nearest(NODES)
