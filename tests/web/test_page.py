"""The page in Chromium. Every test also fails on a console error, or on a request to another host."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from streamion.gnss.geodesy import from_geodetic
from streamion.streams.status import StreamStatus
from tests.support.solutions import make_alert
from tests.support.web import NOON_MS, STEP_MS, Served, quarter, write_run

pytestmark = pytest.mark.slow

PATIENCE_MS = 90_000
OFFLINE = (
    "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
)
HOSTILE = '<img src=x onerror="document.title=1"><b>&amp;'

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser(program):
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program("chromium"), args=OFFLINE.split())
        yield chromium
        chromium.close()


@pytest.fixture
def tab(browser, live):
    """`tab.open(served, fragment)` gives the page. It depends on `live` so as to close before that does."""
    contexts, errors = [], []

    def open_page(served, fragment="", *, drawn=True, **options):
        contexts.append(browser.new_context(**{"viewport": {"width": 1200, "height": 800}} | options))
        page = contexts[-1].new_page()
        page.set_default_timeout(PATIENCE_MS)
        page.on(
            "console", lambda message: message.type in ("error", "warning") and errors.append(message.text)
        )
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda request: request.url.startswith(served.url) or errors.append(request.url))
        page.goto(f"{served.url}#{fragment}")
        if drawn:
            expect(page.locator("#map-title")).to_contain_text("UTC")
        return page

    def close():
        while contexts:
            contexts.pop().close()

    yield SimpleNamespace(open=open_page, close=close, errors=errors)
    close()
    assert errors == []


def pixel_of(page, lat_deg, lon_deg):
    """On the whole world."""
    box = page.locator("#map").bounding_box()
    return {
        "x": round(box["width"] * (lon_deg + 180) / 360),
        "y": round(box["height"] * (90 - lat_deg) / 180),
    }


def colours(page, at, width=1, canvas="#map"):
    """Read from a copy, as Chromium warns of a canvas that is read twice."""
    read = """(canvas, [x, y, width]) => {
        const copy = new OffscreenCanvas(width, 1).getContext("2d");
        copy.drawImage(canvas, -x, -y);
        return [...copy.getImageData(0, 0, width, 1).data];
    }"""
    return np.reshape(page.locator(canvas).evaluate(read, [at["x"], at["y"], width]), (-1, 4))[:, :3]


def numbers_in(text):
    return [float(each) for each in re.findall(r"\d+\.\d+", text)]


def hovered(page, x_share, y_share):
    """The latitude and longitude that the tip shows there."""
    box = page.locator("#map").bounding_box()
    page.mouse.move(0, 0)
    expect(page.locator("#tip")).to_be_hidden()
    page.locator("#map").hover(position={"x": box["width"] * x_share, "y": box["height"] * y_share})
    expect(page.locator("#tip")).to_be_visible()
    lat, north, lon, east = re.search(r"([\d.]+)°([NS]) ([\d.]+)°([EW])", page.inner_text("#tip")).groups()
    return float(lat) * (1 if north == "N" else -1), float(lon) * (1 if east == "E" else -1)


def names(page):
    return page.locator("#stations-body button")


def test_an_epoch_is_pushed_to_the_map_and_its_alert_is_listed_and_outlined(tab, live):
    page = tab.open(live, "show=")
    expect(page.locator("#mode")).to_have_text("Live")
    expect(page.locator("#banners")).to_contain_text("Simulated data")
    expect(page.locator("#alerts-list li")).to_have_text(
        [re.compile("High TEC.*severe"), re.compile("flare.*cleared")]
    )
    place = replace(make_alert().where, south_deg=-50, north_deg=-30, west_deg=170, east_deg=-150)
    alert = make_alert(NOON_MS + 9 * STEP_MS, kind="roti", severity="severe", where=place, message="Bubbles")
    live.server.observe(
        quarter(9, alerts=[alert], quality="converging", quality_reason="biases are settling")
    )
    expect(page.locator("#map-title")).to_contain_text("2024-03-20 14:15:00 UTC")
    expect(page.locator("#alerts-list li").first).to_contain_text("Bubbles")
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
    expect(page.locator("#place-values")).to_contain_text(f"L1 delay{delay:.2f} m")
    page.locator("#place-chart .u-over").hover(position={"x": 1, "y": 30})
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
    expect(page.locator("#tip")).to_contain_text("IRI only")
    layers = {
        "Departure": "5%",
        "ROTI": "0.05 TECU/min",
        "Gradient": "1.5 mm/km",
        "Sigma": "TECU",
        "IRI share": "%",
    }
    for name, value in layers.items():
        page.locator("#layers").get_by_text(name).click()
        expect(page.locator("#scale-title")).to_contain_text(name)
        page.locator("#map").hover(position=measured)
        expect(page.locator("#tip strong")).to_contain_text(value)


def test_the_slider_plays_back_with_the_alerts_of_the_time(tab, live):
    page = tab.open(live)
    expect(page.locator("#slider")).to_have_attribute("max", "8")
    page.locator("#slider").fill("3")
    expect(page.locator("#map-title")).to_contain_text("12:45:00")
    expect(page.locator("#mode")).to_have_text("Playback")
    expect(page.locator("#alerts-list li")).to_have_text(
        [re.compile("flare.*moderate"), re.compile("High TEC.*later")]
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
    live.problems.append("cannot write to out: No space left on device")
    live.server.observe(replace(solution, stations=tuple(stations)))
    page = tab.open(live)
    for cause in ("No space left on device", "2 of 2 streams down", "NEW: no such mountpoint"):
        expect(page.locator("#banners")).to_contain_text(cause)
    for row, cause in enumerate(
        ["its position is wrong", "no such mountpoint", "caster stalls; no data since noon"]
    ):
        expect(page.locator("#stations-body tr").nth(row)).to_contain_text(cause)
    for first in ("S000", "S107"):
        page.get_by_role("button", name="Latency").click()
        expect(names(page).first).to_have_text(first)
    page.click("#stations-more")
    expect(names(page)).to_have_count(251)
    expect(names(page).last).to_have_text("S001")
    page.fill("#filter", "s004")
    expect(names(page)).to_have_text(["S004"])
    names(page).click()
    expect(page.locator("#arcs-file")).to_have_attribute("href", re.compile("S004_2024-03-20.csv"))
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
    expect(page.locator("#dstec-tiles")).to_contain_text("1.90 TECU")
    for name, start in [("IONEX 2024-03-20", "IONEX VERSION"), ("Newest coefficients", '"time"')]:
        with page.expect_download() as download:
            page.get_by_role("link", name=name).click()
        assert start in download.value.path().read_text()[:81]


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


def test_it_fits_a_phone_in_the_dark(tab, live):
    phone = {"viewport": {"width": 340, "height": 700}, "has_touch": True, "color_scheme": "dark"}
    page = tab.open(live, **phone)
    page.locator("#map").tap(position=pixel_of(page, 0, -60))
    for chart in ("place", "arcs", "spp"):
        expect(page.locator(f"#{chart}-chart canvas")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    expect(page.locator("body")).to_have_css("background-color", "rgb(13, 17, 23)")
    page.tap("#theme")
    page.reload()
    expect(page.locator("body")).to_have_css("background-color", "rgb(241, 243, 246)")


def test_it_says_when_it_is_stale_or_cut_off_and_comes_back_by_itself(tab, live):
    live.stop()
    live.limits = replace(live.limits, heartbeat_s=0.3)
    live.start(quarter(8))
    page = tab.open(live)
    live.server.observe(quarter(9, valid_until_ms=NOON_MS + 9 * STEP_MS + 500))
    expect(page.locator("#banners")).to_contain_text("No new map since 2024-03-20 14:15:00 UTC")
    live.stop()
    expect(page.locator("#mode")).to_have_text("Disconnected")
    live.start()
    expect(page.locator("#mode")).to_have_text("Starting")
    live.server.observe(quarter(10, simulated=False))
    expect(page.locator("#map-title")).to_have_text("VTEC · 2024-03-20 14:30:00 UTC")
    expect(page.locator("#banners")).to_be_empty()
    tab.errors[:] = [error for error in tab.errors if "net::ERR_" not in error]  # Chromium's, of the outage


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
    score = replace(solution.dstec, by_station_tecu={HOSTILE: 1.0})
    live.server.observe(replace(solution, stations=(station, *solution.stations[1:]), dstec=score))
    page = tab.open(live)
    names(page).first.click()
    page.locator("#map").hover(position=pixel_of(page, 53.1, 0))
    for part in (
        "banners",
        "alerts-list",
        "stations-body",
        "arcs-title",
        "arcs-about",
        "dstec-stations",
        "tip",
    ):
        expect(page.locator(f"#{part}")).to_contain_text(HOSTILE)
    expect(page.locator("body b, main img, #banners img")).to_have_count(0)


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
    expect(page.locator("#scale-ticks span").last).to_have_text("100")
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
        expect(page.get_by_role("link", name="IONEX 2024-03-20")).to_be_visible()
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
        expect(page.locator("#stations-body")).to_contain_text("the password was refused")
        served.server.observe(quarter(0, dstec=None, spp=(), regional={}))
        expect(page.locator("#map-title")).to_contain_text("12:00:00")
        expect(page.locator("#dstec-empty")).to_be_visible()
        tab.close()
