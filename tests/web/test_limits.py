"""Clients that are many, idle, slow or gone, on real sockets."""

import asyncio
import contextlib
import resource
import select
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from streamion.web import maps
from streamion.web.answers import AnswerQueue
from streamion.web.limits import Limits
from tests.support.processes import COMMAND, PATIENCE_S, Running, wait_for
from tests.support.web import Served, next_status, quarter


@pytest.fixture
def connect():
    """`connect(port, path)` gives a socket that has asked for that path, if any."""
    with contextlib.ExitStack() as stack:

        def connected(port, path=None):
            client = stack.enter_context(socket.socket())
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            client.settimeout(PATIENCE_S)
            client.connect(("127.0.0.1", port))
            if path:
                client.sendall(f"GET {path} HTTP/1.1\r\nHost: test\r\n\r\n".encode())
            return client

        yield connected


@pytest.fixture
def held(monkeypatch):
    """Each place's history waits for `held.release`. `held.begun` has the latitudes that were worked on."""

    class Held:
        release, begun = threading.Event(), []

    def stored_series(run, query, *span):
        Held.begun.append(query.lat_deg)
        Held.release.wait(PATIENCE_S)
        return original(run, query, *span)

    original = maps.stored_series
    monkeypatch.setattr(maps, "stored_series", stored_series)
    yield Held
    Held.release.set()


def history(lat):
    return f"/api/v1/vtec/history?lat={lat}&lon=0&hours=72"


def read_to_end(client):
    data = b""
    with contextlib.suppress(ConnectionResetError):
        while piece := client.recv(1 << 16):
            data += piece
    return data


def turned_away(served):
    return float(served.text("metrics")[1].split('_total{queue="page_clients"} ')[1].split()[0])


@pytest.mark.slow
def test_more_idle_clients_than_descriptors_cost_no_stream_no_probe_and_no_log(tmp_path, connect):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2048)), hard))
    limited = ["sh", "-c", 'ulimit -n 1024 && exec "$@"', "sh", *COMMAND]
    with socket.create_server(("127.0.0.1", 0)) as caster:
        caster.settimeout(PATIENCE_S)
        config = tmp_path / "run.toml"
        config.write_text('background = "none"\n')
        stream = f"ntrip://127.0.0.1:{caster.getsockname()[1]}/WTZR"
        arguments = ["run", stream, "--config", config, "--out", tmp_path / "out", "--http", "127.0.0.1:0"]
        with Running(*arguments, command=limited) as service:
            port = int(service.says(r"page and metrics: http://\S+:(\d+)/")[1])
            with caster.accept()[0]:
                for number in range(1100):
                    client = connect(port, "/healthz" if number % 2 else None)
                    assert number % 2 == 0 or b"200 OK" in client.recv(4096)
                while select.select([caster], [], [], 0)[0]:  # those from before the flood
                    caster.accept()[0].close()
            caster.accept()[0].close()
            assert service.get("/healthz")[0] == 200
            assert service.metric('dropped_total{queue="page_clients"}') >= 1100 - 128
            service.stop()
            assert "open files" not in service.log and len(service.log) < 10_000


@pytest.mark.slow
@pytest.mark.parametrize("sent", [b"", b"GET /healthz HTT", b"GET /healthz HTTP/1.1\r\nHost: test\r\n\r\n"])
def test_a_client_that_asks_for_nothing_more_is_closed(tmp_path, connect, sent):
    with Served(tmp_path, idle_s=2) as served:
        client = connect(served.port)
        client.sendall(sent)
        assert read_to_end(client).endswith(b"ok\n") == sent.endswith(b"\n")


def test_a_newcomer_takes_an_idle_place_before_a_request_and_never_a_listeners(folder, connect, held):
    with (
        Served(folder, quarter(8), connections=3, idle_s=3600) as served,
        served.open("api/v1/events") as events,
    ):
        waiting = connect(served.port, history(1))
        wait_for(lambda: held.begun)
        idle = connect(served.port, "/healthz")
        assert idle.recv(4096)
        second = connect(served.port, history(2))
        read_to_end(idle)
        assert served.text("healthz")[0] == 200 and read_to_end(waiting) == b""
        held.release.set()
        assert b"200 OK" in second.recv(4096)
        served.server.observe(quarter(9))
        wait_for(lambda: next_status(events)["time"] == "2024-03-20T14:15:00Z")


@pytest.mark.slow
def test_a_download_that_is_not_read_is_closed(tmp_path, connect, caplog):
    name, size = "stec/S001_2024-03-20.csv", 64 << 20
    (tmp_path / "stec").mkdir()
    with (tmp_path / name).open("wb") as file:
        file.truncate(size)
    with Served(tmp_path, request_s=2) as served:
        client = connect(served.port, f"/api/v1/files/{name}")
        wait_for(lambda: turned_away(served))
        assert 0 < len(read_to_end(client)) < size
    assert caplog.text == ""


def test_what_is_not_http_is_refused_and_not_logged(live, connect, caplog):
    client = connect(live.port)
    client.sendall(b"\x16\x03\x01 a browser that was given https\r\n\r\n")
    assert b" 400 " in read_to_end(client) and caplog.text == ""


def test_the_status_the_map_and_epochs_do_not_wait_for_slow_answers(live, connect, held):
    for lat in range(4):
        connect(live.port, history(lat))
    wait_for(lambda: held.begun)
    live.server.observe(quarter(9))
    assert live.get("status")["time"] == live.get("map")["time"] == "2024-03-20T14:15:00Z"
    assert live.text("healthz")[0] == live.text("metrics")[0] == 200 and len(held.begun) == 1


def test_a_full_queue_refuses_and_a_request_leaves_it_with_its_client(folder, connect, held):
    with Served(folder, quarter(8), waiting=3, shared_s=3600) as served, ThreadPoolExecutor(1) as pool:
        first = pool.submit(served.text, history(1)[1:])
        wait_for(lambda: held.begun)
        impatient = [connect(served.port, history(lat)) for lat in (1, 2, 3, 4)]
        wait_for(lambda: turned_away(served) == 1)
        for client in impatient:
            client.shutdown(socket.SHUT_WR)
        assert sum(b" 503 " in read_to_end(client) for client in impatient) == 1
        held.release.set()
        assert first.result()[0] == served.text(history(5)[1:])[0] == 200
    assert held.begun == [1, 5]


def test_a_busy_queue_rests():
    def work():
        began_s.append(time.monotonic())
        until_s = time.thread_time() + 0.02
        while time.thread_time() < until_s:
            pass
        return {}

    async def ask():
        queue = AnswerQueue(Limits(busy_share=0.1, burst_s=0), kept=0)
        await asyncio.gather(*(queue.get(key, work) for key in range(3)))
        await queue.close(None)

    began_s = []
    asyncio.run(ask())
    assert began_s[2] - began_s[1] >= 0.1


def test_listeners_past_the_limit_are_told_to_poll(folder):
    with Served(folder, quarter(8), connections=4, idle_s=3600) as served, contextlib.ExitStack() as stack:
        for _ in range(3):
            next_status(stack.enter_context(served.open("api/v1/events")))
        assert "poll" in served.get("events", 503)["error"] and served.get("status")


@pytest.mark.slow
def test_a_listener_that_reads_nothing_gives_way_before_its_buffers_fill(folder, connect):
    def admitted():
        with served.open("api/v1/events") as events:
            return events.status == 200 and next_status(events)

    with Served(folder, quarter(8), connections=2, idle_s=2, heartbeat_s=3600) as served:
        deaf = connect(served.port, "/api/v1/events")
        deaf.recv(1, socket.MSG_PEEK)
        wait_for(admitted)
        assert read_to_end(deaf).count(b"event: status") == 1


@pytest.mark.slow
def test_a_listener_whose_buffers_are_full_delays_no_epoch_and_is_dropped(folder, connect):
    solution = quarter(9)
    with Served(folder, solution, idle_s=2) as served:
        served.problems += ["x" * 1000] * 100  # so that a few events fill the socket
        connect(served.port, "/api/v1/events")
        wait_for(lambda: served.server.observe(solution) or turned_away(served))
        assert served.get("map")["time"] == "2024-03-20T14:15:00Z"
