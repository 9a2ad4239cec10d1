"""The textbook models of the atmosphere's delay. Latitudes and elevations are geodetic here."""

from collections.abc import Sequence

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.ephemeris import Klobuchar
from streamion.gnss.geodesy import Angles
from streamion.gnss.signals import SPEED_OF_LIGHT_M_S
from streamion.gnss.time import DAY_MS, SECOND_MS

_HUMIDITY = 0.7


def checked_klobuchar(terms: Sequence[float]) -> Klobuchar | None:
    """The model of four alphas and four betas. None for nonsense, and for zeros that stand for unknown."""
    if len(terms) != 8 or not any(terms[:4]):
        return None
    a0, a1, a2, a3, b0, b1, b2, b3 = terms
    alpha, beta = (a0, a1, a2, a3), (b0, b1, b2, b3)
    in_range = all(abs(a) < 1e-5 and abs(b) < 1e7 for a, b in zip(alpha, beta, strict=True))  # 8 bits each
    return Klobuchar(alpha, beta) if in_range else None


def klobuchar_delay_m(
    model: Klobuchar,
    time_ms: int,
    lat_rad: Angles,
    lon_rad: Angles,
    elevation_rad: Angles,
    azimuth_rad: Angles,
) -> Floats:
    """The ionosphere's delay on L1, by IS-GPS-200 figure 20-4, whose angles are in semicircles."""
    elevation = elevation_rad / np.pi
    central = 0.0137 / (elevation + 0.11) - 0.022
    lat = np.clip(lat_rad / np.pi + central * np.cos(azimuth_rad), -0.416, 0.416)
    lon = lon_rad / np.pi + central * np.sin(azimuth_rad) / np.cos(np.pi * lat)
    magnetic_lat = lat + 0.064 * np.cos(np.pi * (lon - 1.617))
    local_s = (43_200 * lon + time_ms % DAY_MS / SECOND_MS) % 86_400
    amplitude_s = np.maximum(_cubic(model.alpha, magnetic_lat), 0)
    phase_rad = 2 * np.pi * (local_s - 50_400) / np.maximum(_cubic(model.beta, magnetic_lat), 72_000)
    square = phase_rad**2
    daytime_s = np.where(np.abs(phase_rad) < 1.57, amplitude_s * (1 - square / 2 + square**2 / 24), 0)
    return np.asarray(SPEED_OF_LIGHT_M_S * (1 + 16 * (0.53 - elevation) ** 3) * (5e-9 + daytime_s))


def troposphere_delay_m(lat_rad: Angles, height_m: Floats | float, elevation_rad: Angles) -> Floats:
    """Saastamoinen's delay in the standard atmosphere."""
    height_m = np.clip(height_m, -500, 10_000)
    pressure_hpa = 1013.25 * (1 - 2.2557e-5 * height_m) ** 5.2568
    temperature_k = 288.15 - 6.5e-3 * height_m
    vapour_hpa = _HUMIDITY * 6.108 * np.exp((17.15 * temperature_k - 4684) / (temperature_k - 38.45))
    dry_m = 0.0022768 * pressure_hpa / (1 - 0.00266 * np.cos(2 * lat_rad) - 2.8e-7 * height_m)
    wet_m = 0.002277 * (1255 / temperature_k + 0.05) * vapour_hpa
    return np.asarray((dry_m + wet_m) * troposphere_mapping(elevation_rad))


def troposphere_mapping(elevation_rad: Angles) -> Floats:
    """The troposphere's slant delay over its zenith delay (Black and Eisner, 1984)."""
    return np.asarray(1.001 / np.sqrt(0.002001 + np.sin(elevation_rad) ** 2))


def _cubic(terms: tuple[float, float, float, float], x: Floats) -> Floats:
    return terms[0] + x * (terms[1] + x * (terms[2] + x * terms[3]))
