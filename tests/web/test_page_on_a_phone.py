"""The page on a narrow screen, by touch."""

from dataclasses import replace

import pytest
from playwright.sync_api import expect

from tests.support.page import pixel_of
from tests.support.solutions import make_alert
from tests.support.web import NOON_MS, STEP_MS, quarter

pytestmark = pytest.mark.slow

PHONE = {"viewport": {"width": 390, "height": 700}, "has_touch": True}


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


def test_no_banner_or_alert_moves_the_controls(tab, live):
    page = tab.open(live, **PHONE)
    expect(page.locator("#play")).to_be_enabled()
    box = page.locator("#play").bounding_box()
    page.route("**/map?time=*", lambda _: None)  # so that the film cannot end by itself
    page.touchscreen.tap(box["x"] + 5, box["y"] + 5)
    expect(page.locator("#play")).to_have_text("Pause")
    live.problems.append("the disk is full")
    alert = make_alert(NOON_MS + 9 * STEP_MS, severity="severe")
    live.server.observe(
        quarter(9, quality="degraded", quality_reason="few stations", alerts=[alert, replace(alert, id="2")])
    )
    expect(page.locator("#counts")).to_have_text("2 alerts1 problem")
    assert page.locator("#play").bounding_box() == box
    page.touchscreen.tap(box["x"] + 5, box["y"] + 5)
    expect(page.locator("#play")).to_have_text("Play")
    page.tap("#to-banners")
    expect(page.get_by_text("The disk is full")).to_be_in_viewport()


def test_each_tap_shows_its_result(tab, live):
    page = tab.open(live, "layer=roti", **PHONE)
    expect(page.locator("#scale-help")).to_be_in_viewport()
    page.locator("#map").tap(position=pixel_of(page, 47, -20))
    expect(page.locator("#tip strong")).to_have_text("0.05 TECU/min")
    expect(page.locator("#tip")).to_be_in_viewport(ratio=1)
    expect(page.locator("#place-values")).to_contain_text("ROTI0.05 TECU/min")
    page.get_by_role("button", name="S003").tap()
    expect(page.locator("#arcs-title")).to_have_text("Slant TEC at S003")
    expect(page.locator("#arcs-chart")).to_be_in_viewport(ratio=0.9)
    page.get_by_role("button", name="Solar flare").tap()
    expect(page.locator("#map-title")).to_contain_text("12:30:00")
    expect(page.locator("#map")).to_be_in_viewport(ratio=0.99)


def test_the_field_is_on_the_first_screen_and_the_slider_fits_a_finger(tab, live):
    page = tab.open(live, **PHONE)
    for control in ("#find", "#slider"):
        expect(page.locator(control)).to_be_in_viewport(ratio=1)
    assert page.locator("#slider").bounding_box()["height"] >= 44
