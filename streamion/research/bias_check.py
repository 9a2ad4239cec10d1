"""Whether a station's own rays contradict the biases that are published for it.

Over one station, slant TEC is a slant factor times a VTEC that varies little across the sky. A wrong
bias adds the same at every elevation, and only to its own signals. The test assumes no more than
this, so it finds gross errors only: another receiver's bias, or another vehicle's.
"""

import numpy as np

from streamion.base.arrays import Bools, Floats, Ints, group_median
from streamion.gnss.epochs import Rays
from streamion.gnss.signals import BEIDOU, GLONASS, SYSTEMS, system_of
from streamion.gnss.slant import obliquity
from streamion.gnss.time import HOUR_MS, MINUTE_MS

_SIGMAS = 5.0
_EVERY_MS = 5 * MINUTE_MS
_LOWEST_RAD = np.radians(15)
_RAYS_PER_EPOCH = 5
_ERRORS_LAST_MS = HOUR_MS
_RAY_TECU, _BEIDOU_TECU = 2.0, 4.0  # BeiDou's satellite biases differ by type of receiver
_RAY_SHARE = 0.08  # of slant TEC: the structure that a plane misses
_IRREGULAR_MIN = 10.0  # times ROTI: the depth of a bubble
_CURVATURE_SHARE = 0.12  # of VTEC: a crest or trough overhead looks like a bias of all signals
_CRESTS_RAD, _CRESTS_FACTOR = np.radians(35), 2.0  # both shares are larger at low latitudes
_SLOPE_TECU = 100.0  # a weak prior on the plane, which keeps it solvable
_REWEIGHTINGS = 4


def contradicted(time_ms: Ints, rays: Rays, stec_tecu: Floats, variance_tecu2: Floats) -> tuple[Bools, Bools]:
    """The rays whose satellite's bias is contradicted, and those whose receiver's is.

    `stec_tecu` has both published biases taken off. `variance_tecu2` has a row for each of the two.
    """
    kind = rays.pair * len(SYSTEMS) + system_of(rays.satellite)
    rows = _sample(time_ms, rays, stec_tecu)
    if not len(rows):
        return np.zeros(len(rays), bool), np.zeros(len(rays), bool)
    kinds, first, place = np.unique(kind[rows], return_index=True, return_inverse=True)
    error_tecu, covariance, misfit = _fit(
        time_ms[rows], rays.take(rows), stec_tecu[rows], variance_tecu2[0, rows], place
    )
    covariance += np.diag(variance_tecu2[1, rows[first]])
    satellites, satellite = np.unique(rays.satellite[rows], return_inverse=True)
    outlying = np.abs(group_median(misfit, satellite, len(satellites))) > _SIGMAS
    return np.isin(rays.satellite, satellites[outlying]), np.isin(kind, kinds[_wrong(error_tecu, covariance)])


def _sample(time_ms: Ints, rays: Rays, stec_tecu: Floats) -> Ints:
    """The usable rays of an epoch every few minutes. GLONASS's receiver biases differ by channel."""
    usable = np.isfinite(stec_tecu) & (rays.elevation_rad >= _LOWEST_RAD) & ~rays.young
    rows = np.flatnonzero(usable & (system_of(rays.satellite) != GLONASS))
    times_ms, counts = np.unique(time_ms[rows], return_counts=True)
    times_ms = times_ms[counts >= _RAYS_PER_EPOCH]
    return rows[np.isin(time_ms[rows], times_ms[np.unique(times_ms // _EVERY_MS, return_index=True)[1]])]


def _fit(
    time_ms: Ints, rays: Rays, stec_tecu: Floats, satellite_tecu2: Floats, kind: Ints
) -> tuple[Floats, Floats, Floats]:
    """A plane of VTEC for each epoch, and an error of each kind of signal's bias, by robust least squares.

    Returns those errors, their covariance, and each ray's residual in sigmas.
    """
    times_ms, epoch = np.unique(time_ms, return_inverse=True)
    slant, reach = obliquity(rays), np.cos(rays.elevation_rad) * obliquity(rays)
    plane = np.stack([np.ones(len(rays)), reach * np.cos(rays.azimuth_rad), reach * np.sin(rays.azimuth_rad)])
    design = np.vstack([slant * plane, kind == np.arange(kind.max() + 1)[:, None]]).T
    noise_tecu2 = rays.offset_variance_tecu2 + satellite_tecu2 + _RAY_TECU**2
    noise_tecu2 += _BEIDOU_TECU**2 * (system_of(rays.satellite) == BEIDOU)
    noise_tecu2 += (_IRREGULAR_MIN * np.nan_to_num(rays.roti_tecu_min)) ** 2
    roughness = _CRESTS_FACTOR if abs(np.median(rays.pierce_lat_rad)) < _CRESTS_RAD else 1.0
    augmented, sigma_tecu, misfit = np.column_stack([design, stec_tecu]), np.sqrt(noise_tecu2), np.zeros(1)
    for _ in range(_REWEIGHTINGS):
        weighted = augmented / (sigma_tecu**2 * (1 + (misfit / 2) ** 2))[:, None]
        normals = np.zeros((len(times_ms), augmented.shape[1], augmented.shape[1]))
        np.add.at(normals, epoch, weighted[:, :, None] * augmented[:, None, :])
        planes = np.linalg.solve(normals[:, :3, :3] + np.diag([0, 1, 1]) / _SLOPE_TECU**2, normals[:, :3, 3:])
        reduced = np.sum(normals[:, 3:, 3:] - normals[:, 3:, :3] @ planes, axis=0)
        covariance = np.linalg.inv(reduced[:-1, :-1] + 1e-9 * np.eye(len(reduced) - 1))
        error_tecu = covariance @ reduced[:-1, -1]
        vtec_tecu = planes[..., -1] - planes[..., :-1] @ error_tecu
        residual_tecu = stec_tecu - error_tecu[kind] - np.sum(design[:, :3] * vtec_tecu[epoch], axis=1)
        sigma_tecu = np.sqrt(noise_tecu2 + (roughness * _RAY_SHARE * slant * vtec_tecu[epoch, 0]) ** 2)
        misfit = residual_tecu / sigma_tecu
    scatter = max(1.48 * float(np.median(np.abs(misfit))), 1.0)
    epochs_per_error = len(times_ms) / (1 + np.ptp(times_ms) / _ERRORS_LAST_MS)
    level_tecu = np.mean(np.abs(vtec_tecu[:, 0]))
    if roughness > 1:  # in the trough between the crests, the fit takes most of the level for a bias
        level_tecu = max(level_tecu, np.mean(stec_tecu / slant))
    curvature_tecu = roughness * _CURVATURE_SHARE * level_tecu
    return error_tecu, covariance * epochs_per_error * scatter**2 + curvature_tecu**2, misfit / scatter


def _wrong(error_tecu: Floats, covariance: Floats) -> Bools:
    """Baarda's data snooping. Of two signals that disagree, either could be wrong, so both go."""
    kept = np.ones(len(error_tecu), bool)
    while True:
        weights, errors_tecu = np.linalg.inv(covariance[np.ix_(kept, kept)]), error_tecu[kept]
        if errors_tecu @ weights @ errors_tecu <= _SIGMAS**2:
            return ~kept
        if kept.sum() <= 2:
            return np.ones(len(kept), bool)
        kept[np.flatnonzero(kept)[np.argmax((weights @ errors_tecu) ** 2 / weights.diagonal())]] = False
