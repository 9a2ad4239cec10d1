"""A plausible Solution, made up without a filter, for tests of the outputs."""

from dataclasses import fields, replace
from datetime import datetime

import numpy as np

from streamion.alerts.results import Alert, Anomalies, Place, RegionIndices
from streamion.estimator.solution import CalibratedRays, Solution, StationStatus
from streamion.filter.estimate import Estimate
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch, Rays, StationEpoch
from streamion.gnss.geodesy import distance_km, from_geodetic, pierce_point, slant_factor, thin_shell
from streamion.gnss.harmonics import fit_coefficients, sun_fixed_lon_rad
from streamion.gnss.maps import IONEX_GRID, Grid, IonosphereMap, RegionalMap
from streamion.gnss.shells import Shells
from streamion.gnss.signals import GPS, pair_id, satellite_name
from streamion.gnss.time import gps_ms
from streamion.scores.dstec import DstecScore
from streamion.spp.results import Fix, StationFixes

START_MS = gps_ms(datetime(2024, 3, 20, 12))
EUROPE = Grid(60.0, 40.0, 1.0, -10.0, 20.0, 1.0)
SATELLITES = np.arange(1, 9, dtype="i2")
PAIR = pair_id("C1W-C2W")


def true_vtec_tecu(time_ms, lat_rad, lon_rad):
    """A daytime bulge that follows the Sun, with a north-south tilt."""
    day = (1 + np.cos(lat_rad) * np.cos(sun_fixed_lon_rad(lon_rad, time_ms))) / 2
    return 8 + 50 * day**3 + 3 * np.sin(lat_rad)


def make_alert(time_ms=START_MS, **changes):
    place = Place(10.0, 20.0, 0.0, 20.0, 5.0, 35.0, ("europe",), ("S001",))
    alert = Alert(
        f"high_tec-{time_ms}", "high_tec", "start", time_ms, time_ms, "moderate", 131.2, "TECU", place,
        "VTEC of 131 TECU near 10N 20E",
    )  # fmt: skip
    return replace(alert, **changes)


def make_solution(time_ms=START_MS, *, stations=6, alerts=(), **changes):
    """Stations S000, S001, ...; S000 is a monitor. `alerts` are this epoch's events. `changes` set fields."""
    lat_rad = np.arcsin(np.linspace(0.8, -0.8, stations))
    lon_rad = (np.arange(stations) * 2.399963 + np.pi) % (2 * np.pi) - np.pi
    epoch = NetworkEpoch.of(
        time_ms, [_station(f"S{i:03d}", time_ms, lat_rad[i], lon_rad[i]) for i in range(stations)]
    )
    world = _map(IONEX_GRID, time_ms, lat_rad[:50], lon_rad[:50])
    rays, used = epoch.rays, epoch.ray_station > 0
    bias_tecu, nothing = np.full(len(rays), 4.0), np.zeros(len(rays), bool)
    stec_tecu = rays.levelled_tecu - bias_tecu
    measured = np.where(world.iri_share < 0.5, 1.0, np.nan)
    solution = Solution(
        time_ms=time_ms,
        valid_until_ms=time_ms + 300_000,
        quality="good",
        quality_reason="",
        simulated=True,
        epoch=epoch,
        estimate=Estimate(
            world,
            _biases(epoch),
            used,
            nothing,
            bias_tecu,
            bias_tecu / 10,
            1.4,
            150.0,
            1.0,
            "pyiri",
            {},
            shells=_shells(world),
        ),
        coefficients=fit_coefficients(IONEX_GRID, world.vtec_tecu, time_ms),
        calibrated=CalibratedRays(
            stec_tecu, np.full(len(rays), 0.8), bias_tecu, stec_tecu / slant_factor(rays.elevation_rad)
        ),
        stations=tuple(_status(station, monitor=i == 0) for i, station in enumerate(epoch.stations)),
        dstec=DstecScore(1.9, 9.5, 1200, {"S000": 1.9}),
        spp=tuple(_fixes(station, assimilated=i > 0) for i, station in enumerate(epoch.stations[:20])),
        anomalies=Anomalies(
            events=tuple(alerts),
            active=tuple(alert for alert in alerts if alert.state != "clear"),
            departure_percent=5 * measured,
            roti_tecu_min=0.05 * measured,
            gradient_mm_km=1.5 * measured,
            station_roti_tecu_min={station.station: 0.05 for station in epoch.stations},
            regions={"europe": RegionIndices(30.0, 41.0, 0.2, 5.0, 0.05, np.nan)},
            history_days=3,
        ),
        regional={"europe": _regional(_map(EUROPE, time_ms, lat_rad[:50], lon_rad[:50]))},
    )
    return replace(solution, **changes)


def _map(grid, time_ms, station_lat_rad, station_lon_rad):
    lat_rad, lon_rad = grid.nodes_rad
    away_km = distance_km(lat_rad[..., None], lon_rad[..., None], station_lat_rad, station_lon_rad)
    share = 1 - np.exp(-((away_km.min(axis=-1, initial=20_000) / 3000) ** 2))
    vtec_tecu = true_vtec_tecu(time_ms, lat_rad, lon_rad)
    return IonosphereMap(time_ms, grid, vtec_tecu, 1 + 6 * share, vtec_tecu * (0.9 + 0.1 * share), share)


def _shells(world):
    """Three quarters of the map at 350 km, and the rest at 2500 km."""
    layers = [(0.75, 350.0, 15), (0.25, 2500.0, 12)]
    return Shells(
        tuple(
            fit_coefficients(
                world.grid, share * world.vtec_tecu, world.time_ms, degree, thin_shell(height_km)
            )
            for share, height_km, degree in layers
        )
    )


def _regional(fine):
    """The shells are corrected by 1 TECU at 50 N, and by 0.1 more for each degree north of that."""
    correction_tecu = 1 + 0.1 * (np.degrees(fine.grid.nodes_rad[0]) - 50)
    return RegionalMap(*(getattr(fine, each.name) for each in fields(fine)), correction_tecu)


def _station(name, time_ms, lat_rad, lon_rad):
    elevation_rad, azimuth_rad = np.radians(10.0 * SATELLITES + 5), np.radians(44.0 * SATELLITES)
    pierce = pierce_point(lat_rad, lon_rad, elevation_rad, azimuth_rad)
    levelled_tecu = true_vtec_tecu(time_ms, *pierce) * slant_factor(elevation_rad) + 4
    columns = (
        SATELLITES, PAIR, SATELLITES, levelled_tecu, levelled_tecu - 100, 100, 0.25, False, 0.02, 0.05,
        elevation_rad, azimuth_rad, *pierce,
    )  # fmt: skip
    rays = Rays(*(np.full(8, value, kind) for value, kind in zip(columns, Rays.DTYPES.values(), strict=True)))
    position_m = tuple(from_geodetic(lat_rad, lon_rad).tolist())
    return StationEpoch(
        name, time_ms, position_m, "stream", receiver="SEPT POLARX5", rays=rays, latency_s=0.6
    )


def _status(station, monitor):
    return StationStatus(
        station.station, "monitor" if monitor else "used", "", station.position_m, station.receiver,
        station.time_ms, station.latency_s, 8, 0 if monitor else 8, 2,
    )  # fmt: skip


def _biases(epoch):
    owners = [*map(satellite_name, SATELLITES.tolist()), *(station.station for station in epoch.stations)]
    row = np.arange(len(owners))
    system, pair = np.full(len(row), GPS), np.full(len(row), PAIR)
    return Biases(np.array(owners), row >= 8, system, pair, row % 8 - 3.5, np.full(len(row), 0.1))


def _fixes(station, assimilated):
    fixes = {
        correction: Fix(0.2 * size_m, -0.4 * size_m, 0.4 * size_m, SATELLITES, np.linspace(-1, 1, 8) * size_m)
        for correction, size_m in [("none", 10.0), ("klobuchar", 5.0), ("map", 2.5)]
    }
    return StationFixes(station.station, station.time_ms, assimilated, False, fixes)
