"""Small simulated networks for the filter, with rays made directly and a background that costs nothing."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.gnss.epochs import NetworkEpoch, Rays, StationEpoch
from streamion.gnss.geodesy import (
    distance_km,
    lat_lon_rad,
    look_angles,
    pierce_point,
    unit_vector,
)
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.signals import pair_id
from streamion.gnss.slant import Sightlines
from streamion.gnss.time import DAY_MS, MINUTE_MS, gps_ms
from streamion.iri.background import Background
from streamion.simulate.ionosphere import SyntheticIonosphere, Truth, magnetic_lat_deg
from streamion.simulate.sites import worldwide_sites

START_MS = gps_ms(datetime(2021, 3, 20, 10))
PAIR = pair_id("C1W-C2W")
SATELLITES = np.arange(1, 31)


class MadeUpBackground(Background):
    """Like the truth as IRI is like the real one: two thirds of it, and an hour early."""

    name = "made-up"

    def __init__(self):
        self._shape = SyntheticIonosphere(1.0, seed=99).vtec_tecu(START_MS, *IONEX_GRID.nodes_rad)

    def levels_tecu(self, time_ms):
        shape = IONEX_GRID.turned(self._shape, time_ms - START_MS + 60 * MINUTE_MS)
        return np.stack([24 * shape, 75 * shape])

    def inclination_rad(self, year):
        return np.arctan(2 * np.tan(np.radians(magnetic_lat_deg(*IONEX_GRID.nodes_rad))))


class Network:
    """GPS-like orbits over a thin shell. Each arc is levelled with an error of 1 TECU."""

    def __init__(self, sites=24, events=(), peak_tecu=45.0):
        self.sites = worldwide_sites(sites) if isinstance(sites, int) else sites
        self.truth = Truth(SyntheticIonosphere(peak_tecu), events)
        chance = np.random.default_rng(1)
        self.satellite_tecu = chance.normal(0, 12, len(SATELLITES))
        self.satellite_tecu -= self.satellite_tecu.mean()
        self.receiver_tecu = chance.normal(0, 25, len(self.sites))
        self._levelling_tecu = chance.normal(0, 1, (len(self.sites), len(SATELLITES)))

    def epochs(self, hours, every_ms=5 * MINUTE_MS, start_ms=START_MS):
        return [
            self.epoch(time_ms)
            for time_ms in range(start_ms, start_ms + round(hours * 60) * MINUTE_MS + 1, every_ms)
        ]

    def epoch(self, time_ms):
        stations_m = np.array(list(self.sites.values()))
        elevation, azimuth = look_angles(stations_m[:, None], _satellites_m(time_ms))
        lat, lon = pierce_point(*lat_lon_rad(stations_m[:, None]), elevation, azimuth)
        offset = self.satellite_tecu + self.receiver_tecu[:, None] + self._levelling_tecu
        station, satellite = seen = np.nonzero(elevation > np.radians(10))
        count = len(station)
        slant_tecu = self.true_slant_tecu(
            Sightlines(time_ms, *lat_lon_rad(stations_m[station]), elevation[seen], azimuth[seen])
        )
        rays = Rays(
            SATELLITES[satellite].astype("i2"), np.full(count, PAIR, "i4"), satellite.astype("i8"),
            slant_tecu + offset[seen], slant_tecu + 100.0 * satellite,
            offset[seen] - 100.0 * satellite, np.ones(count),
            np.zeros(count, bool), np.zeros(count), np.zeros(count),
            elevation[seen], azimuth[seen], lat[seen], lon[seen],
        )  # fmt: skip
        return NetworkEpoch.of(
            time_ms,
            [
                StationEpoch(name, time_ms, place, rays=rays.take(station == i))
                for i, (name, place) in enumerate(self.sites.items())
            ],
        )

    def true_slant_tecu(self, rays):
        return rays.through(lambda lat, lon: self.truth.vtec_tecu(rays.time_ms, lat, lon))

    def error_tecu(self, estimate):
        return estimate.map.vtec_tecu - self.truth.vtec_tecu(estimate.map.time_ms, *IONEX_GRID.nodes_rad)

    def distance_km(self, *names):
        """From each node to the nearest of these stations, or of all."""
        places = [lat_lon_rad(self.sites[name]) for name in names or self.sites]
        return np.min([distance_km(*IONEX_GRID.nodes_rad, *place) for place in places], axis=0)


def _satellites_m(time_ms):
    plane, turn = 2 * np.pi * (SATELLITES % 6) / 6, 2 * np.pi * (time_ms % DAY_MS) / DAY_MS
    along, tilt = 2 * turn + 2 * np.pi * SATELLITES / len(SATELLITES), np.radians(55)
    lon = plane - turn + np.arctan2(np.cos(tilt) * np.sin(along), np.cos(along))
    return 26.56e6 * unit_vector(np.arcsin(np.sin(tilt) * np.sin(along)), lon)


def new_filter(background=None, **options):
    return IonosphereFilter(
        FilterSettings(),
        background or MadeUpBackground(),
        **{"interval_ms": 30_000} | options,
    )


def run(epochs, ionosphere=None, monitor=()):
    ionosphere = ionosphere or new_filter()
    return [
        ionosphere.update(epoch, np.array([each.station not in monitor for each in epoch.stations], bool))
        for epoch in epochs
    ]


def edited(epoch, change, only=None):
    """With `change(station)` applied to the stations named in `only`, or to all. None drops a station."""
    stations = [change(each) if only is None or each.station in only else each for each in epoch.split()]
    return NetworkEpoch.of(epoch.time_ms, [each for each in stations if each is not None])


def with_rays(station, **columns):
    return replace(station, rays=station.rays.with_columns(**columns))


def rms(values, where=True):
    weights = IONEX_GRID.area_weights * where
    return float(np.sqrt(np.sum(weights * values**2) / weights.sum()))


def dcb_ns(estimate, owner):
    (value,) = estimate.biases.dcb_ns[estimate.biases.owner == owner]
    return value
