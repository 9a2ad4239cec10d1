"""The broker, the webhook and every stream go away, and come back."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

from streamion.formats.rtcm.encode import encode_date, encode_msm7
from streamion.gnss.time import HOUR_MS, MINUTE_MS, iso_utc
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.events import Flare
from streamion.simulate.receivers import PERFECT
from streamion.simulate.simulation import Simulation
from tests.support import products
from tests.support.mosquitto import Mosquitto
from tests.support.processes import streamion, wait_for
from tests.support.subscriber import without_text
from tests.support.watched import Subscriber, greeting, relayed

pytestmark = pytest.mark.slow


class Webhook(HTTPServer):
    """Until it `works`, it hangs up without an answer."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            if self.server.works:
                self.server.posted.append(json.loads(body))
                self.wfile.write(b"HTTP/1.0 204 No Content\r\n\r\n")

    def __init__(self):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.works, self.posted = False, []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


@pytest.fixture(scope="module")
def outage(program, tmp_path_factory):
    """The broker stops for ten epochs, in which a flare begins. It keeps its subscriber's session."""
    folder, flare = tmp_path_factory.mktemp("outage"), Flare(DEMO_START_MS + 11 * MINUTE_MS)
    simulation = Simulation(12, DEMO_START_MS, events=[flare], imperfections=PERFECT)
    times_ms = simulation.times_ms(16 * MINUTE_MS)

    def send(span_ms):
        for time_ms in span_ms:
            for name, cells in simulation.observe(time_ms).items():
                relays[name].put(encode_msm7(cells))
        service.reached(span_ms[-1])

    with (
        Mosquitto(program("mosquitto"), folder, persistent=True) as broker,
        Subscriber(broker.port, "kept") as heard,
        Webhook() as webhook,
        relayed(
            folder, simulation.sites, DEMO_START_MS, "--background", "none",
            broker=broker.url, config=f"[webhook]\nurl = 'http://127.0.0.1:{webhook.server_port}/'",
        ) as (service, relays),
    ):  # fmt: skip
        for name, relay in relays.items():
            relay.put(greeting(simulation.info(name), simulation.ephemerides(DEMO_START_MS)))
        send(times_ms[:21])
        service.until(lambda: heard.count("coefficients") >= 21)
        broker.stop()
        send(times_ms[21:31])
        during = service.look_until(lambda sight: len(sight.status["problems"]) >= 2)
        healthy = service.get("/healthz")[0] == 200
        service.until(lambda: products.slant_tec(service.out, "SIM001")[-1]["time"] == during.status["time"])
        broker.start()
        webhook.works = True
        after = service.look_until(lambda sight: not sight.status["problems"])
        send(times_ms[31:])
        service.stop()
        wait_for(lambda: heard.on("coefficients")[-1]["time"] == iso_utc(times_ms[-1]))
        wait_for(lambda: heard.on("status")[-1]["reason"] == "stopped")
    return SimpleNamespace(
        times=list(map(iso_utc, times_ms)), during=during, healthy=healthy, after=after, heard=heard,
        posted=webhook.posted,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("output", "cause", "words"),
    [("mqtt", "broker", "cannot publish to"), ("webhook", "webhook", "the webhook")],
)
def test_log_metric_and_page_name_the_output_until_it_has_reconnected(outage, output, cause, words):
    during, after = outage.during, outage.after
    assert during.logged("WARNING", words) and any(words in problem for problem in during.status["problems"])
    assert (during.metric("output_up", output=output), after.metric("output_up", output=output)) == (0, 1)
    assert cause in during.causes("problem") and not after.causes("problem")


def test_the_filter_and_the_files_go_on(outage):
    assert outage.healthy and outage.during.metric("epochs_total") == 31
    assert sorted({row["time"] for row in products.slant_tec(outage.during.out, "SIM001")}) == outage.times


def test_the_broker_gets_the_newest_coefficients_and_none_of_the_nine_before_them(outage):
    times = [each["time"] for each in outage.heard.on("coefficients")]
    assert list(dict.fromkeys(times)) == outage.times[:21] + outage.times[30:]
    assert outage.during.metric("dropped_total", queue="mqtt") >= 9


def test_no_alert_is_lost(outage):
    raised = products.alerts(outage.during.out)
    assert raised[0]["kind"] == "flare" and raised[0]["time"] in outage.times[21:31]
    assert outage.heard.on("alerts") == list(map(without_text, outage.posted)) == raised


def test_without_any_data_the_map_relaxes_to_iri_and_says_so(tmp_path):
    simulation = Simulation(12, DEMO_START_MS, systems="G", interval_ms=5 * MINUTE_MS, imperfections=PERFECT)
    back_ms = DEMO_START_MS + 4 * HOUR_MS
    epochs = [
        simulation.observe(at_ms) for at_ms in (*simulation.times_ms(HOUR_MS), back_ms, back_ms + 300_000)
    ]
    sets = simulation.ephemerides(DEMO_START_MS) + simulation.ephemerides(back_ms)
    for name in simulation.sites:
        data = b"".join(encode_msm7(epoch[name]) for epoch in epochs)
        (tmp_path / name).write_bytes(
            encode_date(DEMO_START_MS) + greeting(simulation.info(name), sets) + data
        )
    said = streamion("replay", tmp_path, "--interval", 300, "--out", tmp_path / "out")
    assert "is degraded: no data since 2025-03-20T17:54:42Z: the map is relaxing to IRI" in said
    assert said.count("WARNING SIM001: no data in time since 2025-03-20T17:54:42Z") == 1
    hours = [np.load(tmp_path / f"out/layers/2025-03-20/{hour}.npz") for hour in (1745, 1845, 1945, 2045)]
    assert [str(each["state"]) for each in hours] == ["converging"] + 3 * ["degraded"]
    away_tecu = [products.rms(each["vtec_tecu"] - each["background_tecu"]) for each in hours]
    assert (np.diff(away_tecu) < -0.03).all() and hours[-1]["iri_share"].mean() > 0.9
    for layer in ("sigma_tecu", "iri_share"):
        assert (np.diff([each[layer].mean() for each in hours]) > 0).all()
