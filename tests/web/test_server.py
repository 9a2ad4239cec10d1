"""The live server: probes, push, and clients that are many or slow."""

import asyncio
import contextlib
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from streamion.gnss.errors import InputError
from streamion.streams.status import StreamStatus
from streamion.web import answers, maps, push
from streamion.web.query import Refusal
from streamion.web.viewer import Viewer
from tests.support.processes import wait_for
from tests.support.web import Served, quarter


def next_status(events):
    while not (line := events.readline()).startswith(b"data: "):
        assert line, "the stream ended"
    return json.loads(line.removeprefix(b"data: "))


def text(served, path):
    with served.open(path) as answer:
        return answer.status, answer.read().decode()


def test_before_the_first_epoch_it_is_healthy_but_not_ready_and_says_why(tmp_path):
    with Served(tmp_path) as served:
        served.streams.append(StreamStatus("WTZR", reason="the password was refused"))
        assert text(served, "healthz")[0] == 200 and text(served, "readyz") == (503, "no map yet\n")
        assert served.get("status")["state"] == "starting" and not served.get("status")["stale"]
        assert served.get("streams")["streams"][0]["reason"] == "the password was refused"
        assert "no map yet" in served.get("coefficients", 503)["error"]
        served.server.observe(quarter(0))
        assert text(served, "readyz")[0] == 200
        served.unhealthy = "no epoch has been processed for 130 s"
        assert text(served, "healthz")[0] == text(served, "readyz")[0] == 503
        served.server.observe(quarter(1))
        assert served.get("status")["stale"] and served.get("status")["problems"] == [served.unhealthy]


def test_each_epoch_is_pushed_without_waiting_for_a_heartbeat(live, monkeypatch):
    monkeypatch.setattr(push, "HEARTBEAT_S", 3600)
    with live.open("api/v1/events") as events:
        assert next_status(events)["time"] == "2024-03-20T14:00:00Z"
        live.server.observe(quarter(9))
        assert next_status(events)["time"] == "2024-03-20T14:15:00Z"
        live.stop()
        assert b"data" not in events.read()


def test_an_answer_is_made_once_for_all_clients_and_never_by_observe(folder, monkeypatch):
    threads, original = [], maps.map_payload
    monkeypatch.setattr("streamion.web.server._SHARED_FOR_S", 3600)
    monkeypatch.setattr(
        maps, "map_payload", lambda s: threads.append(threading.current_thread()) or original(s)
    )
    with Served(folder, quarter(9), quarter(10)) as served, ThreadPoolExecutor(8) as clients:
        assert not threads
        assert {each["time"] for each in clients.map(served.get, ["map"] * 8)} == {"2024-03-20T14:30:00Z"}
    assert [thread.name.partition("_")[0] for thread in threads] == ["page"]


def test_observe_returns_while_every_answer_is_stuck(live, monkeypatch):
    entered, release, original = threading.Semaphore(0), threading.Event(), maps.map_payload
    monkeypatch.setattr(
        maps, "map_payload", lambda s: (entered.release(), release.wait(120), original(s))[-1]
    )
    with ThreadPoolExecutor(2) as clients:
        stuck = []
        for step in (9, 10):
            live.server.observe(quarter(step))
            stuck.append(clients.submit(live.get, "map"))
            assert entered.acquire(timeout=120)
        live.server.observe(quarter(11))
        assert text(live, "healthz")[0] == 200 and not any(each.done() for each in stuck)
        release.set()


@pytest.mark.slow
def test_a_listener_that_never_reads_delays_no_epoch_and_is_dropped(live, monkeypatch):
    monkeypatch.setattr(push, "_STALLED_S", 0.5)
    live.problems += ["x" * 20_000] * 100  # so that a few events fill the socket
    solution = quarter(9)
    with socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        stalled.connect(("127.0.0.1", live.port))
        stalled.sendall(b"GET /api/v1/events HTTP/1.1\r\nHost: test\r\n\r\n")

        def dropped():
            live.server.observe(solution)
            return 'streamion_dropped_total{queue="page_clients"} 1' in text(live, "metrics")[1]

        wait_for(dropped)
    assert live.get("map")["time"] == "2024-03-20T14:15:00Z"


def test_listeners_past_the_limit_are_told_to_poll(live, monkeypatch):
    monkeypatch.setattr(push, "MAX_LISTENERS", 2)
    with contextlib.ExitStack() as stack:
        for _ in range(2):
            next_status(stack.enter_context(live.open("api/v1/events")))
        assert "poll" in live.get("events", 503)["error"]


def test_requests_past_the_limit_are_refused_and_counted():
    async def flood():
        made, release = answers.Answers(), threading.Event()
        asked = [made.get(key, lambda: {"done": release.wait(120)}) for key in range(answers.MAX_WAITING + 3)]
        results = asyncio.gather(*asked, return_exceptions=True)
        await asyncio.sleep(0)
        release.set()
        refusals = [each for each in await results if isinstance(each, Refusal)]
        assert len(refusals) == made.refused == 3 and refusals[0].status == 503
        assert (await made.get("again", dict)).text == b"{}"
        made.close()

    asyncio.run(flood())


def test_the_page_may_load_only_its_own_files(live):
    with live.open("") as answer:
        policy = answer.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy and "http" not in policy
    assert text(live, "static/js/main.js")[0] == 200 and text(live, "static/..%2Fserver.py")[0] == 404


def test_a_port_in_use_is_a_plain_error(live):
    with pytest.raises(InputError, match="cannot serve HTTP on"):
        asyncio.run(Viewer("127.0.0.1", live.port, live.folder).start())
