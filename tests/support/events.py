"""Small structures for a simulated ionosphere, which only a dense network can see."""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import EARTH_RADIUS_KM, Angles, local_axes, unit_vector
from streamion.simulate.events import RegionalEvent
from streamion.simulate.ionosphere import bell


@dataclass(frozen=True)
class TravellingDisturbance(RegionalEvent):
    """A plane wave that moves towards `azimuth_deg`."""

    amplitude_tecu: float = 1.0
    wavelength_km: float = 400.0
    speed_m_s: float = 150.0
    azimuth_deg: float = 200.0

    def _full_tecu(self, age_s: float, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats) -> Floats:
        along_km = self._along_km(lat_rad, lon_rad, self.azimuth_deg) - self.speed_m_s * age_s / 1000
        return np.asarray(self.amplitude_tecu * np.sin(2 * np.pi * along_km / self.wavelength_km))

    def _along_km(self, lat_rad: Angles, lon_rad: Angles, azimuth_deg: float) -> Floats:
        """How far the places lie from the centre in one direction, at ground level."""
        axes = local_axes(np.radians(self.lat_deg), np.radians(self.lon_deg))
        east, north = (unit_vector(lat_rad, lon_rad) @ axis for axis in axes[:2])
        azimuth_rad = np.radians(azimuth_deg)
        return np.asarray(EARTH_RADIUS_KM * (east * np.sin(azimuth_rad) + north * np.cos(azimuth_rad)))


@dataclass(frozen=True)
class Trough(RegionalEvent):
    """A valley along the centre's parallel, `depth` of VTEC deep, with a Gaussian's sigma of `width_km`."""

    depth: float = 0.4
    width_km: float = 150.0

    def _full_tecu(self, age_s: float, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats) -> Floats:
        north_km = EARTH_RADIUS_KM * np.asarray(lat_rad - np.radians(self.lat_deg))
        return -self.depth * quiet_tecu * bell(north_km, self.width_km)
