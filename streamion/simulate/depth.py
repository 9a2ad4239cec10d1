"""A truth with depth: a layer whose height varies, under a plasmasphere."""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import EARTH_RADIUS_KM, Angles, pierce_point, slant_factor, thin_shell
from streamion.gnss.slant import Sightlines
from streamion.simulate.ionosphere import Truth, bell, local_time_h, magnetic_lat_deg

_LAYER_EDGES_KM = np.array([*range(150, 700, 50), 700, 800, 950, 1150, 1500], float)
_PLASMASPHERE_EDGES_KM = np.geomspace(1000, 20_200, 15)  # up to the GPS orbit
_DECADES_PER_L = 0.3145  # the fall of density across field lines: Carpenter and Anderson (1992)
_PLASMAPAUSE_L = 4.5


@dataclass(frozen=True)
class DeepTruth:
    """An F layer with the VTEC of `layer`, under a plasmasphere of `plasmasphere_tecu` at the equator."""

    layer: Truth
    plasmasphere_tecu: float = 8.0

    def vtec_tecu(self, time_ms: int, lat_rad: Angles, lon_rad: Angles) -> Floats:
        up_rad = np.full(np.broadcast(lat_rad, lon_rad).shape, np.pi / 2)
        return self.slant_tec(Sightlines(time_ms, np.asarray(lat_rad), np.asarray(lon_rad), up_rad, up_rad))

    def slant_tec(self, rays: Sightlines) -> Floats:
        """The true slant TEC along rays of one epoch."""
        time_ms = int(rays.time_ms)
        lat_rad, lon_rad, slant = _crossings(rays, _LAYER_EDGES_KM)
        layer_tecu = self.layer.vtec_tecu(time_ms, lat_rad, lon_rad) * _layer_share(time_ms, lat_rad, lon_rad)
        stec_tecu = np.sum(slant * layer_tecu, axis=-1)
        lat_rad, lon_rad, slant = _crossings(rays, _PLASMASPHERE_EDGES_KM)
        above_tecu = self.plasmasphere_tecu * _plasmasphere_share(time_ms, lat_rad, lon_rad)
        return np.asarray(stec_tecu + np.sum(slant * above_tecu, axis=-1))


def peak_height_km(time_ms: int, lat_rad: Angles, lon_rad: Angles) -> Floats:
    """The F layer's peak at solar maximum: 300 km by day, 380 at night, higher at the magnetic equator."""
    day_rad = local_time_h(time_ms, lon_rad) * np.pi / 12
    lift = bell(magnetic_lat_deg(lat_rad, lon_rad), 12) * np.exp(np.cos(day_rad - 16 * np.pi / 12) - 1)
    return np.asarray(340 + 40 * np.cos(day_rad) + 180 * lift)


def _middles_km(edges_km: Floats) -> Floats:
    return (edges_km[1:] + edges_km[:-1]) / 2


def _crossings(rays: Sightlines, edges_km: Floats) -> tuple[Floats, Floats, Floats]:
    """Latitude, longitude and slant factor where the rays cross each slab, on a last axis."""
    directions = rays.lat_rad, rays.lon_rad, rays.elevation_rad, rays.azimuth_rad
    shells = map(thin_shell, _middles_km(edges_km).tolist())
    slabs = [
        np.broadcast_arrays(*pierce_point(*directions, each), slant_factor(rays.elevation_rad, each))
        for each in shells
    ]
    lat_rad, lon_rad, slant = np.stack(slabs, axis=-1)
    return lat_rad, lon_rad, slant


def _layer_share(time_ms: int, lat_rad: Floats, lon_rad: Floats) -> Floats:
    """Each slab's share of the column that it is in, for a Chapman profile that is thicker where higher."""
    peak_km = peak_height_km(time_ms, lat_rad, lon_rad)[..., None]
    z = ((_middles_km(_LAYER_EDGES_KM) - peak_km) / (0.2 * peak_km)).astype(np.float32)
    columns = np.exp((1 - z - np.exp(-z)) / 2) * np.diff(_LAYER_EDGES_KM)
    return np.asarray(np.diagonal(columns, axis1=-2, axis2=-1) / columns.sum(axis=-1))


def _plasmasphere_share(time_ms: int, lat_rad: Floats, lon_rad: Floats) -> Floats:
    """Each slab's share of the mean column over the equator. The density follows a dipole's field lines."""
    radii = 1 + _middles_km(_PLASMASPHERE_EDGES_KM) / EARTH_RADIUS_KM

    def content(l_shell: Floats) -> Floats:
        inside = (1 - np.tanh((l_shell - _PLASMAPAUSE_L) / 0.3)) / 2
        return np.asarray(10 ** (-_DECADES_PER_L * l_shell) * inside * np.diff(_PLASMASPHERE_EDGES_KM))

    l_shell = radii / np.maximum(np.cos(np.radians(magnetic_lat_deg(lat_rad, lon_rad))) ** 2, 0.01)
    fuller_at_dusk = 1 + 0.2 * np.cos((local_time_h(time_ms, lon_rad) - 18) * np.pi / 12)
    return np.asarray(fuller_at_dusk * content(l_shell) / content(radii).sum())
