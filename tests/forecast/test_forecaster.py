"""The forecast on a made-up ionosphere, and on its way to a subscriber."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from pydantic_core import to_json

from streamion import client
from streamion.forecast.forecaster import Forecaster
from streamion.gnss.maps import IONEX_GRID, IonosphereMap
from streamion.gnss.time import DAY_MS, HOUR_MS, MINUTE_MS, parse_utc
from streamion.history.maps import History
from streamion.iri.background import open_background
from streamion.outputs.forecast_payload import forecast_payload
from streamion.simulate.ionosphere import SyntheticIonosphere, as_maps
from tests.support.alerts import blob, through_a_file
from tests.support.schemas import check_message

START_MS = parse_utc("2020-01-01T06:00")
TRUTH = SyntheticIonosphere()
EVERYWHERE = np.ones(IONEX_GRID.shape, bool)
PAST = as_maps(TRUTH, START_MS - 3 * DAY_MS, START_MS, 2 * HOUR_MS)


def true_tecu(time_ms):
    return TRUTH.vtec_tecu(time_ms, *IONEX_GRID.nodes_rad)


def map_at(time_ms, factor=1.0, iri_share=0.0):
    vtec_tecu, flat = true_tecu(time_ms) * factor, np.ones(IONEX_GRID.shape)
    return IonosphereMap(time_ms, IONEX_GRID, vtec_tecu, 0.5 * flat, vtec_tecu, iri_share * flat)


def forecaster(*seeds, background="none"):
    history = History()
    for maps in seeds:
        history.seed(maps)
    return Forecaster(history, open_background(background))


def issue(forecaster, time_ms=START_MS, factor=1.0):
    return forecaster.update(map_at(time_ms, factor), EVERYWHERE, 30_000)


def rms(error_tecu):
    return np.sqrt(np.sum(IONEX_GRID.area_weights * error_tecu**2))


def test_it_starts_from_the_map_and_a_departure_fades_while_sigma_grows():
    factor = 1 + 0.5 * blob(10, 90, 1500)
    plain, stormy = issue(forecaster(PAST)), issue(forecaster(PAST), factor=factor)
    assert (plain.basis, plain.history_days) == ("history", 2)
    assert plain.maps.time_ms.tolist() == list(range(START_MS, START_MS + DAY_MS + 1, HOUR_MS))
    np.testing.assert_allclose(stormy.maps.vtec_tecu[0], true_tecu(START_MS) * factor, atol=0.01)
    left_tecu = [rms(stormy.maps.vtec_tecu[lead] - plain.maps.vtec_tecu[lead]) for lead in (0, 2, 6)]
    assert left_tecu[0] > 1.2 * left_tecu[1] > 1.44 * left_tecu[2]
    assert rms(plain.maps.vtec_tecu[6] - true_tecu(START_MS + 6 * HOUR_MS)) < 0.1 * rms(true_tecu(START_MS))
    assert rms(plain.maps.sigma_tecu[0]) == pytest.approx(0.5) and rms(plain.maps.sigma_tecu[6]) > 2


@pytest.mark.slow
def test_without_a_history_it_leans_on_iri_at_the_maps_level_and_says_so():
    forecast = issue(forecaster(background="pyiri"))
    assert forecast.basis == "iri" and "no whole day of history" in forecast.basis_text
    means_tecu = np.tensordot(forecast.maps.vtec_tecu, IONEX_GRID.area_weights)
    np.testing.assert_allclose(means_tecu, means_tecu[0], rtol=0.12)


def test_a_regional_map_without_iri_does_not_turn_to_zero():
    inside = blob(50, 10) > 0.5
    regional = replace(map_at(START_MS), vtec_tecu=np.where(inside, 10.0, np.nan))
    np.testing.assert_allclose(forecaster().update(regional, inside, 1).maps.vtec_tecu, 10, atol=0.01)


def test_seeded_maps_from_after_its_issue_change_nothing():
    later = as_maps(TRUTH, START_MS + HOUR_MS, START_MS + 2 * DAY_MS)
    fresh = [forecaster(PAST), forecaster(PAST, replace(later, vtec_tecu=3 * later.vtec_tecu))]
    np.testing.assert_array_equal(*(issue(each, START_MS + 45 * MINUTE_MS).maps.vtec_tecu for each in fresh))


def test_one_is_issued_for_each_quarter_hour_once_something_is_measured():
    source, issued = forecaster(PAST), set()
    for minute in range(40):
        ionosphere = map_at(
            START_MS + minute * MINUTE_MS - 18_000, iri_share=1.0 * (minute < 5 or minute > 20)
        )
        forecast = source.update(ionosphere, EVERYWHERE, MINUTE_MS)
        issued.add(forecast and (forecast.issued_ms - START_MS) / MINUTE_MS)
    assert issued == {None, 15, 30}


def test_it_scores_itself_on_measured_cells_beside_yesterday_across_a_restart():
    first, second, north = forecaster(PAST), forecaster(PAST), IONEX_GRID.nodes_rad[0] > 0
    forecast, due_ms = issue(first), START_MS + 2 * HOUR_MS
    second.restore(through_a_file(first.snapshot()))
    came = map_at(due_ms, np.where(north, 1.2, 5.0))
    after, unbroken = (each.update(came, north, 30_000) for each in (second, first))
    np.testing.assert_array_equal(after.maps.vtec_tecu, unbroken.maps.vtec_tecu)
    [score] = after.scores
    assert (score.lead_h, score.forecasts) == (2, 1)
    for scored_tecu, vtec_tecu in [
        (score.rms_tecu, forecast.maps.vtec_tecu[2]),
        (score.yesterday_rms_tecu, true_tecu(due_ms - DAY_MS)),
    ]:
        assert scored_tecu == pytest.approx(rms(north * (vtec_tecu - came.vtec_tecu)) * 2**0.5, rel=0.05)


def test_the_message_is_small_and_gives_the_client_any_time_of_the_next_day():
    forecast = issue(forecaster(replace(PAST, vtec_tecu=3 * PAST.vtec_tecu)), factor=3.0)
    text = to_json(forecast_payload(forecast, simulated=True))
    assert len(json.dumps(check_message("forecast", text))) < 128_000
    received = client.Forecast.from_json(text)
    when = received.issued + timedelta(hours=7.5)
    model = received.at(when)
    expected_tecu = forecast.maps.vtec_at(START_MS + 450 * MINUTE_MS, *np.radians([30.0, 20.0]))
    assert model.vtec_tecu(when, 30, 20).value == pytest.approx(expected_tecu, rel=0.05)
    assert model.delay_m(when, 30, 20, 30, 0).sigma > 0 and (model.state, model.simulated) == (
        "forecast",
        True,
    )
    with pytest.raises(client.StaleModelError):
        model.vtec_tecu(when + timedelta(hours=1), 30, 20)
    with pytest.raises(client.StaleModelError, match="the forecast runs from"):
        received.at(received.valid_until + timedelta(seconds=1))
    for damaged in ("[]", text[:-9], json.dumps(json.loads(text) | {"hours": []})):
        with pytest.raises(ValueError, match="not a forecast message"):
            client.Forecast.from_json(damaged)
