"""Simulated satellites: true orbits, clocks and code delays, and the ephemerides that they broadcast."""

from dataclasses import dataclass

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.ephemeris import KeplerEphemeris
from streamion.gnss.geodesy import EARTH_ROTATION_RAD_S
from streamion.gnss.signals import (
    BEIDOU,
    GALILEO,
    GPS,
    SPEED_OF_LIGHT_M_S,
    SYSTEMS,
    frequency_hz,
    signal_id,
)
from streamion.gnss.time import BEIDOU_OFFSET_MS, DAY_MS, HOUR_MS, SECOND_MS, WEEK_MS
from streamion.simulate.keyed_random import keys, normal, uniform

RENEWAL_MS = 2 * HOUR_MS
FIRST, SECOND, P_CODE = range(3)
"""The columns of the arrays that hold a value for each of a satellite's signals."""

_CLOCK_SWING_S = 1e-6
_CLOCK_PERIOD_MS = 30 * DAY_MS


@dataclass(frozen=True)
class _Design:
    """A system's nominal orbits and signals."""

    first_number: int
    count: int
    planes: int
    sqrt_a: float
    inclination_deg: float
    max_eccentricity: float
    node_rate_rad_s: float
    gravity_m3_s2: float
    signals: tuple[str, str]
    earth_rate_rad_s: float = EARTH_ROTATION_RAD_S
    toe_after_renewal_ms: int = 0
    week_start_ms: int = 0


# Nominal orbits, with the constants of IS-GPS-200, the Galileo OS SIS ICD and the BeiDou B1I ICD.
_DESIGNS = {
    GPS: _Design(
        first_number=1, count=31, planes=6, sqrt_a=5153.65, inclination_deg=55, max_eccentricity=0.015,
        node_rate_rad_s=-8e-9, gravity_m3_s2=3.986005e14, signals=("1C", "2W"), toe_after_renewal_ms=HOUR_MS,
    ),
    GALILEO: _Design(
        first_number=1, count=24, planes=3, sqrt_a=5440.6, inclination_deg=56, max_eccentricity=5e-4,
        node_rate_rad_s=-5.5e-9, gravity_m3_s2=3.986004418e14, signals=("1C", "5Q"),
    ),
    BEIDOU: _Design(
        first_number=19, count=24, planes=3, sqrt_a=5282.62, inclination_deg=55, max_eccentricity=1e-3,
        node_rate_rad_s=-6.8e-9, gravity_m3_s2=3.986004418e14, signals=("2I", "6I"),
        earth_rate_rad_s=7.292115e-5, toe_after_renewal_ms=BEIDOU_OFFSET_MS, week_start_ms=BEIDOU_OFFSET_MS,
    ),
}  # fmt: skip
SIMULATED_SYSTEMS = "".join(SYSTEMS[system] for system in _DESIGNS)


class Constellation:
    """One system's satellites, on Kepler orbits whose nodes drift."""

    def __init__(self, system: int, seed: int) -> None:
        self._design = design = _DESIGNS[system]
        index = np.arange(design.count)
        self.satellite = system * 100 + design.first_number + index
        key = keys(seed, "satellite", self.satellite)

        slot, plane = np.divmod(index, design.planes)
        in_plane = np.bincount(plane)[plane]
        self._eccentricity = uniform(keys(key, "e"), 0.1, 1) * design.max_eccentricity
        self._perigee_rad = uniform(keys(key, "perigee"), -np.pi, np.pi)
        self._first_anomaly_rad = 2 * np.pi * (slot / in_plane + plane / design.count) - self._perigee_rad
        self._first_node_rad = 2 * np.pi * plane / design.planes + system
        self._mean_clock_s = uniform(keys(key, "clock"), -3e-4, 3e-4)
        self._clock_phase_rad = uniform(keys(key, "swing"), 0, 2 * np.pi)

        signals = np.array([signal_id(name) for name in (*design.signals, "1W")])
        self.signal = np.tile(signals, (design.count, 1))
        self.frequency_hz = frequency_hz(self.satellite[:, None], self.signal)
        dcb_s, c1_minus_p1_s = (_zero_mean(normal(keys(key, name))) * 1e-9 for name in ("dcb", "c1"))
        dcb_s *= 4
        # BeiDou's clock is that of B3I; the others' is that of the pair's ionosphere-free combination.
        gamma = 0 if system == BEIDOU else (self.frequency_hz[:, FIRST] / self.frequency_hz[:, SECOND]) ** 2
        self._tgd_s = dcb_s / (1 - gamma)
        first_s = self._tgd_s + (0.7 * c1_minus_p1_s if system == GPS else 0)
        self.code_delay_s = np.column_stack([first_s, gamma * self._tgd_s, self._tgd_s])

    def state(self, time_ms: int, earlier_s: float = 0.0) -> tuple[Floats, Floats]:
        """Earth-fixed positions in metres, and clock offsets in seconds with relativity."""
        design, e = self._design, self._eccentricity
        mean_rad, node_rad = self._angles_rad(time_ms, earlier_s)
        eccentric_rad = mean_rad
        for _ in range(6):
            eccentric_rad = mean_rad + e * np.sin(eccentric_rad)
        in_plane_m = np.cos(eccentric_rad) - e + 1j * np.sqrt(1 - e**2) * np.sin(eccentric_rad)
        in_plane_m *= design.sqrt_a**2 * np.exp(1j * self._perigee_rad)
        tilt_rad = np.radians(design.inclination_deg)
        equatorial_m = (in_plane_m.real + 1j * in_plane_m.imag * np.cos(tilt_rad)) * np.exp(1j * node_rad)
        position_m = np.column_stack(
            [equatorial_m.real, equatorial_m.imag, in_plane_m.imag * np.sin(tilt_rad)]
        )
        relativity_s = -2 * np.sqrt(design.gravity_m3_s2) * design.sqrt_a * e * np.sin(eccentric_rad)
        return position_m, self._clock(time_ms)[0] + relativity_s / SPEED_OF_LIGHT_M_S**2

    def ephemerides(self, time_ms: int) -> list[KeplerEphemeris]:
        """The sets on the air at `time_ms`."""
        design, renewal = self._design, time_ms // RENEWAL_MS
        toe_ms = renewal * RENEWAL_MS + design.toe_after_renewal_ms
        mean_rad, node_rad = self._angles_rad(toe_ms)
        node_rad = (
            node_rad + design.earth_rate_rad_s * ((toe_ms - design.week_start_ms) % WEEK_MS) / SECOND_MS
        )
        clock_s, drift = self._clock(toe_ms)
        m0, omega0 = (np.angle(np.exp(1j * angle_rad)) for angle_rad in (mean_rad, node_rad))
        return [
            KeplerEphemeris(
                int(satellite), toe_ms, toe_ms, iode=renewal % 32, healthy=True, sqrt_a=design.sqrt_a,
                e=float(self._eccentricity[n]), i0=float(np.radians(design.inclination_deg)),
                omega0=float(omega0[n]), omega=float(self._perigee_rad[n]), m0=float(m0[n]),
                delta_n=0.0, omega_dot=design.node_rate_rad_s, i_dot=0.0,
                cuc=0.0, cus=0.0, crc=0.0, crs=0.0, cic=0.0, cis=0.0,
                af0=float(clock_s[n]), af1=float(drift[n]), af2=0.0, tgd_s=float(self._tgd_s[n]),
            )
            for n, satellite in enumerate(self.satellite)
        ]  # fmt: skip

    def _angles_rad(self, time_ms: int, earlier_s: float = 0.0) -> tuple[Floats, Floats]:
        """Mean anomaly, and the Earth-fixed longitude of the ascending node."""
        design = self._design

        def turned_rad(rate_rad_s: float) -> float:
            return rate_rad_s * time_ms / SECOND_MS % (2 * np.pi) - rate_rad_s * earlier_s

        return (
            self._first_anomaly_rad + turned_rad(np.sqrt(design.gravity_m3_s2) / design.sqrt_a**3),
            self._first_node_rad + turned_rad(design.node_rate_rad_s - design.earth_rate_rad_s),
        )

    def _clock(self, time_ms: int) -> tuple[Floats, Floats]:
        """Offset in seconds, and its rate. It swings slowly, so that it fits a message at any date."""
        angle_rad = self._clock_phase_rad + 2 * np.pi * (time_ms % _CLOCK_PERIOD_MS) / _CLOCK_PERIOD_MS
        rate = _CLOCK_SWING_S * 2 * np.pi * SECOND_MS / _CLOCK_PERIOD_MS
        return self._mean_clock_s + _CLOCK_SWING_S * np.sin(angle_rad), rate * np.cos(angle_rad)


def _zero_mean(values: Floats) -> Floats:
    return np.asarray(values - values.mean())
