import asyncio
import base64
import logging
import ssl
from itertools import pairwise

import pytest
import trustme

from streamion.base.errors import InputError
from streamion.formats import ntrip
from streamion.streams.pool import StreamPool
from streamion.streams.probe import probe
from streamion.streams.selection import SelectedStream
from streamion.streams.settings import StreamSettings
from tests.support.ntrip import (
    FRAME,
    ICY,
    Listener,
    answer,
    local,
    refusing_port,
    running,
    scripted_caster,
    serving,
    until,
    unzipped,
)

PATIENT = StreamSettings(stall_timeout_s=60, retry_s=0.01)
IMPATIENT = StreamSettings(stall_timeout_s=0.2, retry_s=0.01)
FLOWING = answer(ICY, then=FRAME)


def listen(script, condition, settings=PATIENT, scheme="ntrip", login="", ssl=None, **options):
    """Runs one stream against a scripted caster until the condition holds for its listener."""

    async def scenario():
        async with scripted_caster(script, ssl=ssl, reads_request=scheme != "tcp") as port:
            pool = StreamPool(settings)
            listener = Listener(pool, local(port, login=login, scheme=scheme), **options)
            async with running(pool):
                await until(lambda: condition(listener))
            return listener

    return asyncio.run(scenario())


def waits_s(caplog):
    return [record.args[-1] for record in caplog.records if "next try" in record.msg]


def test_a_real_chunked_reply_gives_every_frame(data):
    script = answer(unzipped(data, "eph/bcep_dlr_rtcm3eph01.bin.gz"))
    listener = listen(script, lambda it: "closed" in it.status.reason, StreamSettings(retry_s=60))
    assert listener.status.frames == 470
    assert listener.status.bytes_received == len(unzipped(data, "eph/bcep_dlr_dechunked.rtcm3.gz"))


@pytest.mark.parametrize(("scheme", "opening"), [("ntrip", ICY), ("tcp", b"")])
def test_a_frame_that_comes_at_once_is_delivered(scheme, opening):
    listener = listen(answer(opening + FRAME), lambda it: it.status.up, scheme=scheme)
    assert (listener.data, listener.connects) == (FRAME, 1)


@pytest.mark.parametrize("reply", [ICY, ICY + FRAME])
def test_the_wait_grows_when_a_caster_accepts_and_closes(reply, caplog):
    caplog.set_level(logging.DEBUG, "streamion")
    listen(answer(reply, close=True), lambda it: it.status.reconnects >= 6, StreamSettings(retry_s=0.001))
    assert len(waits_s(caplog)) >= 6
    assert all(earlier < later for earlier, later in pairwise(waits_s(caplog)[:6]))


@pytest.mark.slow
def test_the_wait_starts_afresh_after_frames_have_flowed(caplog):
    caplog.set_level(logging.DEBUG, "streamion")
    clients = []

    async def script(request, reader, writer):
        clients.append(request)
        writer.write(ICY)
        for _ in range(200 if len(clients) == 4 else 0):
            writer.write(FRAME)
            await asyncio.sleep(0.01)

    listen(script, lambda it: it.status.reconnects >= 4, IMPATIENT)
    assert waits_s(caplog)[3] < waits_s(caplog)[1]


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        (answer(b""), "no reply from the caster"),
        (answer(b"HTTP/1.1 200 OK\r\n", then=b"x"), "no reply from the caster"),
        (answer(b"", close=True), "it may be full"),
        (answer(ICY), "stalled: no data"),
        (answer(ICY + FRAME), "stalled: no data"),
        (answer(ICY, then=b"\xd3"), "only drips"),
        (answer(ICY, then=b"\xff" * 2000), "no valid RTCM 3 frame"),
        (answer(FRAME), "needs tcp://"),
        (answer(ntrip.encode_stream_reply(2) + b"junk\r\n"), "chunking is broken"),
        (answer(b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n"), "web page"),
        (answer(b"HTTP/1.0 401 Unauthorized\r\n"), "wants a user and password"),
        (answer(b"HTTP/1.1 403 Forbidden\r\n\r\n"), "may not read"),
        (answer(b"HTTP/1.1 503 Busy\r\n\r\n"), "caster is full"),
        (answer(b"HTTP/1.1 302 Found\r\n\r\n"), "redirects"),
        (answer(b"HTTP/1.1 404 Not Found\r\n\r\n"), "mountpoint not available"),
    ],
)
def test_each_fault_is_named_and_retried(script, reason):
    listener = listen(script, lambda it: reason in it.status.reason and it.status.reconnects, IMPATIENT)
    assert not listener.status.up


def test_the_rest_carry_on_while_others_refuse_stall_or_raise(caplog):
    async def scenario(closed):
        async with scripted_caster(FLOWING) as good, scripted_caster(answer(ICY + FRAME)) as silent:
            pool = StreamPool(StreamSettings(stall_timeout_s=0.5, retry_s=0.01))
            healthy = Listener(pool, local(good)).status
            refused = Listener(pool, local(closed, "A")).status
            stalled = Listener(pool, local(silent, "B")).status
            raising = pool.add("C", local(good), lambda data: 1 / 0)
            async with running(pool):
                await until(lambda: refused.reconnects and stalled.reconnects and raising.reconnects)
                frames = healthy.frames
                await until(lambda: healthy.frames > frames)
                assert healthy.up and not healthy.reconnects
                assert "connection refused" in refused.reason and "ZeroDivisionError" in raising.reason

    with refusing_port() as closed:
        asyncio.run(scenario(closed))
    assert "stalled: no data" in caplog.text


@pytest.mark.parametrize("echo", [b"HTTP/1.1 401 p:w@/#\r\n\r\n", b"p:w@/# is wrong\r\n"])
def test_the_caster_sees_the_exact_login_and_nobody_else_does(echo, caplog):
    caplog.set_level(logging.DEBUG)
    requests, token = [], base64.b64encode(b"a@b.org:p:w@/#")

    async def script(request, reader, writer):
        requests.append(request)
        writer.write(echo)

    listener = listen(script, lambda it: it.status.reconnects, login="a@b.org:p:w@/#")
    assert b"\r\nAuthorization: Basic " + token + b"\r\n" in requests[0]
    shown = caplog.text + repr(listener.status)
    assert "next try" in shown and "p:w@" not in shown and token.decode() not in shown


def test_a_sourcetable_for_an_answer_names_near_matches():
    table = b"SOURCETABLE 200 OK\r\n\r\nSTR;TEST00DEU0\r\nSTR;TSET\r\nSTR;OTHER\r\nENDSOURCETABLE\r\n"
    listener = listen(answer(table), lambda it: "available" in it.status.reason)
    assert listener.status.reason == "mountpoint not available: did you mean TEST00DEU0, TSET?"
    assert not listener.data and not listener.connects


def test_a_listed_mountpoint_that_is_refused_is_called_down():
    table = b"SOURCETABLE 200 OK\r\n\r\nSTR;TEST\r\nENDSOURCETABLE\r\n"
    assert "probably down" in listen(answer(table), lambda it: "available" in it.status.reason).status.reason


def test_a_caster_that_hangs_up_on_version_2_gets_version_1_at_once():
    async def script(request, reader, writer):
        if b"HTTP/1.0" in request:
            await FLOWING(request, reader, writer)

    assert listen(script, lambda it: it.status.up).status.reconnects == 0


def test_gga_is_sent_in_the_request_and_again_and_again(monkeypatch):
    monkeypatch.setattr("streamion.streams.stream.GGA_INTERVAL_S", 0.01)
    heard = []

    async def script(request, reader, writer):
        writer.write(ICY)
        heard[:] = [request, await reader.readline(), await reader.readline()]
        writer.write(FRAME)

    listen(script, lambda it: it.status.frames, IMPATIENT, position_m=(4075580.0, 931854.0, 4801568.0))
    assert b"Ntrip-GGA: $GPGGA" in heard[0]
    assert all(b",4908.65" in line for line in heard)


@pytest.mark.parametrize(
    ("issued_to", "trusted", "reason"),
    [("127.0.0.1", True, ""), ("127.0.0.1", False, "not trusted"), ("other.example", True, "mismatch")],
)
def test_tls_checks_the_issuer_and_the_name(issued_to, trusted, reason, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(issued_to).configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    settings = StreamSettings(ca_file=tmp_path / "ca.pem" if trusted else None)
    listener = listen(FLOWING, lambda it: it.status.reason != "connecting", settings, "ntrips", ssl=context)
    assert bool(listener.data) == (not reason)
    assert reason in listener.status.reason


def test_tls_to_a_plain_port_is_named():
    async def scenario():
        async with serving("TEST") as caster:
            return await probe(SelectedStream(local(caster.port, scheme="ntrips")), StreamSettings())

    assert "may not speak TLS" in asyncio.run(scenario())


def test_a_stream_over_the_rate_cap_is_cut_off():
    script = answer(ICY + FRAME * 1000)
    listener = listen(script, lambda it: "too fast" in it.status.reason, StreamSettings(max_bytes_per_s=100))
    assert len(listener.data) < 1000 * len(FRAME)


def test_a_stream_over_the_connection_cap_says_so_and_takes_the_next_free_place():
    async def scenario():
        async with serving("A", "B", "C", greeting=FRAME) as caster:
            pool = StreamPool(StreamSettings(retry_s=60, max_connections_by_caster={"127.0.0.1": 2}))
            first, second, third = (Listener(pool, local(caster.port, mount)).status for mount in "ABC")
            async with running(pool):
                await until(lambda: first.up and second.up and "the cap of 2 connections" in third.reason)
                assert caster.clients() == 2 and [each.kind for each in pool.problems()] == ["caster_limit"]
                caster.publish("A", bytes(4_000_000))  # over the rate cap, so A is cut off
                await until(lambda: third.up)
                assert not first.up

    asyncio.run(scenario())


@pytest.mark.slow
def test_hundreds_of_streams_that_drop_at_once_all_return_and_leave_nothing_open():
    async def scenario():
        mounts = [f"S{number}" for number in range(200)]
        async with serving(*mounts, greeting=FRAME) as caster:
            pool = StreamPool(PATIENT)
            async with running(pool):
                await asyncio.sleep(0)
                statuses = [Listener(pool, local(caster.port, mount)).status for mount in mounts]
                await until(lambda: all(status.up for status in statuses))
                await caster.close(timeout_s=0)
                await caster.start()
                await until(lambda: all(status.up and status.frames == 2 for status in statuses))
            await until(lambda: caster.clients() == 0)

    asyncio.run(scenario())


@pytest.mark.slow
def test_a_long_pause_holds_the_sender_back_and_loses_nothing():
    batch, batches = FRAME + bytes(100_000), 300

    async def serve(caster):
        await caster.wait_for_clients(2)
        for _ in range(batches):
            caster.publish("A", batch)
            await caster.drain()

    async def scenario():
        async with serving("A", "SILENT") as caster:
            pool = StreamPool(IMPATIENT, recorded=True)
            listener, silent = (Listener(pool, local(caster.port, mount)) for mount in ("A", "SILENT"))
            pool.streams["A"].set_paused(True)
            async with running(pool):
                sender = asyncio.create_task(serve(caster))
                await until(lambda: listener.connects)
                async with running(live := StreamPool(IMPATIENT)):  # for as long as two stalls take
                    witness = Listener(live, local(caster.port, "SILENT"))
                    await until(lambda: witness.status.reconnects >= 2)
                assert not sender.done() and len(listener.data) < 10 * len(batch)
                assert silent.status.reconnects == 0
                pool.streams["A"].set_paused(False)
                await until(lambda: len(listener.data) == batches * len(batch))
                assert listener.connects == 1 and caster.dropped_clients == 0
                await until(lambda: silent.status.reconnects)

    asyncio.run(scenario())


@pytest.mark.slow
def test_the_backlog_of_a_pause_does_not_count_against_the_rate_cap(monkeypatch):
    monkeypatch.setattr("streamion.streams.stream.BURST_S", 0.1)

    async def scenario():
        async with serving("A", greeting=FRAME) as caster:
            pool = StreamPool(StreamSettings(stall_timeout_s=0.4, max_bytes_per_s=10_000))
            status = Listener(pool, local(caster.port, "A")).status
            async with running(pool):
                await until(lambda: status.up)
                pool.streams["A"].set_paused(True)
                caster.publish("A", FRAME * 100)
                await asyncio.sleep(1.2)
                pool.streams["A"].set_paused(False)
                await until(lambda: status.frames == 101 or not status.up)
                assert (status.frames, status.reconnects) == (101, 0)

    asyncio.run(scenario())


def test_mistakes_are_refused_before_connecting(tmp_path):
    pool = StreamPool(StreamSettings(ca_file=tmp_path / "missing.pem"))
    pool.add("A", local(1), print)
    for name, address, message in [
        ("A", local(1), "two streams"),
        ("C", local(1, scheme="ntrips"), "ca_file"),
    ]:
        with pytest.raises(InputError, match=message):
            pool.add(name, address, print)


@pytest.mark.parametrize("key", ["stall_timeout_s", "retry_s", "max_bytes_per_s", "max_connections"])
def test_a_negative_setting_is_named(key):
    with pytest.raises(InputError, match=key):
        StreamSettings(**{key: -1})
