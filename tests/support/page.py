"""Reading the page in Chromium."""

import re

import numpy as np
from playwright.sync_api import expect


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


def scale_top(page):
    return float(page.locator("#scale-ticks span").last.inner_text().removeprefix("≥"))
