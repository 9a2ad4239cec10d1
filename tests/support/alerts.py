"""Epochs and maps for the alert rules: made up, simulated and filtered, or read from real files."""

import io
from datetime import datetime

import numpy as np

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.archive.inputs import Reading
from streamion.archive.playback import Archive
from streamion.arcs.station_side import StationSide
from streamion.filter.estimate import Estimate
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.gnss.biases import Biases
from streamion.gnss.epochs import NetworkEpoch, Rays, StationEpoch
from streamion.gnss.geodesy import distance_km, pierce_point, unit_vector
from streamion.gnss.maps import IONEX_GRID, IonosphereMap
from streamion.gnss.orbits import Orbits
from streamion.gnss.time import MINUTE_MS, gps_ms
from streamion.iri.background import open_background
from streamion.store.state import read_state, write_state

NOON_MS = gps_ms(datetime(2024, 3, 20, 12))
LINKS = 8


def station(name, lat_deg, lon_deg, time_ms, **columns):
    """Eight links that stand still, from 35 to 80 degrees of elevation."""
    lat_rad, lon_rad = np.radians([lat_deg, lon_deg])
    elevation_rad, azimuth_rad = np.radians(np.linspace(35, 80, LINKS)), np.arange(LINKS) * 2.4
    pierce_lat_rad, pierce_lon_rad = pierce_point(lat_rad, lon_rad, elevation_rad, azimuth_rad)
    values = dict.fromkeys(Rays.DTYPES, 0) | {
        "satellite": np.arange(1, LINKS + 1),
        "arc": np.arange(LINKS),
        "elevation_rad": elevation_rad,
        "azimuth_rad": azimuth_rad,
        "pierce_lat_rad": pierce_lat_rad,
        "pierce_lon_rad": pierce_lon_rad,
    }
    rays = Rays(**{key: np.full(LINKS, value, Rays.DTYPES[key]) for key, value in (values | columns).items()})
    return StationEpoch(name, time_ms, tuple(6.371e6 * unit_vector(lat_rad, lon_rad)), rays=rays)


def epoch_at(time_ms, sites):
    return NetworkEpoch.of(time_ms, [station(name, *site, time_ms) for name, site in sites.items()])


def estimate_of(epoch, vtec_tecu=20.0, sigma_tecu=1.0, iri_share=0.1, background_tecu=20.0, problems=()):
    """As from a filter that used every ray, and found no bias."""
    layers = (
        np.full(IONEX_GRID.shape, layer, float)
        for layer in (vtec_tecu, sigma_tecu, background_tecu, iri_share)
    )
    used, zeros = np.ones(len(epoch.rays), bool), np.zeros(len(epoch.rays))
    ionosphere = IonosphereMap(epoch.time_ms, IONEX_GRID, *layers)
    problems = dict.fromkeys(problems, "its code is nonsense")
    return Estimate(ionosphere, Biases.empty(), used, ~used, zeros, zeros, 0.0, 100.0, 1.0, "none", problems)


def blob(lat_deg, lon_deg, radius_km=1000):
    """1 at the place, falling off as a Gaussian."""
    away_km = distance_km(*IONEX_GRID.nodes_rad, *np.radians([lat_deg, lon_deg]))
    return np.exp(-0.5 * (away_km / radius_km) ** 2)


def watch(steps, monitor=None):
    """Every alert step that pairs of an epoch and an estimate give."""
    monitor = monitor or AnomalyMonitor(AlertSettings())
    return [alert for epoch, estimate in steps for alert in monitor.update(epoch, estimate).events]


def story(alerts, start_ms=NOON_MS):
    return [(alert.state, alert.severity, (alert.time_ms - start_ms) / MINUTE_MS) for alert in alerts]


def without_map(epochs, **layers):
    """For the rules that need only the phase."""
    return ((epoch, estimate_of(epoch, iri_share=1.0, **layers)) for epoch in epochs)


def filtered(epochs, interval_ms, held_out=()):
    """Each epoch, the real filter's estimate, and which stations it was given."""
    ionosphere = IonosphereFilter(FilterSettings(), open_background("pyiri"), interval_ms=interval_ms)
    for epoch in epochs:
        assimilate = np.array([station.station not in held_out for station in epoch.stations], bool)
        yield epoch, ionosphere.update(epoch, assimilate), assimilate


def real_epochs(paths, **reading):
    with Archive(Reading(**reading)) as archive:
        archive.read(paths)
        yield from archive.epochs(StationSide(Orbits(), reading.get("interval_ms", 30_000)))


def through_a_file(state):
    """As a checkpoint returns it."""
    write_state(file := io.BytesIO(), state)
    return read_state(file)
