"""`roti` and `flare` on made-up phases, where each kind of fault can be set apart."""

import numpy as np
import pytest

from streamion.alerts.anomalies import AnomalyMonitor
from streamion.alerts.thresholds import AlertSettings
from streamion.gnss.epochs import NetworkEpoch
from tests.support.alerts import (
    LINKS,
    NOON_MS,
    estimate_of,
    station,
    story,
    through_a_file,
    watch,
    without_map,
)

SAMPLES = 120
NIGHT, NIGHT_NEXT_DOOR, NIGHT_FAR = (0, 150), (0.3, 150), (5, 155)
DAY = [(0, 0), (30, 20), (-20, -30), (40, -10)]
QUIET = np.zeros((SAMPLES, LINKS))


def noise(seed=0, links=LINKS):
    return np.random.default_rng(seed).normal(size=(SAMPLES, links))


def bubbles(seed=0):
    return np.cumsum(noise(seed), axis=0)


def rise(tecu=6.0, minutes=3):
    return QUIET + tecu * np.clip((np.arange(SAMPLES)[:, None] - 40) / (2 * minutes), 0, 1)


def epochs(phases_tecu, every=1):
    """From each site's phase, a row for each 30 s."""
    rates = {site: 2 * np.diff(phase, axis=0, prepend=phase[:1]) for site, phase in phases_tecu.items()}
    for now in range(10, SAMPLES, every):
        time_ms = NOON_MS + now * 30_000
        stations = [
            station(
                f"S{index}",
                *site,
                time_ms,
                phase_tecu=phases_tecu[site][now],
                rate_tecu_min=rate[now],
                roti_tecu_min=rate[now - 9 : now + 1].std(axis=0),
            )
            for index, (site, rate) in enumerate(rates.items())
        ]
        yield NetworkEpoch.of(time_ms, stations)


def alerts_of(phases_tecu, every=1, **layers):
    return watch(without_map(epochs(phases_tecu, every), **layers))


def starts(alerts):
    return [(alert.kind, set(alert.where.stations)) for alert in alerts if alert.state == "start"]


def test_one_station_under_bubbles_is_enough():
    assert starts(alerts_of({NIGHT: bubbles()})) == [("roti", {"S0"})]


def test_stations_under_the_same_bubbles_give_one_alert():
    assert starts(alerts_of({NIGHT: bubbles(), NIGHT_FAR: bubbles(1)})) == [("roti", {"S0", "S1"})]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(noise, id="noisy phase"),
        pytest.param(lambda seed: QUIET + np.cumsum(noise(seed, 1), axis=0), id="all links wander as one"),
        pytest.param(lambda seed: rise(minutes=0.5) * noise(seed)[0], id="every link slips unnoticed"),
        pytest.param(lambda seed: bubbles(seed) * (np.arange(LINKS) < 2), id="two bad links"),
    ],
)
def test_a_lone_broken_receiver_raises_nothing(fault, seed):
    assert not alerts_of({NIGHT: fault(seed)})


def test_a_quiet_neighbour_under_the_same_sky_overrules_a_station():
    assert not alerts_of({NIGHT: bubbles(), NIGHT_NEXT_DOOR: QUIET})


def test_by_day_or_when_distrusted_a_station_needs_a_second():
    assert not alerts_of({(0, 0): bubbles()})
    assert not alerts_of({NIGHT: bubbles()}, problems=["S0"])
    assert starts(alerts_of({(0, 0): bubbles(), (5, 5): bubbles(1)})) == [("roti", {"S0", "S1"})]


def test_roti_is_published_by_station_region_and_cell_without_the_broken_receiver():
    monitor = AnomalyMonitor(AlertSettings())
    for epoch in epochs({NIGHT: bubbles(), (45, 150): QUIET, (-45, 150): noise()}):
        result = monitor.update(epoch, estimate_of(epoch))
    assert result.station_roti_tecu_min["S0"] == pytest.approx(
        np.median(epoch.stations[0].rays.roti_tecu_min)
    )
    assert result.regions["equatorial"].roti_tecu_min > 1 and result.regions["north-mid"].roti_tecu_min == 0
    assert np.isnan(result.regions["south-mid"].roti_tecu_min)
    assert result.roti_tecu_min[35, 66] > 1 and np.isnan(result.roti_tecu_min[35, 36])


@pytest.mark.parametrize("every, start_minute", [(1, 20.5), (2, 21), (10, 25)])
def test_a_flare_is_one_alert_and_no_roti_whatever_the_interval(every, start_minute):
    alerts = alerts_of({site: rise() for site in DAY} | {NIGHT: QUIET}, every)
    assert starts(alerts) == [("flare", {"S0", "S1", "S2", "S3"})]
    assert story(alerts)[0][2] == start_minute and alerts[-1].state == "clear"


@pytest.mark.parametrize(
    "phases_tecu",
    [
        pytest.param({DAY[0]: rise(), DAY[1]: rise(), DAY[2]: QUIET}, id="two stations"),
        pytest.param({(lat, lon + 180): rise() for lat, lon in DAY}, id="at night"),
        pytest.param({site: -rise() for site in DAY}, id="a fall"),
        pytest.param({site: QUIET + 0.3 * np.arange(SAMPLES)[:, None] for site in DAY}, id="a steady dawn"),
        pytest.param({site: rise() * (np.arange(LINKS) < 5) for site in DAY}, id="on some links only"),
        pytest.param({(45, lon): rise(2) for lon in range(4)}, id="slowly over one country"),
        pytest.param({(n, 9 * n): rise() * (n < 3) for n in range(8)}, id="at a minority of stations"),
    ],
)
def test_other_rises_are_no_flare(phases_tecu):
    assert not [alert for alert in alerts_of(phases_tecu) if alert.kind == "flare"]


def test_a_restart_in_the_middle_changes_nothing():
    run = list(without_map(epochs({site: rise() for site in DAY} | {NIGHT: bubbles()})))
    monitor, alerts = AnomalyMonitor(AlertSettings()), []
    for start in range(0, len(run), 6):
        alerts += watch(run[start : start + 6], monitor)
        state, monitor = through_a_file(monitor.snapshot()), AnomalyMonitor(AlertSettings())
        monitor.restore(state)
    assert alerts == watch(run) and {alert.kind for alert in alerts} == {"roti", "flare"}
