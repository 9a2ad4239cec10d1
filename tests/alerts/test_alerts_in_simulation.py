"""The map's rules behind the real arcs and filter, on simulated networks."""

from datetime import datetime

import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.formats.files import read_file
from streamion.formats.ionex import read_ionex
from streamion.gnss.geodesy import distance_km
from streamion.gnss.regions import Region
from streamion.gnss.time import HOUR_MS, MINUTE_MS, gps_ms
from streamion.simulate.demo import demo_simulation, quiet_history
from streamion.simulate.events import Storm
from streamion.simulate.receivers import Imperfections
from streamion.simulate.sites import regional_sites
from tests.support.alerts import filtered
from tests.support.simulation import BiasJump, NonsenseCode, Outage, Simulation

pytestmark = pytest.mark.slow
START_MS = gps_ms(datetime(2025, 3, 20, 17))


def alerts_of(simulation, minutes, regions=()):
    monitor, alerts = AnomalyMonitor(AlertSettings(), regions), []
    monitor.seed(quiet_history(simulation, days=1))
    for epoch, estimate, _ in filtered(
        simulation.network_epochs(minutes * MINUTE_MS), simulation.interval_ms
    ):
        alerts += monitor.update(
            epoch, estimate, converging=epoch.time_ms < simulation.start_ms + HOUR_MS
        ).events
    for alert in alerts:
        print(f"minute {(alert.time_ms - simulation.start_ms) / MINUTE_MS}: {alert.id} {alert.message}")
    return alerts


def away_km(alert, lat_deg, lon_deg):
    return distance_km(*np.radians([alert.where.lat_deg, alert.where.lon_deg, lat_deg, lon_deg]))


def test_the_pacific_peak_of_2014_300_is_high_tec(data):
    maps = read_ionex(read_file(next((data / "ionex").glob("igsg3000.14i*")))).maps
    index, row, column = np.unravel_index(np.argmax(maps.vtec_tecu), maps.vtec_tecu.shape)
    peak_deg = maps.grid.lat_deg[row], maps.grid.lon_deg[column]
    start_ms = int(maps.time_ms[index]) - 2 * HOUR_MS
    simulation = Simulation(
        regional_sites(*peak_deg, 16, 900), start_ms, quiet=maps, systems="G", interval_ms=60_000
    )
    alerts = [alert for alert in alerts_of(simulation, 121) if alert.kind == "high_tec"]
    assert len({alert.id for alert in alerts}) == 1 and alerts[-1].state != "clear"
    assert alerts[-1].severity == "moderate" and 125 <= alerts[-1].value <= 150
    assert away_km(alerts[-1], *peak_deg) < 2000


@pytest.mark.parametrize("change, level", [(0.8, 0.43), (-0.45, -0.30)])
def test_a_regional_storm_is_found_within_15_minutes_and_cleared(change, level):
    storm = Storm(START_MS + 70 * MINUTE_MS, 40, -95, duration_ms=70 * MINUTE_MS, change=change)
    sites = regional_sites(40, -95, 25, 900)
    alerts = alerts_of(Simulation(sites, START_MS, events=[storm], systems="G", interval_ms=60_000), 175)
    start, *_, clear = departures = [alert for alert in alerts if alert.kind == "tec_departure"]
    crossed_ms = storm.start_ms + storm.ramp_ms * np.arcsin(np.sqrt(level / change)) * 2 / np.pi
    print(f"found {(start.time_ms - crossed_ms) / MINUTE_MS:.1f} min after the truth crossed the level")
    assert len({alert.id for alert in departures}) == 1
    assert storm.start_ms < start.time_ms <= crossed_ms + 15 * MINUTE_MS
    assert away_km(start, 40, -95) < 1500 and start.value * change > 0
    assert clear.state == "clear" and "below the threshold" in clear.message
    assert not [alert for alert in alerts if alert.kind in ("flare", "roti")]


def test_a_small_storm_over_one_region_of_a_global_network_is_found_within_30_minutes():
    storm = Storm(START_MS + 70 * MINUTE_MS, 48, 10, radius_km=600)
    simulation = Simulation(60, START_MS, events=[storm], systems="G", interval_ms=120_000)
    [alert] = alerts_of(simulation, 100, [Region("home", 44, 52, 4, 16)])
    assert (alert.kind, alert.where.regions) == ("tec_departure", ("home",))
    assert alert.time_ms > storm.start_ms and alert.area_km2 < AlertSettings.departure_min_area_km2


def test_slips_outages_and_broken_receivers_raise_nothing():
    now_ms = START_MS + 70 * MINUTE_MS
    faults = [
        BiasJump("SIM001", now_ms, 30),
        NonsenseCode("SIM002", now_ms),
        Outage("SIM003", now_ms, now_ms + 10 * MINUTE_MS),
    ]
    slipping = Imperfections(flagged_slip_every_ms=2 * HOUR_MS, silent_slip_every_ms=2 * HOUR_MS)
    simulation = Simulation(
        30, START_MS, systems="G", imperfections=slipping, faults=faults, interval_ms=60_000
    )
    assert not alerts_of(simulation, 130)


def test_the_demo_shows_each_of_its_events():
    demo = demo_simulation()
    simulation = Simulation(demo.sites, demo.start_ms, quiet=demo.quiet, events=demo.truth.events)
    started = [alert.kind for alert in alerts_of(simulation, 120) if alert.state == "start"]
    assert sorted(started) == ["flare", "high_tec", "roti", "tec_departure"]
