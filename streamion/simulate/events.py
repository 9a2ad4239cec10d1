"""Things that happen to a simulated ionosphere. Each adds to VTEC, smoothly in time and place."""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import EARTH_RADIUS_KM, Angles, distance_km, wrap_rad
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS
from streamion.simulate.ionosphere import cos_solar_zenith, magnetic_lat_deg

_BUBBLE_DRIFT_KM_S = 0.1
_PLUME_SPACING_KM = 450.0
_IRREGULARITY_KM = np.array([11.0, 17.0, 27.0, 43.0, 71.0])


def _ease(fraction: Floats | float) -> Floats:
    """A ramp from 0 to 1 that follows `fraction`, with no corner at either end."""
    return np.asarray(np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2)


@dataclass(frozen=True)
class Flare:
    """A rise on the sunlit side, by `peak_tecu` under the Sun, and a slow return."""

    start_ms: int
    peak_tecu: float = 8.0
    rise_ms: int = 3 * MINUTE_MS
    decay_ms: int = 20 * MINUTE_MS

    def added_tecu(
        self, time_ms: int, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats
    ) -> Floats | float:
        age_ms = time_ms - self.start_ms
        if age_ms <= 0:
            return 0.0
        strength = _ease(age_ms / self.rise_ms) * np.exp(-max(age_ms - self.rise_ms, 0) / self.decay_ms)
        sunlight = np.maximum(cos_solar_zenith(time_ms, lat_rad, lon_rad), 0)
        return np.asarray(self.peak_tecu * strength * sunlight**0.7)


@dataclass(frozen=True)
class RegionalEvent:
    """An event at full strength within `radius_km` of its centre, and gone at three times that.

    It grows over the first `ramp_ms` of its `duration_ms`, and fades over the last.
    """

    start_ms: int
    lat_deg: float
    lon_deg: float
    duration_ms: int = 2 * HOUR_MS
    ramp_ms: int = 20 * MINUTE_MS
    radius_km: float = 1000.0

    def added_tecu(
        self, time_ms: int, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats
    ) -> Floats | float:
        age_ms = time_ms - self.start_ms
        if not 0 < age_ms < self.duration_ms:
            return 0.0
        away_km = distance_km(lat_rad, lon_rad, np.radians(self.lat_deg), np.radians(self.lon_deg))
        strength = _ease(min(age_ms, self.duration_ms - age_ms) / self.ramp_ms)
        reach = _ease((3 - away_km / self.radius_km) / 2)
        return np.asarray(
            strength * reach * self._full_tecu(age_ms / SECOND_MS, lat_rad, lon_rad, quiet_tecu)
        )

    def _full_tecu(self, age_s: float, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats) -> Floats:
        raise NotImplementedError


@dataclass(frozen=True)
class Storm(RegionalEvent):
    """An enhancement (`change` 0.8 is 80% more) or a depletion (-0.5 is half)."""

    change: float = 0.8

    def _full_tecu(self, age_s: float, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats) -> Floats:
        return self.change * quiet_tecu


@dataclass(frozen=True)
class Bubbles(RegionalEvent):
    """Depleted plumes across the magnetic equator that drift east, amid irregularities of 10 to 70 km."""

    depth: float = 0.2
    irregularity_tecu: float = 1.5

    def _full_tecu(self, age_s: float, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats) -> Floats:
        magnetic_deg = magnetic_lat_deg(lat_rad, lon_rad)
        east_km = EARTH_RADIUS_KM * wrap_rad(lon_rad - np.radians(self.lon_deg)) - _BUBBLE_DRIFT_KM_S * age_s
        plumes = np.cos(np.pi * east_km / _PLUME_SPACING_KM) ** 8
        ripples = np.sin(2 * np.pi * (east_km + 10 * magnetic_deg)[..., None] / _IRREGULARITY_KM)
        rough_tecu = self.irregularity_tecu * np.sqrt(2 * len(_IRREGULARITY_KM)) * ripples.mean(axis=-1)
        return np.asarray(
            _ease((28 - np.abs(magnetic_deg)) / 12) * (rough_tecu - self.depth * plumes * quiet_tecu)
        )
