"""What the page says of the service, and of the time and place on show, on a run that is not simulated."""

import csv
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from streamion.base.problems import Problem
from streamion.net.status import StreamStatus
from streamion.store.state import StateFolder
from tests.support.page import hovered, numbers_in
from tests.support.web import Served, forecast_of, quarter, write_run

pytestmark = pytest.mark.slow

KEEP_PLOTS = """() => {
    uPlot = new Proxy(uPlot, { construct: (Plot, given) => (given[2].plot = new Plot(...given)) });
}"""


def real(step, **changes):
    return quarter(step, simulated=False, **changes)


def with_states(solution, **states):
    stations = (
        replace(each, state=states[each.name], rays_used=0) if each.name in states else each
        for each in solution.stations
    )
    return replace(solution, stations=tuple(stations))


def test_the_header_tells_live_from_no_data_and_a_stop_from_a_fault(tab, live):
    live.streams += [StreamStatus(name, True, "") for name in ("S000", "S001")]
    live.server.observe(real(9))
    page = tab.open(live)
    expect(page.locator("#mode.good")).to_have_text("Live")
    expect(page.locator("#banners")).to_be_empty()
    live.server.observe(with_states(real(10), **{f"S00{i}": "silent" for i in range(6)}))
    expect(page.locator("#mode.bad")).to_have_text("No data")
    live.server.observe(real(11, quality="converging", quality_reason="it is early"))
    expect(page.locator("#mode.warn")).to_have_text("Live")
    live.streams[:] = [StreamStatus(name, reason="the caster is down") for name in ("S000", "S001")]
    live.server.observe(real(12))
    expect(page.locator("#mode.bad")).to_have_text("No data")
    expect(page.locator("#banners")).to_contain_text("2 of 2 streams down")
    live.stop()
    expect(page.locator("#mode")).to_have_text("Stopped")
    expect(page.locator(".banner")).to_have_text([re.compile("The service was stopped")])
    tab.forgive_outage()


def test_a_map_that_hangs_is_not_called_new(tab, live):
    page = tab.open(live)
    page.clock.install()
    page.route("**/api/v1/map", lambda _: None)
    live.server.observe(real(9))
    expect(page.locator("#tiles-time")).to_contain_text("14:15:00")
    page.clock.fast_forward(12_000)
    live.server.observe(real(10))
    expect(page.locator("#mode")).to_have_text("Stale")
    expect(page.locator("#age")).to_have_text(re.compile(r"updated \d+ (s|min) ago"))
    expect(page.locator("#banners")).to_contain_text("14:30:00 UTC, but it has not arrived")


def test_view_follows_a_run_that_is_still_going(tab, tmp_path):
    write_run(tmp_path, [real(0)])
    with Served(tmp_path, live=False, shared_s=0.2) as served:
        with StateFolder(tmp_path):
            page = tab.open(served)
            expect(page.locator("#mode")).to_have_text("Run in progress")
            write_run(tmp_path, [real(1)])
            expect(page.locator("#map-title")).to_contain_text("12:15:00")
        expect(page.locator("#mode")).to_have_text("Finished run")
        tab.close()


def test_no_banner_moves_the_controls_at_any_width(tab, live):
    live.server.observe(real(9))
    page, boxes = tab.open(live), []
    for step, problems in [(10, []), (11, [Problem("disk", "the disk is full", "free some room")] * 3)]:
        live.problems[:] = problems
        live.server.observe(real(step, quality="degraded" if problems else "good"))
        expect(page.locator(".banner")).to_have_count(2 if problems else 0)
        for width in (700, 1060, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            boxes.append(page.locator("#play").bounding_box())
    assert boxes[:3] == boxes[3:]
    expect(page.get_by_text("The disk is full").first).to_be_in_viewport()


def test_stations_and_the_view_are_those_of_the_time_on_show(tab, tmp_path):
    last = with_states(real(2), S003="silent")
    last = replace(last, forecast=forecast_of(last))
    with Served(write_run(tmp_path, [with_states(real(0), S002="faulty"), real(1), last]), last) as served:
        page = tab.open(served, "time=2024-03-20T13:04+01:00&view=9.2,-84.98,10")
        expect(page.locator("#stations-time")).to_have_text("At 2024-03-20 12:00:00 UTC")
        expect(page.locator("#stations-states")).to_have_text("4 used1 monitor0 waiting0 silent1 faulty")
        hovered(page, 0.5, 0.5)
        expect(page.locator("#tip")).to_contain_text("S002: faulty")
        page.locator("#slider").fill("5")
        expect(page.locator("#mode")).to_have_text("Forecast")
        expect(page.locator("#tip")).to_have_text(re.compile("S002$"))
        page.goto(f"{served.url}#region=europe&time=2024-03-20T17:00Z")
        expect(page.locator("#map-title")).to_contain_text("17:00:00")
        assert hovered(page, 0.5, 0.5) == pytest.approx((50, 5), abs=0.5)
        tab.close()


def test_the_highest_in_view_is_no_lower_than_any_corner(tab, live):
    page = tab.open(live, "view=21,-42,50")
    corners = []
    for x_share, y_share in [(0.005, 0.3), (0.995, 0.5), (0.005, 0.99), (0.995, 0.99)]:
        hovered(page, x_share, y_share)
        corners.append(numbers_in(page.inner_text("#tip"))[0])
    assert 0 <= numbers_in(page.inner_text("#peak"))[0] - max(corners) <= 0.2


def test_a_places_chart_has_dates_a_csv_and_a_scale_of_its_values_and_outlives_the_forecast(tab, tmp_path):
    first, last = real(0, quality="converging"), real(3)
    first.map.sigma_tecu[:] = 300
    last = replace(last, forecast=forecast_of(last))
    with Served(write_run(tmp_path, [first, real(1), real(2), last]), last) as served:
        page = tab.open(served)
        page.route("**/forecast/vtec*", lambda route: route.fulfill(status=500))
        page.evaluate(KEEP_PLOTS)
        page.fill("#find", "lat 47.4 lon 8.5")
        page.press("#find", "Enter")
        expect(page.locator("#place-wait")).to_contain_text("Could not load the forecast")
        page.locator("#place-chart .u-over").hover(position={"x": 0, "y": 30})
        expect(page.locator("#place-chart .u-legend")).to_contain_text("20 Mar 12:00")
        with page.expect_download() as download:
            page.click("#place-csv")
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
        assert [row["state"] for row in rows] == ["converging"] + ["good"] * 3 + ["forecast"] * 25
        highest_tecu = max(float(row["vtec_tecu"]) for row in rows[:4])
        assert (
            highest_tecu
            < page.evaluate("document.querySelector('#place-chart').plot.scales.y.max")
            < 1.2 * highest_tecu
        )
        tab.close()
    tab.forgive_outage()


def test_with_one_station_it_opens_on_that_stations_sky(tab, tmp_path):
    solutions = [real(step, stations=1, regional={}) for step in (0, 1)]
    for each in solutions:
        each.anomalies.regions["world"] = each.anomalies.regions.pop("europe")
    with Served(write_run(tmp_path, solutions), live=False) as served:
        page = tab.open(served)
        expect(page.locator("#place-title")).to_contain_text("Station S000")
        expect(page.get_by_label("Pierce points")).to_be_checked()
        expect(page.locator("#indices-title")).to_have_text("The sky above S000")
        expect(page.locator("#indices-vtec-chart")).to_be_hidden()
        assert hovered(page, 0.5, 0.5) == pytest.approx((53.1, 0), abs=0.5)
        page.click("#place-clear")
        expect(page.locator("#place-title")).to_have_text("Place")
        tab.close()


def test_delayed_data_names_its_reach_and_shows_the_forecast_for_now(tab, live):
    def status(route):
        route.fulfill(json=route.fetch().json() | {"delay": delay})

    delay = {"age_s": 52 * 60, "normal_s": 4800, "backfill": True}
    page = tab.open(live, "place=47,8")
    page.route("**/api/v1/events", lambda route: route.abort())
    page.route("**/api/v1/status", status)
    page.reload()
    expect(page.locator("#mode")).to_have_text("Catching up")
    expect(page.locator("#map-title")).to_contain_text("14:00:00")
    delay["backfill"] = False
    expect(page.locator("#mode")).to_have_text("Forecast for now")
    expect(page.locator("#map-title")).to_contain_text("14:50:00 UTC · FORECAST of 14:00")
    expect(page.locator("#age")).to_have_text("Measured until 14:00 UTC (52 min ago)")
    expect(page.locator("#banners")).to_contain_text("the forecast for now, not a measurement")
    page.press("#slider", "ArrowLeft")
    expect(page.locator("#map-title")).to_contain_text("14:00:00 UTC · SIM")
    page.get_by_role("button", name="Now", exact=True).click()
    expect(page.locator("#map-title")).to_contain_text("14:50:00")
    page.locator("#layers").get_by_text("ROTI").click()
    expect(page.locator("#map-title")).to_contain_text("ROTI · 2024-03-20 14:00:00")
    expect(page.locator("#mode")).to_have_text("Delayed")
    page.unroute_all(behavior="ignoreErrors")
    tab.close()
    tab.forgive_outage()
