"""The JSON API. A test that takes `site` holds for a live run and for a finished one."""

import csv
import gzip
import json
import shutil
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from streamion import payloads
from streamion.alerts.network import Samples
from streamion.client import Forecast, Model
from streamion.formats.ionex import read_ionex
from streamion.gnss.geodesy import from_geodetic, lat_lon_rad
from streamion.gnss.space_weather import SpaceWeather
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.store.space_weather import write_space_weather
from streamion.web.routes import ROUTES
from tests.support.schemas import check_message
from tests.support.solutions import make_alert, true_vtec_tecu
from tests.support.web import NOON_MS, STEP_MS, Served, quarter, write_run

PLAIN_ROUTES = [
    name.replace("{station}", "S001") + "?lat=47&lon=8" * ("lat" in route.parameters)
    for name, route in ROUTES.items()
    if "/" not in route.answer
]


def true_at(step, lat_deg, lon_deg):
    geocentric = lat_lon_rad(from_geodetic(np.radians(lat_deg), np.radians(lon_deg)))
    return true_vtec_tecu(NOON_MS + step * STEP_MS, *geocentric)


def test_a_live_run_and_a_finished_one_answer_with_the_same_keys(live, finished):
    for route in PLAIN_ROUTES:
        only_live = {"instance"} if route == "status" else set()  # no instance speaks for a folder
        assert live.get(route).keys() == finished.get(route).keys() | only_live, route


def test_coefficients_are_the_mqtt_message_and_agree_with_a_place(site, solutions):
    payload = site.get("coefficients")
    assert payload == payloads.coefficients_payload(solutions[-1])
    from_model = Model.from_json(json.dumps(payload)).vtec_tecu(datetime(2024, 3, 20, 14), 47, 8).value
    assert site.get("vtec?lat=47&lon=8")["vtec_tecu"] == pytest.approx(from_model, abs=0.05)


def test_past_coefficients_are_the_stored_message(site, solutions, folder):
    [stored] = (folder / "coefficients").iterdir()
    messages = {each["time"]: each for each in map(json.loads, stored.read_text().splitlines())}
    assert site.get("coefficients?time=2024-03-20T12:31:00Z") == messages["2024-03-20T12:30:00Z"]
    assert site.get("coefficients?time=2024-03-20T14:01:00Z") == site.get("coefficients")
    for time in ("2024-03-20T11:00Z", "2024-03-20T12:40Z", "2024-03-20T14:06Z"):
        assert site.get(f"coefficients?time={time}", 404)["parameter"] == "time"


@pytest.mark.parametrize(("time", "moment"), [("", (14, 0)), ("time=2024-03-20T12:32Z", (12, 32))])
def test_a_direction_gives_the_slant_delay_that_the_client_gives(site, time, moment):
    model = Model.from_json(json.dumps(site.get(f"coefficients?{time}")))
    expected = model.stec_tecu(datetime(2024, 3, 20, *moment), 47, 8, elevation_deg=20, azimuth_deg=200)
    answer = site.get(f"vtec?lat=47&lon=8&elevation=20&azimuth=-160&{time}")
    assert (answer["stec_tecu"], answer["stec_sigma_tecu"]) == pytest.approx(tuple(expected), abs=0.006)
    assert answer["l1_slant_delay_m"] == pytest.approx(0.1624 * expected.value, rel=2e-3)
    assert answer.items() > site.get(f"vtec?lat=47&lon=8&{time}").items()


def test_a_region_adds_its_correction_to_the_slant_delay(live):
    up = "vtec?lat=50.19&lon=8&elevation=90&azimuth=0"
    added_tecu = live.get(f"{up}&region=europe")["stec_tecu"] - live.get(up)["stec_tecu"]
    assert added_tecu == pytest.approx(1, abs=0.02)


def test_the_upper_shell_is_a_layer(site):
    assert site.get("vtec?lat=47&lon=8")["upper_shell_tecu"] == pytest.approx(true_at(8, 47, 8) / 4, abs=0.1)


def test_the_forecast_as_a_message_a_map_and_at_a_place(site):
    later, expected_tecu = "2024-03-20T17:00:00Z", 1.1 * true_at(20, 0, -30)
    model = Forecast.from_json(json.dumps(site.get("forecast"))).at(datetime.fromisoformat(later))
    assert model.vtec_tecu(datetime.fromisoformat(later), 0, -30).value == pytest.approx(
        expected_tecu, abs=0.2
    )
    place = site.get("forecast/vtec?lat=0&lon=-30")
    assert (place["time"][3], place["sigma_tecu"][3], len(place["time"])) == (later, 2.3, 25)
    assert place["vtec_tecu"][3] == pytest.approx(expected_tecu, abs=0.01)
    between = site.get("forecast/map?time=2024-03-20T17:30Z")
    assert between["vtec_tecu"][35][30] == pytest.approx(1.1 * true_at(22, 0, -30), abs=0.1)
    assert between["state"] == "forecast" and between.keys() == site.get("map").keys() | {"issued"}
    assert between["iri_share"] == site.get("map")["iri_share"] and between["iri_share"][0][0] is not None
    for time in ("2024-03-20T13:59Z", "2024-03-21T14:01Z"):
        assert site.get(f"forecast/map?time={time}", 404)["parameter"] == "time"


def test_without_a_forecast_it_says_when_one_comes(live):
    live.server.observe(quarter(9))
    assert "quarter of an hour" in live.get("forecast", 404)["error"]


def test_a_region_that_comes_later_has_no_earlier_indices(tmp_path):
    first, second = quarter(0), quarter(1)
    alps = replace(second.anomalies.regions["europe"], gradient_hourly_mm_km=4.5)
    regions = {"alps": alps} | second.anomalies.regions
    write_run(tmp_path, [first, replace(second, anomalies=replace(second.anomalies, regions=regions))])
    with Served(tmp_path, live=False) as served:
        europe, alps = served.get("indices")["regions"]
    assert (europe["name"], europe["vtec_tecu"], alps["gradient_hourly_mm_km"]) == (
        "europe",
        [30, 30],
        [None, 4.5],
    )


def test_space_weather_is_that_of_the_span(tmp_path):
    xrays = {NOON_MS + minute * MINUTE_MS: 6.6e-5 for minute in (-90, 0, 1)}
    write_space_weather(tmp_path, SpaceWeather(kp={NOON_MS - 3 * HOUR_MS: 8.7}, xray_w_m2=xrays))
    with Served(tmp_path, quarter(0)) as served:
        assert served.get("space-weather?hours=1") == {
            "kp": {"time": ["2024-03-20T09:00:00Z"], "value": [8.7]},
            "xray_w_m2": {"time": ["2024-03-20T12:00:00Z"], "value": [6.6e-5]},
            "f107_sfu": {"time": [], "value": []},
        }


def test_a_span_across_midnight_is_one_download(tmp_path):
    with Served(write_run(tmp_path, [quarter(step) for step in range(46, 50)]), live=False) as served:
        rows = list(csv.DictReader(served.text("api/v1/stations/S001/arcs.csv?hours=1")[1].splitlines()))
        assert list(dict.fromkeys(row["time"] for row in rows)) == served.get("times")["times"]
        assert len(rows) == 32
        for region, truth in [("", quarter(46).map), ("region=europe", quarter(46).regional["europe"])]:
            text = served.text(f"api/v1/ionex?{region}")[1]
            maps = read_ionex(text.encode()).maps
            assert maps.time_ms.tolist() == [NOON_MS + step * STEP_MS for step in range(46, 50)]
            assert np.allclose(maps.vtec_tecu[0], truth.vtec_tecu, atol=0.051) and "SIMULATED" in text
        for route in ("ionex", "stations/S001/arcs.csv"):
            assert served.get(f"{route}?time=2024-01-01", 404)["parameter"] == "time"


def test_the_live_maps_and_status_hold_the_mqtt_messages(live, solutions):
    last = solutions[-1]
    assert live.get("map").items() >= payloads.map_payload(last).items()
    assert live.get("map?region=europe").items() >= payloads.regional_payload(last, "europe").items()
    assert live.get("status").items() >= payloads.status_payload(last).items()


@pytest.mark.parametrize(
    ("lat", "lon"), [(47, 8), (-33.9, 151.2), (10, 180), (10, -180), (0, 359), (60, -179)]
)
def test_a_place_has_the_true_vtec_and_its_delay(site, lat, lon):
    place = site.get(f"vtec?lat={lat}&lon={lon}")
    assert place["vtec_tecu"] == pytest.approx(true_at(8, lat, lon), abs=0.06)
    assert place["l1_delay_m"] == pytest.approx(0.1624 * place["vtec_tecu"], rel=2e-3)
    assert place["time"] == "2024-03-20T14:00:00Z" and place["state"] == "good" and place["simulated"]


def test_the_poles_have_values(live):
    for lat in (90, -90):
        assert live.get(f"vtec?lat={lat}&lon=360")["vtec_tecu"] > 0


def test_a_time_gives_the_newest_map_at_or_before_it(site):
    assert len(site.get("times")["times"]) == 9
    for time in (
        "2024-03-20T12:30:00Z",
        "2024-03-20T12:44:59",
        "2024-03-20T13:31%2B01:00",
        "2024-03-20T13:31+01:00",
    ):
        past = site.get(f"map?time={time}")
        assert past["time"] == "2024-03-20T12:30:00Z" and past["state"] == "good"
    assert past.keys() == site.get("map").keys()
    assert np.allclose(past["vtec_tecu"], quarter(2).map.vtec_tecu, atol=0.006)
    assert past["sun"] == pytest.approx({"lat_deg": 0.15, "lon_deg": -5.7}, abs=0.1)  # the equation of time
    for time in ("2024-03-20T11:59:59Z", "2024-03-20T14:15:01Z"):
        assert site.get(f"map?time={time}", 404)["parameter"] == "time"


def test_a_regional_map_is_played_back_from_its_ionex_file(site):
    past = site.get("map?region=europe&time=2024-03-20T12:30:00Z")
    assert past.keys() == site.get("map?region=europe").keys() and past["grid"]["lat_step_deg"] == 1
    assert np.allclose(past["vtec_tecu"], quarter(2).regional["europe"].vtec_tecu, atol=0.06)
    assert site.get("vtec?lat=0&lon=0&region=europe")["vtec_tecu"] is None
    assert site.get("vtec?lat=0&lon=0&region=europe&time=2024-03-20T12:30:00Z")["iri_share"] is None


@pytest.mark.parametrize("region", ["", "&region=europe"])
def test_a_places_history_follows_the_truth(site, region):
    history = site.get(f"vtec/history?lat=47&lon=8{region}")
    assert history["time"] == site.get("times")["times"]
    assert history["vtec_tecu"] == pytest.approx([true_at(step, 47, 8) for step in range(9)], abs=0.1)
    assert all(history["sigma_tecu"]) and all(history["background_tecu"])
    part = site.get(f"vtec/history?lat=47&lon=8&time=2024-03-20T13:00:00Z&hours=0.5{region}")
    assert part["vtec_tecu"] == history["vtec_tecu"][2:5]
    assert site.get(f"vtec/history?lat=47&lon=8&time=2020-01-01{region}")["vtec_tecu"] == []


@pytest.mark.slow
def test_the_magnetic_equator_passes_the_observatories_that_were_built_on_it(live):
    line = live.get("magnetic-equator")
    huancayo, tirunelveli = np.interp([-75.3, 77.8], line["lon_deg"], line["lat_deg"])
    assert huancayo == pytest.approx(-12.0, abs=2) and tirunelveli == pytest.approx(8.7, abs=2)


def test_stations_have_their_place_state_and_bias(site):
    first, second, *_ = site.get("stations")["stations"]
    assert (first["name"], first["state"], first["rays_used"]) == ("S000", "monitor", 0)
    assert (first["lat_deg"], first["lon_deg"]) == pytest.approx((53.1301, 0), abs=1e-4)
    assert (second["satellites"], second["slips"], second["receiver"]) == (8, 2, "SEPT POLARX5")
    assert second["biases"] == [{"system": "G", "signals": "C1W-C2W", "dcb_ns": -2.5, "sigma_ns": 0.1}]


def test_a_station_without_a_position_and_a_network_without_stations_are_served(folder):
    solution = quarter(9)
    lost = replace(solution.stations[0], position_m=None)
    with Served(folder, replace(solution, stations=(lost,))) as served:
        assert served.get("stations")["stations"][0]["lat_deg"] is None
        served.server.observe(quarter(10, stations=0))
        assert served.get("stations")["stations"] == [] and served.get("pierce-points")["station"] == []


def test_arcs_are_the_calibrated_slant_tec(site, solutions):
    answer = site.get("stations/S001/arcs")
    assert len(answer["time"]) == 9 and answer["files"] == ["stec/S001_2024-03-20.csv"]
    assert [arc["satellite"] for arc in answer["arcs"]] == [f"G0{n}" for n in range(1, 9)]
    expected = [solution.calibrated.stec_tecu[8] for solution in solutions]
    assert answer["arcs"][0]["stec_tecu"] == pytest.approx(expected, abs=1e-3)
    assert site.get("stations/S001/arcs?hours=0.5&time=2024-03-20T13:00Z")["time"] == answer["time"][2:5]
    assert site.get("stations/NONE/arcs", 404)["parameter"] == "station"


def test_pierce_points_are_the_same_from_memory_and_from_the_files(live, finished):
    now, stored = live.get("pierce-points"), finished.get("pierce-points")
    assert len(now["station"]) == 48 and now == stored
    assert live.get("pierce-points?time=2024-03-20T12:40:00Z")["time"] == "2024-03-20T12:30:00Z"


def test_alerts_are_as_they_stood_at_the_time(site):
    def ids(query):
        answer = site.get("alerts" + query)
        for step in answer["active"] + answer["recent"]:
            check_message("alerts", json.dumps(step))
        return [[(step["id"], step["state"]) for step in answer[key]] for key in ("active", "recent")]

    assert ids("") == [[("high_tec", "update")], [("flare", "clear")]]
    assert ids("?hours=0.1") == [[("high_tec", "update")], []]
    assert ids("?time=2024-03-20T12:45:00Z") == [[("flare", "start")], []]
    assert ids("?time=2024-03-20T12:15:00Z") == [[], []]


def test_an_alert_without_a_step_for_days_was_still_active(tmp_path):
    solutions = [quarter(0, alerts=[make_alert(NOON_MS)]), quarter(200), quarter(201)]
    with Served(write_run(tmp_path, solutions), live=False) as served:
        assert len(served.get("alerts?time=2024-03-22T14:00Z")["active"]) == 1


def test_an_active_alert_has_its_current_value(site):
    [alert] = site.get("alerts")["active"]
    assert alert["current"] == {"value": 140, "time": "2024-03-20T14:00:00Z"}


def test_a_cleared_alert_that_was_once_severe_is_named(tmp_path):
    steps = [("start", "severe"), ("update", "moderate"), ("clear", "moderate")]
    solutions = []
    for step, (state, severity) in enumerate(steps):
        mild = make_alert(NOON_MS + step * STEP_MS, id="mild", state=state, started_ms=NOON_MS)
        solutions.append(quarter(step, alerts=[mild, replace(mild, id="bad", severity=severity)]))
    with Served(write_run(tmp_path, solutions), live=False) as served:
        assert served.get("alerts")["were_severe"] == ["bad"]


def test_alerts_are_listed_when_the_disk_has_none(tmp_path, solutions):
    with Served(tmp_path, *solutions) as served:
        assert [step["id"] for step in served.get("alerts")["recent"]] == ["flare"]
        assert served.get("times")["times"] == ["2024-03-20T14:00:00Z"]
        assert served.get("stations/S001/arcs")["arcs"] == [] and served.get("files") == {"files": []}
        many = [make_alert(NOON_MS, id=str(i), state="clear") for i in range(500)]
        served.server.observe(quarter(9, alerts=many))
        assert len(served.get("alerts")["recent"]) == 200


def test_quality_compares_the_corrections_at_held_out_stations(site):
    quality = site.get("quality")
    assert quality["dstec"]["rms_tecu"] == 1.9
    spp = quality["spp"]
    assert spp["held_out"] and spp["rms_m"] == {"none": 6.0, "klobuchar": 3.0, "map": 1.5}
    assert (spp["recent"]["from"], spp["recent"]["to"]) == ("2024-03-20T13:45:00Z", "2024-03-20T14:00:00Z")
    assert site.get("quality?time=2024-03-20T14:16Z")["spp"]["recent"] is None
    assert quality["dstec_history"] == {"time": site.get("times")["times"], "rms_tecu": [1.9] * 9}
    assert spp["error_m"]["map"] == [1.5] * 9 and len(spp["stations"]) == 6


def test_a_rough_position_enters_no_score(tmp_path):
    solution = quarter(0)
    rough = replace(solution.spp[0], rough_position=True)
    with Served(write_run(tmp_path, [replace(solution, spp=(rough, solution.spp[1]))]), live=False) as served:
        spp = served.get("quality")["spp"]
        assert not spp["held_out"] and [each["name"] for each in spp["stations"]] == ["S001"]


def test_products_can_be_downloaded_and_nothing_else(site):
    files = site.get("files")["files"]
    kinds = [(each["name"].partition("/")[0], each["region"], each["date"]) for each in files]
    assert kinds == [
        ("maps", None, "2024-03-20"),
        ("regional", "europe", "2024-03-20"),
        ("biases", None, "2024-03-20"),
        ("coefficients", None, "2024-03-20"),
        ("forecast", None, "2024-03-20"),
    ]
    with site.open("api/v1/files/" + files[0]["name"]) as answer:
        assert len(read_ionex(answer.read()).maps.time_ms) == 9
        assert answer.headers["Content-Disposition"].startswith("attachment")
    for name in ("summary.json", "maps/..%2Fsummary.json", "maps/none.INX", "maps/" + "x" * 300 + ".INX"):
        site.get("files/" + name, 404)


@pytest.mark.parametrize(
    ("route", "parameter"),
    [
        ("vtec?lon=8", "lat"),
        ("vtec?lat=47", "lon"),
        *((f"vtec?lon=8&lat={text}", "lat") for text in ("", "91", "nan", "inf", "north", "47,5", "%00")),
        ("vtec?lat=47&lon=-181", "lon"),
        ("vtec?lat=47&lat=48&lon=8", "lat"),
        ("vtec?lat=47&lng=8", "lng"),
        *(
            (f"map?time={text}", "time")
            for text in ("", "noon", "0001-01-01", "9999-12-31T23:59:59", "2024-02-30")
        ),
        ("map?region=asia", "region"),
        ("ionex?region=asia", "region"),
        ("vtec?lat=1&lon=1&elevation=30", "azimuth"),
        ("vtec?lat=1&lon=1&azimuth=30", "elevation"),
        ("vtec?lat=1&lon=1&azimuth=30&elevation=-1", "elevation"),
        ("vtec/history?lat=1&lon=1&region=", "region"),
        *((f"alerts?hours={text}", "hours") for text in ("0", "-1", "73", "1e999")),
        *((f"{route}?x=1", "x") for route in ("status", "events", "streams", "files", "coefficients")),
    ],
)
def test_a_bad_parameter_gets_a_400_that_names_it(live, route, parameter):
    answer = live.get(route, 400)
    assert answer["parameter"] == parameter and parameter in answer["error"]


def test_an_unknown_route_lists_the_known_ones(live):
    assert "vtec/history" in live.get("nothing", 404)["error"]


def test_json_is_compressed_on_request(live):
    with live.open("api/v1/map", **{"Accept-Encoding": "gzip"}) as answer:
        assert json.loads(gzip.decompress(answer.read())) == live.get("map")


def test_damaged_files_cost_only_their_own_content(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    for path in [
        copy / "layers/2024-03-20/1230.npz",
        *copy.glob("regional/*"),
        *copy.glob("biases/*"),
        copy / "forecast/newest.zip",
    ]:
        path.write_bytes(b"junk")
    (copy / "layers/2024-03-20/9999.npz").touch()
    for path in (copy / "alerts.jsonl", copy / "spp.csv", *copy.glob("stec/*")):
        path.write_bytes(path.read_bytes().replace(b"12:30:00Z", b"12:30:00Z\xff\n", 1))
    with Served(copy, live=False) as served:
        for route in PLAIN_ROUTES:
            served.get(route, 404 if route.startswith("forecast") else 200)
        served.get("map?time=2024-03-20T12:30:00Z", 404)
        served.get("map?region=europe", 404)
        assert len(served.get("vtec/history?lat=0&lon=0")["time"]) == 8


@pytest.mark.parametrize("more", ["", "&region=europe", "&time=2024-03-20T13:00:00Z&region=europe"])
def test_a_places_roti_is_that_of_the_rays_near_it_though_none_crosses_its_own_cell(more, tmp_path):
    layer = Samples(np.array([52.0, 45.0]), np.array([8.0, 14.0]), np.array([1.0, 2.0])).layer(0.5)
    solutions = [quarter(step) for step in (4, 5)]
    solutions = [replace(each, anomalies=replace(each.anomalies, roti_tecu_min=layer)) for each in solutions]
    with Served(write_run(tmp_path, solutions), solutions[-1]) as served:
        assert served.get("vtec?lat=47&lon=8" + more)["roti_tecu_min"] == 1.5
        assert served.get("vtec?lat=42&lon=-8" + more)["roti_tecu_min"] is None
