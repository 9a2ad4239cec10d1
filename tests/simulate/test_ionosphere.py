from dataclasses import replace

import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.gnss.geodesy import distance_km, lat_lon_rad
from streamion.gnss.harmonics import fit_coefficients
from streamion.gnss.maps import IONEX_GRID
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, to_utc
from streamion.simulate.demo import DEMO_START_MS, demo_simulation, quiet_history
from streamion.simulate.events import Bubbles, Flare, Storm
from streamion.simulate.ionosphere import (
    MappedIonosphere,
    SyntheticIonosphere,
    Truth,
    as_maps,
    cos_solar_zenith,
    local_time_h,
)
from streamion.simulate.sites import regional_sites
from tests.support.events import TravellingDisturbance, Trough
from tests.support.simulation import Simulation

START_MS = DEMO_START_MS
QUIET = SyntheticIonosphere()
NODES_RAD = IONEX_GRID.nodes_rad


def added_tecu(event, after_ms, lat_deg, lon_deg):
    place = START_MS + after_ms, np.radians(lat_deg), np.radians(lon_deg)
    return Truth(QUIET, [event]).vtec_tecu(*place) - QUIET.vtec_tecu(*place)


def test_the_made_up_ionosphere_has_two_afternoon_crests_that_degree_15_cannot_fit():
    vtec_tecu = QUIET.vtec_tecu(START_MS, *NODES_RAD)
    _, column = np.unravel_index(vtec_tecu.argmax(), vtec_tecu.shape)
    assert 13 < local_time_h(START_MS, NODES_RAD[1][0, column]) < 17
    meridian = vtec_tecu[:, column]
    crests = (meridian[1:-1] > np.maximum(meridian[:-2], meridian[2:])) & (meridian[1:-1] > 45)
    assert crests.sum() == 2 and 1 < vtec_tecu.min() < 6 and 50 < vtec_tecu.max() < 70
    assert fit_coefficients(IONEX_GRID, vtec_tecu, START_MS).fit_rms_tecu > 0.3


def test_a_map_as_truth_goes_on_with_the_sun_after_its_end():
    maps = as_maps(QUIET, START_MS, START_MS + HOUR_MS)
    truth = MappedIonosphere(maps)
    np.testing.assert_allclose(truth.vtec_tecu(START_MS, *NODES_RAD), maps.vtec_tecu[0], atol=1e-6)
    later_tecu = truth.vtec_tecu(START_MS + 2 * HOUR_MS, *NODES_RAD)
    np.testing.assert_allclose(later_tecu[:, :-3], maps.vtec_tecu[1, :, 3:], atol=1e-6)
    with pytest.raises(InputError, match="missing values"):
        MappedIonosphere(replace(maps, vtec_tecu=maps.vtec_tecu * np.nan))


def test_a_flare_raises_only_the_day_side():
    rise_tecu = added_tecu(Flare(START_MS), 3 * MINUTE_MS, *np.degrees(NODES_RAD))
    assert rise_tecu.max() == pytest.approx(8, abs=0.05)
    assert ((rise_tecu > 0) == (cos_solar_zenith(START_MS + 3 * MINUTE_MS, *NODES_RAD) > 0)).all()


@pytest.mark.parametrize("kind", [Storm, Bubbles, TravellingDisturbance, Trough])
def test_a_regional_event_leaves_other_places_and_times_alone(kind):
    event, nodes_deg = kind(START_MS, 10, 179), np.degrees(NODES_RAD)
    near = distance_km(*NODES_RAD, *np.radians([10, 179])) < 3000
    during_tecu = added_tecu(event, HOUR_MS, *nodes_deg)
    assert np.abs(during_tecu[near]).max() > 0.9 and not during_tecu[~near].any()
    assert not added_tecu(event, 0, *nodes_deg).any() and not added_tecu(event, 2 * HOUR_MS, *nodes_deg).any()


@pytest.mark.parametrize("change", [0.8, -0.5])
def test_a_storm_changes_vtec_by_its_share(change):
    quiet_tecu = QUIET.vtec_tecu(START_MS + HOUR_MS, *np.radians([45, 10]))
    assert added_tecu(Storm(START_MS, 45, 10, change=change), HOUR_MS, 45, 10) == pytest.approx(
        change * quiet_tecu
    )


def test_a_disturbance_travels_at_its_speed():
    wave = TravellingDisturbance(START_MS, 50, 10, azimuth_deg=0, speed_m_s=111.2 / 0.6)
    lat_deg = np.linspace(48, 52, 20)
    moved_tecu = added_tecu(wave, HOUR_MS + 10 * MINUTE_MS, lat_deg + 1, 10)
    np.testing.assert_allclose(moved_tecu, added_tecu(wave, HOUR_MS, lat_deg, 10), atol=0.01)


def test_bubbles_raise_roti_far_above_the_quiet_level():
    def median_roti(events):
        simulation = Simulation(regional_sites(9, 39, 1), START_MS + HOUR_MS, events=events)
        *_, epoch = simulation.network_epochs(8 * MINUTE_MS)
        return np.nanmedian(epoch.rays.roti_tecu_min[epoch.rays.elevation_rad > np.radians(30)])

    assert median_roti([]) < 0.1 and 1 < median_roti([Bubbles(START_MS, 9, 39)]) < 4


def test_the_demo_is_quiet_at_first_and_then_has_a_storm_over_stations_in_every_cycle():
    simulation = demo_simulation()
    truth, sites_rad = simulation.truth, lat_lon_rad(np.array(list(simulation.sites.values())))
    for cycle_ms in range(START_MS, START_MS + DAY_MS, 4 * HOUR_MS):
        calm = cycle_ms + 40 * MINUTE_MS, *NODES_RAD
        assert (truth.vtec_tecu(*calm) == truth.quiet.vtec_tecu(*calm)).all()
        stormy = cycle_ms + 125 * MINUTE_MS, *sites_rad
        assert 135 < truth.vtec_tecu(*stormy).max() < 175
        assert np.sum(truth.vtec_tecu(*stormy) > 1.43 * truth.quiet.vtec_tecu(*stormy)) >= 2


def test_the_demos_history_is_quiet_and_ends_before_the_start():
    history = quiet_history(demo_simulation(sites=5), days=1)
    assert START_MS - HOUR_MS < history.time_ms[-1] <= START_MS
    assert len(history.time_ms) == 25 and to_utc(history.time_ms[0]).strftime("%M%S") == "0000"
    assert history.vtec_tecu.max() < 100
