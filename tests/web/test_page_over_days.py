"""The page of a run of over 24 hours, stopped just after midnight, behind a proxy with a path."""

import csv
import json
import re
import shutil
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from playwright.sync_api import expect

from streamion import payloads
from streamion.base.problems import Problem
from streamion.formats.ionex import read_ionex
from streamion.gnss.space_weather import SpaceWeather
from streamion.gnss.time import HOUR_MS, MINUTE_MS
from streamion.net.status import StreamStatus
from streamion.outputs import alert_text
from streamion.store.biases import write_biases
from streamion.store.space_weather import write_space_weather
from streamion.store.writer import FileSettings, Output
from tests.support.page import colours, numbers_in, scale_top
from tests.support.proxy import proxied
from tests.support.solutions import make_alert, make_solution
from tests.support.web import NOON_MS, STEP_MS, Served, forecast_of, quarter, write_run

pytestmark = pytest.mark.slow

FIRST, MIDNIGHT = -50, 48
"""In quarters of an hour from noon."""
LAST_MS = NOON_MS + MIDNIGHT * STEP_MS + 7 * MINUTE_MS
STORM = make_alert(NOON_MS + 40 * STEP_MS, id="storm", kind="tec_departure", severity="severe", unit="%")
BUBBLES = make_alert(NOON_MS + 7 * MINUTE_MS, id="bubbles", kind="roti")


def story():
    """It starts with a sigma of 80 TECU. After its last map a storm clears, and a flare starts."""
    events = {1: [BUBBLES], 3: [replace(BUBBLES, state="clear", time_ms=NOON_MS + 3 * STEP_MS)], 40: [STORM]}
    for step in range(10, 30, 2):
        alert = make_alert(NOON_MS + step * STEP_MS)
        events |= {step: [alert], step + 1: [replace(alert, state="clear", time_ms=alert.time_ms + STEP_MS)]}
    for step in range(FIRST, MIDNIGHT + 1):
        solution = quarter(step, stations=3, alerts=events.get(step, []))
        solution.calibrated.sigma_tecu[8], solution.calibrated.stec_tecu[8] = 50, 900
        solution.anomalies.regions["alps"] = replace(
            solution.anomalies.regions["europe"], gradient_hourly_mm_km=4.5
        )
        if step == FIRST:
            solution.map.sigma_tecu[:] = 80
        yield solution
    flare = make_alert(LAST_MS, id="flare", kind="flare", current_value=1.5, worst_value=2.5, unit="TECU/min")
    cleared = replace(STORM, state="clear", time_ms=LAST_MS, severity="moderate")
    last = make_solution(LAST_MS, stations=3, alerts=[cleared, flare], forecast=forecast_of(solution))
    blind = Problem("rule_blind", "blind to storms", "seed it", part="tec_departure")
    yield replace(last, anomalies=replace(last.anomalies, problems=(blind,)))


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    streams = [StreamStatus("S001", reason="the caster stalls"), StreamStatus("BCEP", reason="no such mount")]
    folder = write_run(tmp_path_factory.mktemp("days"), story(), streams, stopped=True)
    write_biases(Output(folder, FileSettings(), 30_000), LAST_MS, quarter(0).estimate.biases, [])
    kp = {NOON_MS - 3 * HOUR_MS: 2.0, NOON_MS: 8.7}
    xrays = {NOON_MS + minute * MINUTE_MS: 6.6e-5 for minute in range(60)}
    write_space_weather(folder, SpaceWeather(kp, xrays, {NOON_MS - 12 * HOUR_MS: 222}))
    return folder


@pytest.fixture(scope="module")
def viewed(days):
    with Served(days, live=False) as served, proxied(served) as proxy:
        yield proxy


def assert_it_shows_the_stored_run(page):
    expect(page.locator("#map-title")).to_contain_text("2024-03-21 00:00:00")
    expect(page.locator("#alerts-active li")).to_have_text(
        [re.compile("flare.*1.5 TECU/min at 00:07, worst 2.5")]
    )
    expect(page.locator("#alerts-list li").first).to_have_text(re.compile("Storm.*was severe.*10.0°N 20.0°E"))
    for part in ("tiles-time", "stations-time"):
        expect(page.locator(f"#{part}")).to_have_text("At the last stored epoch, 2024-03-21 00:07:00 UTC")
    for chart in ("arcs", "spp", "dstec", "indices-vtec"):
        expect(page.locator(f"#{chart}-chart canvas")).to_be_visible()
    expect(page.get_by_role("link", name="Biases")).to_be_visible()


def test_view_has_what_the_live_page_had_up_to_the_last_epoch(tab, viewed):
    page = tab.open(viewed)
    assert_it_shows_the_stored_run(page)
    row = page.locator("#stations-body tr", has_text="S001").locator("td")
    expect(row.nth(2)).to_have_text("0.6")
    expect(row.last).to_have_text("stream down: the caster stalls")
    expect(page.locator("#banners")).to_contain_text("2 of 2 streams down when the run ended")
    expect(page.locator("#stations-states")).to_contain_text("0 silent")
    page.get_by_text("Blind or off: Storm").click()
    expect(page.get_by_text("blind to storms. Seed it")).to_be_visible()


def test_a_restart_with_the_caster_down_shows_the_stored_history_and_then_goes_on(tab, days):
    with Served(days) as served, proxied(served) as proxy:
        page = tab.open(proxy)
        assert_it_shows_the_stored_run(page)
        expect(page.locator("#banners")).to_contain_text("No epoch since the restart")
        expect(page.locator("#spp-recent")).to_contain_text("No positions since")
        served.server.observe(quarter(MIDNIGHT + 4))
        expect(page.locator("#map-title")).to_contain_text("01:00:00")
        expect(page.locator("#mode")).to_have_text("Live")
        page.get_by_role("button", name="Irregularities").click()
        expect(page.locator("#map-title")).to_contain_text("ROTI · 2024-03-20 12:15:00")
        severe = make_alert(NOON_MS + (MIDNIGHT + 5) * STEP_MS, severity="severe", current_value=177.0)
        served.server.observe(quarter(MIDNIGHT + 5, alerts=[severe]))
        expect(page.locator("#alerts-active li", has_text="177 TECU at 01:15")).to_be_in_viewport(ratio=0.99)
        tab.close()


def test_the_scale_suits_each_map_whatever_came_before_and_on_any_screen(tab, viewed):
    page = tab.open(viewed, "layer=sigma&time=2024-03-19T23:30:00Z")
    assert scale_top(page) == 80
    page.click("#play")
    expect(page.locator("#map-title")).not_to_contain_text("23:30:00")
    assert scale_top(page) == 8
    fragment = "view=30,-20,5&time=2024-03-20T06:00:00Z"
    page.click("#play")
    page.goto(f"{viewed.url}#{fragment}")
    expect(page.locator("#map-title")).to_contain_text("VTEC · 2024-03-20 06:00:00")
    phone = tab.open(viewed, fragment, viewport={"width": 390, "height": 700})
    assert phone.inner_text("#scale-ticks") == page.inner_text("#scale-ticks")


def test_a_link_to_a_time_and_place_shows_one_time_and_marks_it(tab, viewed):
    page = tab.open(viewed, "time=2024-03-20T12:41:00Z&place=47,8&area=alps")
    for part in ("clock", "map-title", "place-time"):
        expect(page.locator(f"#{part}")).to_contain_text("2024-03-20 12:30:00 UTC")
    for chart in ("place", "indices-gradient", "spp"):
        expect(page.locator(f"#{chart}-chart .mark")).to_have_attribute("data-time", "12:30")
    assert numbers_in(page.inner_text("#place-chart .u-legend")) == []
    expect(page.locator("#indices-gradient")).to_have_text("4.5 mm/km, high at 20 Mar 12:30")
    expect(page.locator("#weather-values")).to_have_text("At 12:30: X-rays M6.6 · Kp 8.7 · F10.7 222 sfu")
    width = page.locator("#weather-strip").bounding_box()["width"]
    storm, calm = (
        colours(page, {"x": round(width * at / 120), "y": 30}, 1, "#weather-strip")[0] for at in (54, 42)
    )
    assert storm.tolist() == [192, 36, 44] and not calm.any()
    ticks = [each.bounding_box() for each in page.locator("#track-ticks span").all()]
    assert len(ticks) > 3 and all(one["x"] + one["width"] < other["x"] for one, other in pairwise(ticks))
    page.select_option("#area", "europe")
    expect(page.locator("#indices-gradient")).to_contain_text("not measured")


def test_a_notifications_link_shows_its_alert(tab, viewed):
    link = alert_text.body(payloads.alert_payload(BUBBLES), viewed.url).splitlines()[-1]
    page = tab.open(viewed, link.removeprefix(viewed.url + "#"))
    expect(page.locator("#map-title")).to_contain_text("ROTI · 2024-03-20 12:15:00")
    expect(page.locator("#place-title")).to_have_text("10.0°N 20.0°E")
    expect(page.get_by_role("button", name="Irregularities")).to_contain_text("moderate at 12:15")


def test_downloads_after_midnight_hold_what_is_on_screen(tab, viewed):
    def downloaded(name):
        with page.expect_download() as download:
            page.get_by_role("link", name=name).click()
        return download.value.path().read_bytes()

    page = tab.open(viewed, "station=S001")
    expect(page.locator("#arcs-span")).to_have_text(
        "20 Mar 18:15 to 21 Mar 00:07. Not drawn: 24 values with a sigma over 5 TECU"
    )
    times = [row["time"] for row in csv.DictReader(downloaded("CSV of this chart").decode().splitlines())]
    assert (times[0], times[-1]) == ("2024-03-20T18:15:00Z", "2024-03-21T00:07:00Z")
    maps = read_ionex(downloaded("IONEX, 20 Mar 00:00 to 21 Mar 00:00")).maps
    assert np.array_equal(maps.time_ms, NOON_MS + STEP_MS * np.arange(-48, 49))


def test_published_maps_are_credited_and_need_no_stations(tab, tmp_path):
    write_run(tmp_path, [quarter(step, stations=0, regional={}, dstec=None) for step in (0, 8, 16)])
    for name in ("maps", "biases"):
        shutil.rmtree(tmp_path / name)
    summary = json.loads((tmp_path / "summary.json").read_text()) | {
        "maps_from": "JPL",
        "map_interval_s": 7200,
    }
    summary["alerts"] = {"notices": ["tec_departure: blind to storms until noon"]}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    with Served(tmp_path, live=False) as served:
        page = tab.open(served, "time=2024-03-20T15:30:00Z")
        expect(page.locator("#map-title")).to_have_text(re.compile("14:00:00 UTC.*JPL"))
        expect(page.locator("#banners")).to_contain_text("These maps are those of JPL")
        expect(page.locator("#stations")).to_be_hidden()
        expect(page.locator("#notices-title")).to_have_text("Blind earlier: Storm")
        assert "The maps are those of JPL" in served.text("api/v1/ionex")[1]
        tab.close()
