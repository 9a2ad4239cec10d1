"""Positions and clocks from Keplerian broadcast sets (IS-GPS-200 table 20-IV, and its kin)."""

import math
from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from streamion.base.arrays import Floats, Ints
from streamion.gnss.ephemeris import KeplerEphemeris
from streamion.gnss.signals import BEIDOU, GALILEO, GPS, QZSS, SPEED_OF_LIGHT_M_S
from streamion.gnss.time import BEIDOU_OFFSET_MS, SECOND_MS, WEEK_MS

# Each system's interface document has its own GM (m3/s2) and rotation rate of the Earth (rad/s).
_EARTH = {
    GPS: (3.986005e14, 7.2921151467e-5),
    QZSS: (3.986005e14, 7.2921151467e-5),
    GALILEO: (3.986004418e14, 7.2921151467e-5),
    BEIDOU: (3.986004418e14, 7.292115e-5),
}
_BEIDOU_GEO_TILT_RAD = math.radians(5)  # BDS-SIS-ICD-B1I table 5-11
_NEWTON_STEPS = 4  # exact to rounding up to _MAX_ECCENTRICITY
_MAX_ECCENTRICITY = 0.3  # the most in orbit is 0.17, Galileo's E14 and E18

_orbit_terms = attrgetter(
    "sqrt_a", "e", "i0", "omega0", "omega", "m0", "delta_n", "omega_dot", "i_dot",
    "cuc", "cus", "crc", "crs", "cic", "cis",
)  # fmt: skip


def is_plausible(ephemeris: KeplerEphemeris) -> bool:
    """Whether a set can be a real orbit. Some receivers log zeroed or garbled ones."""
    clock = (ephemeris.af0, ephemeris.af1, ephemeris.af2, ephemeris.tgd_s)
    return (
        ephemeris.satellite // 100 in _EARTH
        and 4000 < ephemeris.sqrt_a < 7000
        and 0 <= ephemeris.e < _MAX_ECCENTRICITY
        and all(abs(term) < 1e4 for term in _orbit_terms(ephemeris))
        and all(abs(term) < 1 for term in clock)
    )


def elements(ephemeris: KeplerEphemeris) -> Floats:
    """A set as one row of numbers, so that many can be evaluated at once."""
    system, number = divmod(ephemeris.satellite, 100)
    own_toe_ms = ephemeris.toe_ms - (BEIDOU_OFFSET_MS if system == BEIDOU else 0)
    geostationary = system == BEIDOU and (number <= 5 or number >= 59)
    frame = (ephemeris.toe_ms, own_toe_ms % WEEK_MS / SECOND_MS, geostationary, *_EARTH[system])
    clock = (ephemeris.toc_ms, ephemeris.af0, ephemeris.af1, ephemeris.af2, ephemeris.tgd_s)
    return np.array([*frame, *_orbit_terms(ephemeris), *clock])


def evaluate(rows: Sequence[Floats], time_ms: Ints | int) -> tuple[Floats, Floats]:
    """Earth-fixed positions in metres, and the first signal's clock offsets in seconds, of `elements`."""
    columns = np.array(rows).T
    toe_ms, toe_of_week_s, geostationary, gm, earth_rad_s = columns[:5]
    sqrt_a, e, i0, omega0, omega, m0, delta_n, omega_dot, i_dot, cuc, cus, crc, crs, cic, cis = columns[5:20]
    toc_ms, af0, af1, af2, tgd_s = columns[20:]

    age_s = (time_ms - toe_ms) / SECOND_MS
    anomaly_rad = _eccentric_anomaly_rad(m0 + (np.sqrt(gm) / sqrt_a**3 + delta_n) * age_s, e)
    sin_anomaly, cos_anomaly = np.sin(anomaly_rad), np.cos(anomaly_rad)
    along_rad = np.arctan2(np.sqrt(1 - e * e) * sin_anomaly, cos_anomaly - e) + omega
    sin_twice, cos_twice = np.sin(2 * along_rad), np.cos(2 * along_rad)
    along_rad += cus * sin_twice + cuc * cos_twice
    radius_m = sqrt_a**2 * (1 - e * cos_anomaly) + crs * sin_twice + crc * cos_twice
    inclination_rad = i0 + i_dot * age_s + cis * sin_twice + cic * cos_twice

    y, z = _turned(radius_m * np.sin(along_rad), 0.0, inclination_rad)
    x, y = _turned(radius_m * np.cos(along_rad), y, omega0 + omega_dot * age_s - earth_rad_s * toe_of_week_s)
    y, z = _turned(y, z, geostationary * _BEIDOU_GEO_TILT_RAD)
    x, y = _turned(x, y, -earth_rad_s * age_s)

    clock_age_s = (time_ms - toc_ms) / SECOND_MS
    relativity_s = -2 * np.sqrt(gm) * e * sqrt_a * sin_anomaly / SPEED_OF_LIGHT_M_S**2
    return np.stack([x, y, z], axis=-1), af0 + (af1 + af2 * clock_age_s) * clock_age_s + relativity_s - tgd_s


def _eccentric_anomaly_rad(mean_rad: Floats, e: Floats) -> Floats:
    anomaly_rad = mean_rad
    for _ in range(_NEWTON_STEPS):
        miss_rad = anomaly_rad - e * np.sin(anomaly_rad) - mean_rad
        anomaly_rad = anomaly_rad - miss_rad / (1 - e * np.cos(anomaly_rad))
    return anomaly_rad


def _turned(first: Floats, second: Floats | float, angle_rad: Floats) -> tuple[Floats, Floats]:
    sin, cos = np.sin(angle_rad), np.cos(angle_rad)
    return first * cos - second * sin, first * sin + second * cos
