"""The page in Chromium."""

import contextlib
import re
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from streamion.base.problems import Problem
from streamion.gnss.geodesy import from_geodetic
from streamion.net.status import StreamStatus
from tests.support.page import colours, hovered, names, numbers_in, pixel_of, scale_top
from tests.support.processes import wait_for
from tests.support.solutions import make_alert
from tests.support.web import NOON_MS, STEP_MS, Served, quarter, write_run

pytestmark = pytest.mark.slow

HOSTILE = '<img src=x onerror="document.title=1"><b>&amp;'


def test_an_epoch_is_pushed_to_the_map_and_its_alert_is_listed_and_outlined(tab, live):
    page = tab.open(live, "show=")
    expect(page.locator("#mode")).to_have_text("Live")
    expect(page.locator("#banners")).to_contain_text("Simulated data")
    expect(page.locator("#alerts li")).to_have_text(
        [re.compile("High TEC.*severe"), re.compile("flare.*cleared")]
    )
    place = replace(make_alert().where, south_deg=-50, north_deg=-30, west_deg=170, east_deg=-150)
    alert = make_alert(NOON_MS + 9 * STEP_MS, kind="roti", severity="severe", where=place, message="Bubbles")
    live.server.observe(
        quarter(9, alerts=[alert], quality="converging", quality_reason="biases are settling")
    )
    expect(page.locator("#map-title")).to_contain_text("2024-03-20 14:15:00 UTC")
    expect(page.locator("#alerts-active li").first).to_contain_text("Bubbles")
    expect(page.locator("#banners")).to_contain_text("converging Biases are settling")
    page.evaluate("new Promise(requestAnimationFrame)")
    for lon_deg in (170, -150):
        edge = colours(page, pixel_of(page, -40, lon_deg - 1), 6)
        assert (np.abs(edge - [255, 77, 77]).max(axis=1) < 10).any()


def test_hover_and_click_give_the_apis_values(tab, live):
    page = tab.open(live)
    page.locator("#map").hover(position=pixel_of(page, 30, -20))
    expect(page.locator("#tip")).to_contain_text("L1 delay")
    vtec, sigma, lat, lon, delay = numbers_in(page.inner_text("#tip"))
    truth = live.get(f"vtec?lat={lat}&lon={-lon}")
    assert (lat, lon) == pytest.approx((30, 20), abs=0.6)
    assert (vtec, sigma, delay) == pytest.approx(
        (truth["vtec_tecu"], truth["sigma_tecu"], truth["l1_delay_m"]), abs=0.12
    )
    page.locator("#map").click(position=pixel_of(page, 30, -20))
    expect(page.locator("#place-values")).to_contain_text("L1 delay")
    assert numbers_in(page.inner_text("#place-values"))[2] == pytest.approx(delay, abs=0.011)
    page.locator("#place-chart .u-over").hover(position={"x": 0, "y": 30})
    first = live.get(f"vtec/history?lat={lat}&lon={-lon}")
    expect(page.locator("#place-chart .u-legend")).to_contain_text("12:00")
    expected = [first[key][0] for key in ("vtec_tecu", "sigma_tecu", "background_tecu")]
    assert numbers_in(page.inner_text("#place-chart .u-legend")) == pytest.approx(expected, abs=0.12)


def test_colours_match_the_scale_and_what_is_only_iri_is_hatched(tab, live):
    page = tab.open(live, "show=")
    measured, empty = pixel_of(page, 47, -20), pixel_of(page, 10, -170)
    assert (
        live.get("vtec?lat=47&lon=-20")["iri_share"]
        < 0.5
        < 0.8
        < live.get("vtec?lat=10&lon=-170")["iri_share"]
    )
    assert (
        np.ptp(colours(page, measured, 14), axis=0).max()
        < 15
        < 60
        < np.ptp(colours(page, empty, 14), axis=0).max()
    )
    scale = colours(page, {"x": 0, "y": 0}, 256, "#scale-bar")
    ticks = [float(each) for each in page.locator("#scale-ticks span").all_inner_texts()]
    level = np.abs(scale - colours(page, measured)).sum(axis=1).argmin()
    read_tecu = np.interp(level, [0, 255], [ticks[0], ticks[-1]])
    assert read_tecu == pytest.approx(live.get("vtec?lat=47&lon=-20")["vtec_tecu"], abs=0.6)
    page.locator("#map").hover(position=empty)
    expect(page.locator("#tip")).to_contain_text("Model (IRI) only")
    layers = {
        "Departure": "5%",
        "ROTI": "0.05 TECU/min",
        "Gradient": "1.5 mm/km",
        "Sigma": "TECU",
        "IRI share": "%",
        "Upper shell": f"{live.get('vtec?lat=47&lon=-20')['upper_shell_tecu']:.1f}"[:-1],
    }
    for name, value in layers.items():
        page.locator("#layers").get_by_text(name).click()
        expect(page.locator("#scale-title")).to_contain_text(name)
        page.locator("#map").hover(position=measured)
        expect(page.locator("#tip strong")).to_contain_text(value)
    expect(page.locator("#scale-help")).to_contain_text("not a measured plasmasphere")


def test_the_slider_plays_back_with_the_alerts_of_the_time(tab, live):
    page = tab.open(live)
    expect(page.locator("#slider")).to_have_attribute("max", str(8 + 24))
    page.locator("#slider").fill("3")
    expect(page.locator("#map-title")).to_contain_text("12:45:00")
    expect(page.locator("#mode")).to_have_text("Playback")
    expect(page.locator("#alerts li")).to_have_text(
        [re.compile("High TEC.*severe"), re.compile("flare.*moderate at 12:45")]
    )
    live.server.observe(quarter(9))
    expect(page.locator("#slider")).to_have_attribute("max", "9")
    expect(page.locator("#map-title")).to_contain_text("12:45:00")
    page.click("#play")
    expect(page.locator("#map-title")).to_contain_text("14:15:00")
    expect(page.locator("#mode")).to_have_text("Live")
    page.get_by_role("button", name="Solar flare").click()
    expect(page.locator("#map-title")).to_contain_text("12:30:00")
    expect(page.locator("#place-title")).to_have_text("10.0°N 20.0°E")


def test_the_address_holds_the_view(tab, live):
    page = tab.open(live)
    page.locator("#layers").get_by_text("Sigma").click()
    page.select_option("#region", "europe")
    page.locator("#slider").fill("2")
    page.get_by_label("Pierce points").check()
    page.click("#zoom-in")
    page.locator("#map").click(position={"x": 200, "y": 200})
    page.get_by_role("button", name="Slips").click()
    page.get_by_role("button", name="S003").click()
    page.wait_for_url(re.compile("station=S003"))
    centre, place = hovered(page, 0.5, 0.5), page.inner_text("#place-title")
    other = tab.open(live, page.url.partition("#")[2])
    expect(other.locator("#map-title")).to_contain_text("Sigma · 2024-03-20 12:30:00")
    expect(other.locator("#region")).to_have_value("europe")
    expect(other.locator("#place-title")).to_have_text(place)
    expect(other.locator("#arcs-title")).to_have_text("Slant TEC at S003")
    expect(other.locator("th[aria-sort]")).to_have_text("Slips")
    expect(other.get_by_label("Pierce points")).to_be_checked()
    assert hovered(other, 0.5, 0.5) == pytest.approx(centre, abs=0.3)
    other.goto(
        live.url
        + "#layer=constructor&time=soon&view=1,2&place=99,0&sort=toString&region=x&hours=9&station=.."
    )
    expect(other.locator("#map-title")).to_contain_text("VTEC · 2024-03-20 14:00:00")
    expect(other.locator("#arcs-empty")).to_have_text("No data has come from this station.")
    expect(other.locator("#banners")).to_contain_text(
        "left out: layer=constructor, time=soon, view=1,2, hours=9"
    )


def test_dragging_pans_across_the_date_line_and_the_wheel_zooms_at_the_pointer(tab, live):
    page = tab.open(live)
    box = page.locator("#map").bounding_box()
    page.mouse.move(box["x"] + 0.8 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 100, steps=2)
    page.mouse.up()
    assert hovered(page, 0.5, 0.5) == pytest.approx((0, -144), abs=1)
    expect(page.locator("#place-title")).to_have_text("Place")
    before = hovered(page, 0.3, 0.4)
    page.mouse.wheel(0, -200)
    page.wait_for_url(re.compile(r"view=.*,1\.41"))
    assert hovered(page, 0.3, 0.4) == pytest.approx(before, abs=0.5)


def test_stations_sort_filter_and_say_why(tab, live):
    solution = quarter(9, stations=250)
    stations = [replace(each, latency_s=(i * 7 % 250) / 10) for i, each in enumerate(solution.stations)]
    stations[1] = replace(stations[1], state="silent", reason="no data since noon", latency_s=None)
    stations[2] = replace(stations[2], state="faulty", reason="its position is wrong")
    live.streams += [
        StreamStatus("S001", reason="the caster stalls"),
        StreamStatus("NEW", reason="no such mountpoint"),
    ]
    live.problems.append(Problem("disk", "cannot write to out: No space left on device", "free some room"))
    live.server.observe(replace(solution, stations=tuple(stations)))
    page = tab.open(live)
    for cause in (
        "No space left on device. Free some room.",
        "2 of 2 streams down",
        "NEW: no such mountpoint",
    ):
        expect(page.locator("#banners")).to_contain_text(cause)
    for row, cause in enumerate(["its position is wrong", "caster stalls; no data since noon"]):
        expect(page.locator("#stations-body tr").nth(row)).to_contain_text(cause)
    expect(page.locator("#stations-states")).to_contain_text("1 silent")
    expect(page.locator("#stations-losses")).to_have_text("Stream down: NEW: no such mountpoint")
    for first in ("S000", "S107"):
        page.get_by_role("button", name="Latency").click()
        expect(names(page).first).to_have_text(first)
    page.click("#stations-more")
    expect(names(page)).to_have_count(250)
    expect(names(page).last).to_have_text("S001")
    page.fill("#filter", "s004")
    expect(names(page)).to_have_text(["S004"])
    names(page).click()
    expect(page.locator("#arcs-files a").last).to_have_attribute("href", re.compile("S004_2024-03-20.csv"))
    expect(page.locator("#arcs-chart canvas")).to_be_visible()


def test_it_names_the_satellites_left_out_and_what_streams_discard(tab, live):
    page = tab.open(live)
    expect(page.locator("#stations-losses")).to_be_hidden()
    live.streams += [StreamStatus(name, True, "", discarded={HOSTILE: 2}) for name in ("S000", "S001")]
    live.server.observe(quarter(9, satellites_left_out=dict.fromkeys(["E18", "G04"], "flagged unhealthy")))
    for line in ("Left out: E18, G04: flagged unhealthy", f"Discarded from S000, S001: {HOSTILE} (4)"):
        expect(page.locator("#stations-losses")).to_contain_text(line)


def test_quality_and_downloads(tab, live):
    page = tab.open(live)
    expect(page.locator("#spp-tiles")).to_contain_text("1.50 m 50% better than Klobuchar")
    expect(page.locator("#spp-recent")).to_have_text("The last 15 minutes, 20 Mar 13:45 to 14:00")
    expect(page.locator("#spp-whole")).to_contain_text("20 Mar 12:00 to 14:00: Our map 1.50 m")
    expect(page.locator("#dstec-tiles")).to_contain_text("1.90 TECU 20% of an empty map's")
    expect(page.locator("#dstec-period")).to_have_text("RMS over the 4 hours to 20 Mar 14:00")
    for name, start in [("IONEX, 20 Mar 12:00 to 13:45", "IONEX VERSION"), ("Newest coefficients", '"time"')]:
        with page.expect_download() as download:
            page.get_by_role("link", name=name).click()
        assert start in download.value.path().read_text()[:81]
    live.streams.append(StreamStatus("S000", reason="the caster is down"))
    live.server.observe(quarter(9, spp=()))
    expect(page.locator("#spp-recent")).to_have_text("No positions since 20 Mar 14:00.")
    expect(page.locator("#spp")).not_to_contain_text("better than")


def test_it_works_by_keyboard_alone(tab, live):
    page = tab.open(live)
    expect(page.locator("#slider")).to_be_enabled()

    def tab_to(selector):
        for _ in range(40):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return
        raise AssertionError(f"Tab does not reach {selector}")

    tab_to("#layers input")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#scale-title")).to_have_text("Sigma, TECU")
    tab_to("#map")
    for key in ("ArrowUp", "ArrowLeft", "+", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#tip")).to_contain_text(re.compile(r"5\.\d°N 5\.\d°W"))
    expect(page.locator("#place-title")).to_have_text(re.compile(r"5\.\d°N 5\.\d°W"))
    tab_to("#slider")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#map-title")).to_contain_text("13:45:00")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#stations-time")).to_contain_text("the newest epoch")
    tab_to("#stations-body tr:nth-child(3) button")
    page.keyboard.press("Enter")
    expect(page.locator("#arcs-title")).to_have_text("Slant TEC at S002")
    solution = quarter(9)
    live.server.observe(
        replace(
            solution,
            stations=tuple(replace(s, state="silent") if s.name == "S002" else s for s in solution.stations),
        )
    )
    expect(names(page).first).to_have_text("S002")
    expect(names(page).first).to_be_focused()


def test_it_says_when_it_is_stale_or_cut_off_and_comes_back_by_itself(tab, live):
    live.stop()
    live.limits = replace(live.limits, heartbeat_s=0.3)
    live.start(quarter(8))
    page = tab.open(live)
    live.server.observe(quarter(9, valid_until_ms=NOON_MS + 9 * STEP_MS + 500))
    expect(page.locator("#banners")).to_contain_text("No new map since 2024-03-20 14:15:00 UTC")
    live.stop()
    expect(page.locator("#mode")).to_have_text("Stopped")
    live.start()
    expect(page.locator("#mode")).to_have_text("Starting")
    live.server.observe(quarter(10, simulated=False))
    expect(page.locator("#map-title")).to_have_text("VTEC · 2024-03-20 14:30:00 UTC")
    expect(page.locator("#banners")).to_be_empty()
    page.route("**/api/v1/*", lambda route: route.abort())
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
    expect(page.locator("#mode")).to_have_text("Disconnected")
    tab.forgive_outage()


def test_a_frozen_browser_delays_no_epoch_and_then_shows_the_newest(tab, live):
    page = tab.open(live)
    debugger = page.context.new_cdp_session(page)
    debugger.send("Debugger.enable")
    debugger.send("Debugger.pause")
    for step in range(9, 29):
        live.server.observe(quarter(step))
    assert live.get("map")["time"] == "2024-03-20T19:00:00Z"
    debugger.send("Debugger.disable")
    expect(page.locator("#map-title")).to_contain_text("19:00:00")


def test_text_from_streams_stays_text(tab, live):
    alert = make_alert(NOON_MS + 9 * STEP_MS, message=HOSTILE)
    solution = quarter(9, alerts=[alert], quality="degraded", quality_reason=HOSTILE)
    station = replace(solution.stations[0], name=HOSTILE, receiver=HOSTILE, reason=HOSTILE)
    live.streams.append(StreamStatus(HOSTILE, reason=HOSTILE))
    live.problems.append(HOSTILE)
    solution = replace(
        solution, anomalies=replace(solution.anomalies, problems=(Problem("rule_off", HOSTILE),))
    )
    score = replace(solution.dstec, by_station_tecu={HOSTILE: 1.0})
    live.server.observe(replace(solution, stations=(station, *solution.stations[1:]), dstec=score))
    page = tab.open(live)
    names(page).first.click()
    page.fill("#find", HOSTILE + "?")
    page.press("#find", "Enter")
    expect(page.locator("#find-error")).to_contain_text(HOSTILE)
    page.locator("#map").hover(position=pixel_of(page, 53.1, 0))
    for part in (
        "banners",
        "alerts-active",
        "notices-list",
        "stations-body",
        "arcs-title",
        "arcs-about",
        "dstec-stations",
        "tip",
    ):
        expect(page.locator(f"#{part}")).to_contain_text(HOSTILE)
    expect(page.locator("main img")).to_have_count(0)


@pytest.mark.parametrize("lon_deg", [5, 179.5])
def test_a_regional_network_fills_the_view(tab, live, lon_deg):
    solution = quarter(9)
    places_m = [from_geodetic(*np.radians([49 + i // 2, lon_deg - 2 + 4 * (i % 2)])) for i in range(6)]
    stations = [
        replace(each, position_m=tuple(m)) for each, m in zip(solution.stations, places_m, strict=True)
    ]
    live.server.observe(replace(solution, stations=tuple(stations)))
    page = tab.open(live)
    expect(page.locator("#region")).to_have_value("europe")
    assert hovered(page, 0.5, 0.5) == pytest.approx((50, lon_deg), abs=0.3)
    assert 51 < hovered(page, 0.5, 0.02)[0] < 56


def test_the_regional_map_is_drawn_over_the_global_one(tab, live):
    solution = quarter(9)
    europe = solution.regional["europe"]
    live.server.observe(
        replace(solution, regional={"europe": replace(europe, vtec_tecu=np.full(europe.grid.shape, 99.0))})
    )
    page = tab.open(live, "region=europe&view=0,0,1&place=50,5")
    expect(page.locator("#place-values")).to_contain_text("99.0 TECU")
    expect(page.locator("#peak")).to_contain_text("99.0 TECU")
    assert scale_top(page) == 100
    page.select_option("#region", "")
    expect(page.locator("#place-values")).not_to_contain_text("99.0 TECU")


def test_a_finished_run_of_several_days_can_be_reached_in_full(tab, tmp_path):
    with Served(write_run(tmp_path, [quarter(step) for step in range(0, 241, 24)]), live=False) as served:
        page = tab.open(served, "place=10,10")
        expect(page.locator("#mode")).to_have_text("Finished run")
        expect(page.locator("#map-title")).to_contain_text("2024-03-23 00:00:00")
        for time in ("2024-03-21 18:00:00", "2024-03-20 12:00:00"):
            page.click("#earlier")
            expect(page.locator("#map-title")).to_contain_text(time)
        expect(page.locator("#earlier")).to_be_disabled()
        expect(page.get_by_role("link", name="IONEX, 20 Mar 12:00")).to_be_visible()
        page.click("#later")
        expect(page.locator("#map-title")).to_contain_text("2024-03-20 18:00:00")
        page.fill("#day", "2024-03-22")
        expect(page.locator("#map-title")).to_contain_text("2024-03-22 00:00:00")
        page.click("#newest")
        expect(page.locator("#map-title")).to_contain_text("2024-03-23 00:00:00")
        tab.close()


def test_before_the_first_map_it_names_what_it_is_waiting_for(tab, tmp_path):
    with Served(tmp_path) as served:
        served.streams.append(StreamStatus("WTZR", reason="the password was refused"))
        page = tab.open(served, "place=1,2&station=WTZR&show=pierce", drawn=False)
        expect(page.locator("#map-note")).to_have_text("Waiting for the first map")
        expect(page.locator("#stations-losses")).to_contain_text("the password was refused")
        served.server.observe(quarter(0, dstec=None, spp=(), regional={}))
        expect(page.locator("#map-title")).to_contain_text("12:00:00")
        expect(page.locator("#dstec-empty")).to_be_visible()
        tab.close()


def test_nothing_is_shown_under_another_name_when_requests_fail_or_the_service_stops(tab, live):
    page = tab.open(live, "place=10,10&station=S001")
    for chart in ("arcs", "place"):
        expect(page.locator(f"#{chart}-chart canvas")).to_be_visible()
    held = []
    page.route(re.compile("S002/arcs"), lambda route: held.append(route))
    page.get_by_role("button", name="S002").click()
    expect(page.locator("#arcs-empty")).to_have_text("Loading…")
    expect(page.locator("#arcs-body")).to_be_hidden()
    wait_for(lambda: page.title() and held)
    held[0].fulfill(status=500)
    expect(page.locator("#arcs-empty")).to_contain_text("Could not load")
    page.unroute_all()
    expect(page.locator("#arcs-files a").first).to_have_attribute("href", re.compile("S002"))
    live.stop()
    expect(page.locator("#mode")).to_have_text("Stopped")
    page.goto(f"{live.url}#place=20,20&station=S003&time=2024-03-20T12:30:00Z")
    for part in ("arcs-empty", "place-wait", "map-wait"):
        expect(page.locator(f"#{part}")).to_contain_text("Could not load")
    for part in ("arcs-body", "place-chart"):
        expect(page.locator(f"#{part}")).to_be_hidden()
    for part in ("clock", "map-title", "place-time"):
        expect(page.locator(f"#{part}")).to_contain_text("14:00:00")
    tab.forgive_outage()


def test_a_page_that_may_not_listen_polls(tab, live):
    live.stop()
    live.limits = replace(live.limits, connections=64, idle_s=3600)
    live.start(quarter(8))
    with contextlib.ExitStack() as stack:
        for _ in range(live.limits.listeners):
            stack.enter_context(live.open("api/v1/events"))
        page = tab.open(live, drawn=False)
        expect(page.locator("#mode")).to_have_text("Live")
        live.server.observe(quarter(9))
        expect(page.locator("#map-title")).to_contain_text("14:15:00")
        tab.close()
    tab.forgive_outage()


def test_the_first_screen_states_the_peak_and_an_empty_view_says_why(tab, live):
    page = tab.open(live)
    highest = np.max(live.get("map")["vtec_tecu"])
    expect(page.locator("#peak")).to_have_text(re.compile(rf"Highest: {highest:.1f} TECU at \S+N 0.0°E"))
    page.click("#peak")
    expect(page.locator("#place-values")).to_contain_text(f"{highest:.1f} TECU")
    for words in ("the Sun overhead", "IRI, a model of the usual ionosphere", "Highest", "faulty"):
        expect(page.locator("#keys")).to_contain_text(words)
    page.goto(f"{live.url}#layer=gradient&view=10,-170,20")
    expect(page.locator("#map-note")).to_contain_text("only between stations that are close")


NEW_YORK = [
    *(
        "40.7N,74W",
        "40.7 -74",
        "40.7, -74.0",
        "n40.7 w74",
        "74W 40.7N",
        "40,7; -74,0",
        "40,7N 74W",
        "40.7,286",
        "lat 40.7 lon -74",
        "Longitude: -74, Latitude: 40.7",
        '{"lat": 40.7, "lng": -74}',
        "lat=40,7 long=74 W",
        "40.7 north 74 west",
    ),
    *(
        "40°42'N 74°00'00\"W",
        "40 42 N 74 0 W",
        "(40.7°, \u221274°)",
        "40.7°N74°W",
        "40.7\t-74",
        "40.7 N, 74 W",
    ),
]
NO_PLACE = [
    "40.7",
    "91,0",
    "40N 74S",
    "-40.7N 74W",
    "40°61'N 74W",
    "40,7 14E",
    "1,2,3",
    "40.7x,74",
    "1e1,2",
    "lat 4 lat 5",
    "lat 4E 5N",
]


def test_a_place_is_found_as_people_type_it_and_the_map_zooms_to_it(tab, live):
    page = tab.open(live, "place=40.7N,74W")
    expect(page.locator("#place-title")).to_have_text("40.7°N 74.0°W")
    with page.expect_response(re.compile("countries")):
        for _ in range(3):
            page.click("#zoom-in")
    assert hovered(page, 0.5, 0.5) == pytest.approx((40.7, -74), abs=0.3)
    read = "async (texts) => texts.map((await import('./static/js/coordinates.js')).parsePlace)"
    for texts, place in [(NEW_YORK, {"lat": 40.7, "lon": -74}), (NO_PLACE, None)]:
        assert dict(zip(texts, page.evaluate(read, texts), strict=True)) == dict.fromkeys(texts, place)
    for typed, part, said in [
        ("33.9S 151.2E", "place-title", "33.9°S 151.2°E"),
        ("s00", "find-error", "may be S000, S001"),
        ("Paris", "find-error", "is not a place"),
        ("s000", "place-title", "Station S000, 53.1°N 0.0°E"),
    ]:
        page.fill("#find", typed)
        page.press("#find", "Enter")
        expect(page.locator(f"#{part}")).to_contain_text(said)
    page.goto(f"{live.url}#place=40.7X,74")
    expect(page.locator("#find-error")).to_contain_text("“40.7X,74” is not a place")
    page.locator("#map").click(position=pixel_of(page, 52, 1))
    expect(page.locator("#place-title")).to_contain_text("Station S000")


def test_borders_are_drawn_when_zoomed_in(tab, live):
    """That of Canada and the United States, at 49 N."""
    page = tab.open(live, "show=&view=49,-107,20")
    box = page.locator("#map").bounding_box()

    def contrast():
        rows = [
            colours(page, {"x": box["width"] // 2, "y": box["height"] // 2 + dy})[0] for dy in range(-3, 4)
        ]
        return np.ptp(rows, axis=0).max()

    wait_for(lambda: contrast() > 20)


def test_the_slider_runs_on_into_the_forecast(tab, live):
    page = tab.open(live, "place=0,-30")
    expect(page.locator("#track-ahead")).to_be_visible()
    expect(page.locator("#forecast-basis")).to_contain_text("rescaled IRI")
    expect(page.locator("#scores-rows tr")).to_have_text(["2 h3.306.1080%40", "24 h5.40\u201370%2"])
    page.locator("#slider").fill(str(8 + 3))
    expect(page.locator("#map-title")).to_contain_text("2024-03-20 17:00:00 UTC · FORECAST of 14:00")
    expect(page.locator("#mode")).to_have_text("Forecast")
    expected = [live.get("forecast/vtec?lat=0&lon=-30")["vtec_tecu"][3], 2.3]
    assert numbers_in(page.inner_text("#place-values"))[:2] == pytest.approx(expected, abs=0.06)
    mark = page.locator("#place-chart .mark")
    expect(mark).to_have_attribute("data-time", "17:00")
    box = mark.bounding_box()
    page.mouse.move(box["x"], box["y"] + 20)
    expect(page.locator("#place-chart .u-legend")).to_contain_text("17:00")
    assert numbers_in(page.inner_text("#place-chart .u-legend")) == pytest.approx(expected, abs=0.06)
    page.locator("#layers").get_by_text("ROTI").click()
    expect(page.locator("#map-note")).to_contain_text("Only VTEC and its sigma")
