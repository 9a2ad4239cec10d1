"""Pages of other sites, in Chromium: the example, and who may read the API and frame the page."""

import json
import re
import threading
from contextlib import closing
from datetime import datetime
from functools import partial
from http.client import HTTPConnection
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from streamion.base.errors import UsageError
from streamion.cli.options import make_config
from streamion.client import Model
from streamion.payloads import coefficients_payload
from tests.support.web import Served, quarter

ROOT = Path(__file__).parents[2]
DELAYS = """async ([message, cases]) => {
    const { delayM, slantTecu } = await import("./slant-delay.js");
    return cases.map(([time, ...angles]) => delayM(slantTecu(message, new Date(time), ...angles)));
}"""
READS = """async (url) => {
    const asked = [fetch(url), fetch(url, { headers: { "X-App": "1" } })];
    return (await Promise.allSettled(asked)).map(({ value }) => value?.status ?? "blocked");
}"""


@pytest.fixture(scope="module")
def origin():
    """Of a web server with the examples."""
    handler = partial(SimpleHTTPRequestHandler, directory=ROOT / "examples")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        yield context.new_page()


def framed(page, url):
    page.evaluate(
        """(src) => new Promise((onload) =>
            document.body.append(Object.assign(document.createElement("iframe"), { src, onload })))""",
        url,
    )
    return page.frame_locator("iframe")


@pytest.mark.slow
def test_an_allowed_site_follows_the_api_and_frames_the_page(page, origin, folder):
    with Served(folder, quarter(8), origins=["https://example.org", origin]) as served:
        page.goto(f"{origin}/slant-delay.html?server={served.url}")
        expect(page.locator("#note")).to_contain_text("SIMULATED, at 2024-03-20T14:00:00Z")
        served.server.observe(quarter(9))
        expect(page.locator("#note")).to_contain_text("14:15:00Z")
        delay_m = served.get("vtec?lat=47&lon=8.3&elevation=30&azimuth=120")["l1_slant_delay_m"]
        assert float(page.inner_text("output").split()[0]) == pytest.approx(delay_m, abs=0.006)
        assert page.evaluate(READS, f"{served.url}api/v1/vtec?lat=99&lon=0") == [400, 400]
        assert page.evaluate(READS, f"{served.url}metrics") == ["blocked"] * 2
        expect(framed(page, served.url).locator("#map-title")).to_contain_text("14:15:00")
        page.close()


@pytest.mark.slow
@pytest.mark.parametrize("allowed", ["", "https://127.0.0.1:{port} http://127.0.0.1 http://localhost:{port}"])
def test_no_other_site_gets_in(page, origin, folder, allowed):
    origins = allowed.format(port=origin.rpartition(":")[2]).split()
    with Served(folder, quarter(8), origins=origins) as served:
        page.goto(f"{origin}/slant-delay.html?server={served.url}")
        expect(page.locator("#note")).to_contain_text(f"does it allow the origin {origin}?")
        assert page.evaluate(READS, f"{served.url}api/v1/status") == ["blocked"] * 2
        with page.expect_console_message(lambda message: "frame-ancestors" in message.text):
            frame = framed(page, served.url)
        expect(frame.locator("#map")).to_have_count(0)


@pytest.mark.slow
def test_the_example_passes_the_manuals_vectors_and_equals_the_client_at_any_degree(page, origin):
    page.goto(f"{origin}/")
    manual = (ROOT / "docs/reference/formula.md").read_text()
    [message] = [
        json.loads(text) for text in re.findall(r"```json\n(.*?)```", manual, re.S) if "shells" in text
    ]
    rows = [row.split(" | ") for row in re.findall(r"^\| [^|]+ \| (2024-.*) \|$", manual, re.M)]
    for columns, shells in [(9, message["shells"]), (8, [])]:
        vectors = [row for row in rows if len(row) == columns]
        cases = [[row[0], *map(float, row[1:5])] for row in vectors]
        delays_m = page.evaluate(DELAYS, [message | {"shells": shells}, cases])
        assert len(vectors) >= 8 and [f"{each:.4f}" for each in delays_m] == [row[-1] for row in vectors]
    with pytest.raises(Exception, match="valid only until"):
        page.evaluate(DELAYS, [message, [["2024-03-24T00:04:13Z", 0, 0, 90, 0]]])

    random, shells = np.random.default_rng(1), []
    for height_km, degree in [(250, 0), (350, 30), (600, 60), (2500, 4)]:
        c, s = np.tril(random.normal(0, 0.1, (2, degree + 1, degree + 1)))
        c[0, 0] = 10
        shells.append({"height_km": height_km, "degree": degree, "c": c.tolist(), "s": s.tolist()})
    message, time = coefficients_payload(quarter(0)) | {"shells": shells}, "2024-03-20T12:03:00Z"
    angles_deg = random.uniform([-90, -180, 0, 0], [90, 180, 90, 360], (30, 4))
    expected = Model.from_json(json.dumps(message)).delay_m(datetime.fromisoformat(time), *angles_deg.T)
    delays_m = page.evaluate(DELAYS, [message, [[time, *row] for row in angles_deg.tolist()]])
    np.testing.assert_allclose(delays_m, expected.value, rtol=1e-6)


@pytest.mark.parametrize("live", [True, False])
def test_a_site_that_points_its_name_at_loopback_is_refused_and_a_proxy_is_not(folder, live):
    def status(host, route="/api/v1/status"):
        with closing(HTTPConnection("127.0.0.1", served.port)) as connection:
            connection.request("GET", route, headers={"Host": host.format(served.port)})
            return connection.getresponse().status

    origins = []
    with Served(folder, *[quarter(8)] * live, live=live, origins=origins) as served:
        for host in ("other.example:{}", "OTHER.example.:{}", "127.0.0.1.example:{}", "a$b.example:{}"):
            assert status(host) == status(host, "/") == status(host, "/api/v1/files") == 403, host
        for host in ("localhost:{}", "[::1]:{}", "host.docker.internal:{}", "iono.example", "iono.example:8"):
            assert status(host) == 200, host
        origins.append(f"http://other.example:{served.port}")
        assert status("other.example:{}") == 200


def test_an_origin_is_read_as_a_browser_sends_it():
    typed = ["HTTPS://Example.org:443/", " http://[::1]:8000", "https://bücher.example"]
    origins = ("https://example.org", "http://[::1]:8000", "https://xn--bcher-kva.example")
    assert make_config(allow_origin=typed).http.allow_origins == origins
    assert make_config().http.allow_origins == ()


@pytest.mark.parametrize(
    "typed",
    [
        "*",
        "null",
        "example.org",
        "https://*.example.org",
        "https://a.org/app",
        "http://a b",
        "http://a:99999",
    ],
)
def test_what_is_not_one_origin_is_refused(typed):
    with pytest.raises(UsageError, match="--allow-origin: name each origin in full"):
        make_config(allow_origin=[typed])
