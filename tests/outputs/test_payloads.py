import json
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from pyrtcm import RTCMReader

from streamion import payloads
from streamion.base.problems import Problem
from streamion.config.model import Config
from streamion.formats.rtcm.ssr import for_ssr_receivers
from streamion.gnss.time import gps_ms
from streamion.net.status import StreamStatus
from streamion.outputs.mqtt import topics
from streamion.scores.dstec import DstecScore
from streamion.service.outputs import LiveOutputs
from tests.support.schemas import check_message, strict_json
from tests.support.solutions import START_MS, make_alert, make_solution, true_vtec_tecu
from tests.support.ssr import decode_vtec

STREAMS = [StreamStatus("S000", up=True, reason=""), StreamStatus("S009", reason="connection refused")]


def published(solution, streams=(), problems=()):
    messages = LiveOutputs(Config(), streams, list, str, None).encode(solution, problems).messages
    messages += [
        topics.alert_message(payloads.alert_payload(each, simulated=solution.simulated))
        for each in solution.anomalies.events
    ]
    return {message.topic.removeprefix("streamion/v1/"): message for message in messages}


def test_an_epoch_fills_every_topic_with_the_documented_flags():
    messages = published(make_solution(stations=1, alerts=[make_alert()]))
    assert next(iter(messages)) == "coefficients"
    assert {topic: (message.qos, message.retain) for topic, message in messages.items()} == {
        "coefficients": (1, True),
        "ssr": (1, True),
        "status": (1, True),
        "alerts": (1, False),
        "alerts/active": (1, True),
        "map": (0, True),
        "biases": (0, True),
        "regional/europe": (0, True),
        "spp/S000": (0, False),
    }


@pytest.mark.parametrize("stations", [0, 6])
def test_every_payload_follows_its_schema_and_says_that_it_is_simulated(stations):
    solution = make_solution(stations=stations, alerts=[make_alert()])
    for topic, message in published(solution, STREAMS, [Problem("disk", "the disk is full")]).items():
        if topic != "ssr":
            payload = check_message(topic, message.payload)
            assert (payload[0] if topic == "alerts/active" else payload)["simulated"] is True


def test_the_status_before_the_first_epoch_and_after_the_last_follows_the_schema():
    starting = check_message("status", topics.status_message(None, STREAMS).payload)
    offline = check_message("status", topics.offline_message("stopped").payload)
    assert (starting["online"], starting["state"]) == (True, "starting")
    assert (offline["online"], offline["state"]) == (False, "offline")


def test_what_is_unknown_is_null():
    solution = make_solution(dstec=DstecScore(np.nan, np.inf, 0, {"S000": np.float32("nan")}))
    solution = replace(solution, estimate=replace(solution.estimate, innovation_rms_tecu=np.nan))
    status = check_message("status", json.dumps(payloads.status_payload(solution)))
    assert status["innovation_rms_tecu"] is status["dstec"]["by_station_tecu"]["S000"] is None
    roti = np.array(strict_json(json.dumps(payloads.map_payload(solution)))["roti_tecu_min"], float)
    np.testing.assert_array_equal(roti, solution.anomalies.roti_tecu_min)


def test_the_map_runs_from_north_to_south_and_west_to_east():
    payload = payloads.map_payload(make_solution())
    grid = payload["grid"]
    row = round((grid["north_deg"] - 45) / grid["lat_step_deg"])
    column = round((10 - grid["west_deg"]) / grid["lon_step_deg"])
    expected_tecu = true_vtec_tecu(START_MS, np.radians(45), np.radians(10))
    assert payload["vtec_tecu"][row][column] == pytest.approx(expected_tecu, abs=0.005)


def test_the_time_is_utc_and_the_week_is_gps():
    payload = payloads.coefficients_payload(make_solution(gps_ms(datetime(2020, 1, 5))))
    assert payload["time"] == "2020-01-04T23:59:42Z"
    assert (payload["gps_week"], payload["gps_seconds_of_week"]) == (2087, 0)
    assert (payload["stations"], payload["rays"]) == (5, 40)


def test_the_status_counts_every_stream_and_names_only_so_many():
    streams = [StreamStatus(f"S{i}", up=i < 10) for i in range(2000)]
    status = payloads.status_payload(make_solution(), streams, [Problem("disk", "the disk is full")])
    assert (status["streams"]["total"], status["streams"]["up"]) == (2000, 10)
    assert len(status["streams"]["down"]) == payloads.MAX_LISTED
    assert status["problems"] == ["the disk is full"]
    assert status["dstec"]["rms_tecu"] == 1.9


def test_biases_are_split_into_satellites_and_receivers():
    payload = payloads.biases_payload(make_solution(stations=2))
    first = {"satellite": "G01", "system": "G", "signals": "C1W-C2W", "dcb_ns": -3.5, "sigma_ns": 0.1}
    assert payload["satellites"][0] == first
    assert [row["station"] for row in payload["receivers"]] == ["S000", "S001"]


def test_a_name_cannot_leave_its_topic_level():
    solution = make_solution()
    assert "regional/a_b____" in published(
        replace(solution, regional={"a/b/#+\0": solution.regional["europe"]})
    )


@pytest.mark.parametrize("message", ["4076_201", "1264"])
def test_the_ssr_frame_holds_the_scaled_coefficients_and_a_quality(message):
    solution = make_solution()
    flat = replace(solution.map, sigma_tecu=np.full(solution.map.grid.shape, 4.0))
    solution = replace(
        solution,
        estimate=replace(solution.estimate, map=flat),
        coefficients=replace(solution.coefficients, fit_rms_tecu=3.0),
    )
    frame = topics.ssr_frame(solution, message)
    header = RTCMReader.parse(frame)
    assert getattr(header, {"4076_201": "IDF041", "1264": "DF478"}[message]) == pytest.approx(5.0)
    expected_tecu = for_ssr_receivers(solution.coefficients).c_tecu
    np.testing.assert_allclose(decode_vtec(frame[3:-3], START_MS).c_tecu, expected_tecu, atol=0.0026)


def test_ssr_holds_the_shells_only_on_request():
    def layers(**ssr):
        frame = LiveOutputs(Config(ssr=ssr), (), list, str, None).encode(make_solution(), ()).ssr_frame
        said = vars(RTCMReader.parse(frame))
        numbers = range(1, said["IDF035"] + 2)
        return [(said[f"IDF036_0{number}"], said[f"IDF039_0{number}_01"]) for number in numbers]

    mean_tecu = make_solution().coefficients.c_tecu[0, 0]
    np.testing.assert_allclose(layers(), [(450, 0.956 * mean_tecu)], atol=0.02)
    np.testing.assert_allclose(
        layers(shells=True), [(350, 0.75 * mean_tecu), (2500, mean_tecu / 4)], atol=0.003
    )


def test_coefficients_that_ssr_cannot_hold_cost_only_that_topic():
    solution = make_solution()
    huge = replace(solution.coefficients, c_tecu=solution.coefficients.c_tecu * 20)
    assert published(solution).keys() - published(replace(solution, coefficients=huge)).keys() == {"ssr"}
