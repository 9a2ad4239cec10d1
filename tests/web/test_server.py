"""The live server: probes, push, and a restart."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from streamion.base.errors import InputError
from streamion.net.status import StreamStatus
from streamion.web import maps
from streamion.web.viewer import Viewer
from tests.support.web import Served, next_status, quarter


def test_before_the_first_epoch_it_is_healthy_but_not_ready_and_says_why(tmp_path):
    with Served(tmp_path) as served:
        served.streams.append(StreamStatus("WTZR", reason="the password was refused"))
        assert served.text("healthz")[0] == 200 and served.text("readyz") == (503, "no map yet\n")
        assert served.get("status")["state"] == "starting" and not served.get("status")["stale"]
        assert served.get("streams")["streams"][0]["reason"] == "the password was refused"
        assert "no map yet" in served.get("coefficients", 503)["error"]
        served.server.observe(quarter(0))
        assert served.text("readyz")[0] == 200
        served.unhealthy = "no epoch has been processed for 130 s"
        assert served.text("healthz")[0] == served.text("readyz")[0] == 503
        served.server.observe(quarter(1))
        assert served.get("status")["stale"] and served.get("status")["problems"] == [served.unhealthy]


def test_after_a_restart_the_past_is_served_but_never_as_the_present(folder, finished):
    with Served(folder) as served:
        status = served.get("status")
        assert status["state"] == "starting" and status["stored"]["time"] == "2024-03-20T14:00:00Z"
        for route in ("times", "alerts", "quality", "stations/S001/arcs", "map?time=2024-03-20T14:00Z"):
            assert served.get(route) == finished.get(route)
        for route in ("coefficients", "map", "vtec?lat=47&lon=8"):
            served.get(route, 503)
        assert served.text("readyz")[0] == 503
        served.server.observe(quarter(9))
        assert served.get("status")["stored"] is None


def test_each_epoch_is_pushed_without_waiting_for_a_heartbeat(folder):
    with Served(folder, quarter(8), heartbeat_s=3600) as live, live.open("api/v1/events") as events:
        assert next_status(events)["time"] == "2024-03-20T14:00:00Z"
        live.server.observe(quarter(9))
        assert next_status(events)["time"] == "2024-03-20T14:15:00Z"
        live.stop()
        assert events.read().split()[:2] == [b"event:", b"stopped"]


def test_an_answer_is_made_once_for_all_clients_and_never_by_observe(folder, monkeypatch):
    threads, original = [], maps.map_payload
    monkeypatch.setattr(
        maps, "map_payload", lambda s: threads.append(threading.current_thread()) or original(s)
    )
    with Served(folder, quarter(9), quarter(10), shared_s=3600) as served, ThreadPoolExecutor(8) as clients:
        assert not threads
        assert {each["time"] for each in clients.map(served.get, ["map"] * 8)} == {"2024-03-20T14:30:00Z"}
    assert [thread.name.partition("_")[0] for thread in threads] == ["page"]


def test_the_page_may_load_only_its_own_files(live):
    with live.open("") as answer:
        policy = answer.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy and "http" not in policy
    assert live.text("static/js/main.js")[0] == 200 and live.text("static/..%2Fserver.py")[0] == 404


def test_a_port_in_use_is_a_plain_error(live):
    with pytest.raises(InputError, match="cannot serve HTTP on"):
        asyncio.run(Viewer("127.0.0.1", live.port, live.folder).start())
