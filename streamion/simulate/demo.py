"""The demo's network and events: a flare, bubbles and a storm, again and again."""

from collections.abc import Mapping
from datetime import datetime

import numpy as np

from streamion.base.arrays import Floats
from streamion.gnss.geodesy import Angles, Position, distance_km, lat_lon_rad
from streamion.gnss.maps import MapSeries
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, from_utc, gps_ms, to_utc
from streamion.simulate.events import Bubbles, Flare, Storm
from streamion.simulate.ionosphere import (
    Disturbance,
    Ionosphere,
    SyntheticIonosphere,
    as_maps,
    bell,
    local_time_h,
    magnetic_lat_deg,
)
from streamion.simulate.simulation import Simulation
from streamion.simulate.sites import worldwide_sites

DEMO_START_MS = gps_ms(datetime(2025, 3, 20, 17))
"""An equinox, with afternoon over South America and dusk over Africa."""
DEMO_STATIONS = 80

_CYCLE_MS = 4 * HOUR_MS
_QUIET_PEAK_TECU = 80.0
_STORM_PEAK_TECU = 160.0
_NEIGHBOURHOOD_KM = 2000.0


class DemoEvents:
    """The demo's events: every four hours a flare, bubbles and a storm, where time and stations suit."""

    def __init__(self, start_ms: int, sites: Mapping[str, Position], quiet: Ionosphere) -> None:
        self._start_ms = start_ms
        self._quiet = quiet
        self._lat_rad, self._lon_rad = lat_lon_rad(np.array(list(sites.values())))
        self._cycle: tuple[int, tuple[Flare, Bubbles, Storm]] | None = None

    def events(self, time_ms: int) -> tuple[Flare, Bubbles, Storm]:
        """The events of the cycle that `time_ms` is in."""
        begin_ms = time_ms - (time_ms - self._start_ms) % _CYCLE_MS
        if self._cycle is None or self._cycle[0] != begin_ms:
            flare = Flare(begin_ms + 42 * MINUTE_MS, decay_ms=15 * MINUTE_MS)
            bubbles, storm = self._bubbles(begin_ms + 55 * MINUTE_MS), self._storm(begin_ms + 70 * MINUTE_MS)
            self._cycle = begin_ms, (flare, bubbles, storm)
        return self._cycle[1]

    def added_tecu(
        self, time_ms: int, lat_rad: Angles, lon_rad: Angles, quiet_tecu: Floats
    ) -> Floats | float:
        events: tuple[Disturbance, ...] = self.events(time_ms) if time_ms >= self._start_ms else ()
        return sum((event.added_tecu(time_ms, lat_rad, lon_rad, quiet_tecu) for event in events), 0.0)

    def _bubbles(self, start_ms: int) -> Bubbles:
        evening = bell((local_time_h(start_ms, self._lon_rad) - 21 + 12) % 24 - 12, 1.5)
        equatorial = bell(magnetic_lat_deg(self._lat_rad, self._lon_rad), 10)
        lat_deg, lon_deg = self._best_site_deg(evening * equatorial)
        return Bubbles(start_ms, lat_deg, lon_deg, 70 * MINUTE_MS, ramp_ms=10 * MINUTE_MS, radius_km=550.0)

    def _storm(self, start_ms: int) -> Storm:
        duration_ms, ramp_ms = 110 * MINUTE_MS, 40 * MINUTE_MS
        quiet_tecu = self._quiet.vtec_tecu(start_ms + duration_ms // 2, self._lat_rad, self._lon_rad)
        lat_deg, lon_deg = self._best_site_deg((quiet_tecu / quiet_tecu.max()) ** 2)
        away_km = distance_km(self._lat_rad, self._lon_rad, np.radians(lat_deg), np.radians(lon_deg))
        change = _STORM_PEAK_TECU / quiet_tecu[away_km < _NEIGHBOURHOOD_KM].max() - 1
        return Storm(start_ms, lat_deg, lon_deg, duration_ms, ramp_ms, 1200.0, min(float(change), 2.0))

    def _best_site_deg(self, merit: Floats) -> tuple[float, float]:
        """The site whose merit, times that of its neighbourhood, is highest."""
        candidates = np.argsort(merit)[-200:]
        lat_rad, lon_rad = self._lat_rad[candidates], self._lon_rad[candidates]
        apart_km = distance_km(lat_rad[:, None], lon_rad[:, None], self._lat_rad, self._lon_rad)
        best = np.argmax(merit[candidates] * (bell(apart_km, _NEIGHBOURHOOD_KM) @ merit))
        return float(np.degrees(lat_rad[best])), float(np.degrees(lon_rad[best]))


def demo_simulation(
    start_ms: int = DEMO_START_MS,
    sites: int | Mapping[str, Position] = DEMO_STATIONS,
    interval_ms: int = 30 * SECOND_MS,
) -> Simulation:
    """Forty quiet minutes, then the `DemoEvents`."""
    sites = worldwide_sites(sites) if isinstance(sites, int) else sites
    quiet = SyntheticIonosphere(_QUIET_PEAK_TECU)
    events = DemoEvents(start_ms, sites, quiet)
    return Simulation(sites, start_ms, quiet=quiet, events=[events], interval_ms=interval_ms)


def quiet_history(simulation: Simulation, days: int = 5) -> MapSeries:
    """Hourly maps, on UTC hours, of the days before the start with no events: what is normal."""
    end_ms = from_utc(to_utc(simulation.start_ms).replace(minute=0, second=0))
    return as_maps(simulation.quiet, end_ms - days * DAY_MS, end_ms)
