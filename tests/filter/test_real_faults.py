"""Real observations with a fault added, epoch by epoch as in a live run: the map stays within two sigmas."""

from functools import cache

import numpy as np
import pytest

from streamion.arcs.station_side import StationSide
from streamion.base.arrays import runs
from streamion.filter.filter import FilterSettings, IonosphereFilter
from streamion.formats.bias_sinex import read_bias_sinex
from streamion.formats.files import read_file
from streamion.formats.rinex.navigation import read_navigation
from streamion.formats.rinex.observations import read_observations
from streamion.formats.sp3 import read_sp3
from streamion.gnss.epochs import NetworkEpoch
from streamion.gnss.geodesy import lat_lon_rad
from streamion.gnss.orbits import Orbits
from streamion.gnss.signals import signal_id
from streamion.gnss.time import DAY_MS, HOUR_MS
from streamion.iri.background import open_background
from streamion.research.debias import ray_biases
from tests.support.excerpts import excerpt

pytestmark = pytest.mark.slow
INTERVAL_MS = 60_000


@cache
def observed(path, last_h):
    """A station's GPS cells of the first hours, and its position."""
    file = read_observations("".join(excerpt(path, 0, last_h)).encode("latin-1"), systems="G")
    return file.observations.take(file.observations.time_ms % INTERVAL_MS == 0), file.infos[0].position_m


def hours_of(cells):
    return cells.time_ms % DAY_MS / HOUR_MS


def live(folder, names, last_h, edit=lambda name, cells: cells):
    """Each epoch and its estimate. `edit` changes a station's cells."""
    orbits = Orbits()
    if path := next(folder.glob("orbits/COD*"), None):
        orbits.add_precise(read_sp3(read_file(path)))
    else:
        for ephemeris in read_navigation(read_file(next(folder.glob("orbits/*")))).ephemerides:
            orbits.add(ephemeris)
    side, by_time = StationSide(orbits, INTERVAL_MS), {}
    for name in names:
        cells, position_m = observed(next(folder.glob(f"obs/{name}*")), last_h)
        side.locate(name, position_m)
        cells = edit(name, cells)
        for time_ms, rows in runs(cells.time_ms):
            by_time.setdefault(time_ms, {})[name] = cells.take(rows)
    ionosphere = IonosphereFilter(FilterSettings(), open_background("pyiri"), interval_ms=INTERVAL_MS)
    epochs = [
        NetworkEpoch.of(time_ms, side.observe(time_ms, by_time[time_ms])) for time_ms in sorted(by_time)
    ]
    return [(epoch, ionosphere.update(epoch, np.ones(len(epoch.stations), bool))) for epoch in epochs]


def sigmas_off(faulty, sound, name):
    """At each epoch, how many of its sigmas the faulty run's VTEC above a station is from the sound one's."""
    place = lat_lon_rad(next(each.position_m for each in sound[0][0].stations if each.station == name))
    right = {epoch.time_ms: estimate.map for epoch, estimate in sound}
    maps = [estimate.map for _, estimate in faulty]
    off = [
        each.grid.sample((each.vtec_tecu - right[each.time_ms].vtec_tecu) / each.sigma_tecu, *place)
        for each in maps
    ]
    return np.abs(off)


FAR_APART = ("ALIC", "ABPO", "AIRA", "BAKO")


@pytest.fixture(scope="module")
def sound(data):
    return live(data / "2020-001", FAR_APART, 3)


@pytest.mark.parametrize("m_s", [1e-3, -1 / 3600])
@pytest.mark.parametrize("whose", ["receiver", "satellite"])
def test_a_phase_that_leaves_its_code(data, sound, m_s, whose):
    rays = sound[150][0].split()[2].rays
    highest = rays.satellite[rays.elevation_rad.argmax()]

    def drifting(name, cells):
        chosen = name == "ALIC" if whose == "receiver" else cells.satellite == highest
        drift_m = m_s * 3600 * np.maximum(hours_of(cells) - 2, 0) * (cells.signal >= signal_id("2A"))
        return cells.with_columns(phase_m=cells.phase_m + drift_m * chosen)

    off = sigmas_off(live(data / "2020-001", FAR_APART, 3, drifting), sound, "ALIC")

    assert off.max() < 2, off[118::3].round(1)


def test_two_of_three_biases_jump_in_a_gap(data):
    names = "BRUX", "BOR1", "CEBR"

    def with_a_gap(name, cells):
        return cells.take((hours_of(cells) < 2) | (hours_of(cells) >= 3))

    def jumped(name, cells):
        step_m = 3.0 * (name != "BRUX") * (hours_of(cells) >= 3) * (cells.signal == signal_id("2W"))
        return with_a_gap(name, cells.with_columns(code_m=cells.code_m + step_m))

    faulty, sound = (live(data / "2020-001", names, 4, edit) for edit in (jumped, with_a_gap))
    assert not any(each.station_problems for _, each in sound)
    assert max(sigmas_off(faulty, sound, name).max() for name in names) < 2


def test_a_lone_station_under_bubbles_has_an_honest_sigma(data):
    """The truth is its levelled rays less CAS's biases."""
    published = read_bias_sinex(read_file(next(data.glob("2024-010/reference/CAS*"))))
    for epoch, estimate in live(data / "2024-010", ["BELE"], 5)[60::20]:
        true_tecu = ray_biases(published, "BELE", epoch.rays)[0].sum(axis=0)
        sigmas = np.nanmedian((estimate.bias_tecu - true_tecu) / estimate.bias_sigma_tecu)
        place = lat_lon_rad(epoch.stations[0].position_m)
        vtec_tecu, sigma_tecu = estimate.map.grid.sample(
            np.array([estimate.map.vtec_tecu, estimate.map.sigma_tecu]), *place
        )
        high = epoch.rays.elevation_rad > np.radians(40)
        truth_tecu = np.nanmedian(
            ((epoch.rays.levelled_tecu - true_tecu) * np.sin(epoch.rays.elevation_rad))[high]
        )

        assert abs(sigmas) < 2 and abs(vtec_tecu - truth_tecu) < 2 * sigma_tecu
        assert not estimate.station_problems
