import asyncio
import contextlib

import aiohttp
import pytest

from streamion.base.errors import InputError
from streamion.formats import ntrip
from streamion.formats.sourcetable import read_sourcetable
from streamion.outputs.caster import Caster, SsrCaster
from tests.support.ntrip import serving


def request(mount, version=1, login=b""):
    return ntrip.encode_request(ntrip.Request(mount, version, login), "localhost")


@contextlib.asynccontextmanager
async def connected(caster, sent):
    reader, writer = await asyncio.open_connection("127.0.0.1", caster.port)
    with contextlib.closing(writer):
        writer.write(sent)
        async with asyncio.timeout(60):
            yield reader, writer


def test_an_http_library_reads_version_2_from_the_greeting_to_a_clean_end():
    async def scenario():
        async with serving("A", "B", greeting=b"old ") as caster, aiohttp.ClientSession() as session:
            caster.set_greeting("A", b"new ")
            url, headers = f"http://127.0.0.1:{caster.port}/A", {"Ntrip-Version": "Ntrip/2.0"}
            async with session.get(url, headers=headers) as response:
                assert (caster.clients("A"), caster.clients("B"), response.content_type) == (
                    1,
                    0,
                    "gnss/data",
                )
                for mount, data in ("A", b"one "), ("A", b""), ("B", b"other "), ("A", b"two"):
                    caster.publish(mount, data)
                return (await asyncio.gather(response.read(), caster.close()))[0]

    assert asyncio.run(scenario()) == b"new one two"


def test_version_1_is_plain_and_a_clients_gga_is_ignored():
    async def scenario():
        async with (
            serving("A") as caster,
            connected(caster, request("A") + b"$GPGGA\r\n") as (reader, writer),
        ):
            await caster.wait_for_clients(mount="A")
            writer.write(b"$GPGGA\r\n" * 5000)
            caster.publish("A", b"data")
            return await reader.readuntil(b"data")

    assert asyncio.run(scenario()) == b"ICY 200 OK\r\n\r\ndata"


@pytest.mark.parametrize(
    ("sent", "opening"),
    [
        (request(""), b"SOURCETABLE 200 OK"),
        (request("MISSING"), b"SOURCETABLE 200 OK"),
        (request("", 2), b"HTTP/1.1 200 OK"),
        (request("MISSING", 2), b"HTTP/1.1 404"),
        (request("A"), b"HTTP/1.0 401"),
        (request("A", 2, b"u:wrong"), b"HTTP/1.1 401"),
        (b"GET /A HTTP/1.0\r\nAuthorization: Basic x\r\n\r\n", b"HTTP/1.0 401"),
        (b"SOURCE p /A\r\n", b"HTTP/1.0 400"),
        (b"GET /" + b"A" * 20_000, b"HTTP/1.0 400"),
    ],
    ids=range(9),
)
def test_other_requests_get_their_answer_and_no_data(sent, opening):
    async def scenario():
        details = {"greeting": b"private", "position_m": (4075580.0, 931854.0, 4801568.0)}
        async with serving("A", credentials=("u", "p"), **details) as caster, connected(caster, sent) as ends:
            return await ends[0].read()

    reply = asyncio.run(scenario())
    assert reply.startswith(opening) and b"private" not in reply
    listed = [(entry.name, entry.lat_lon_deg, entry.needs_login) for entry in read_sourcetable(reply)]
    assert listed == ([("A", (49.14, 12.88), True)] if b"200" in opening else [])


def test_an_unfinished_request_is_cut_off(monkeypatch):
    monkeypatch.setattr("streamion.outputs.caster.REQUEST_TIMEOUT_S", 0.1)

    async def scenario():
        async with serving("A") as caster, connected(caster, b"") as (reader, _):
            return await reader.read()

    assert asyncio.run(scenario()) == b""


def test_a_full_caster_says_so(monkeypatch):
    monkeypatch.setattr("streamion.outputs.caster.MAX_CONNECTIONS", 1)

    async def scenario():
        async with serving("A") as caster, connected(caster, request("A")):
            await caster.wait_for_clients()
            async with connected(caster, b"") as (reader, _):
                return await reader.readline()

    assert b" 503 " in asyncio.run(scenario())


def test_an_idle_socket_gives_way_to_a_client_that_logs_in():
    async def scenario():
        async with serving("A", greeting=b"data") as caster:
            caster.connections.limit = 1
            async with connected(caster, b"") as (idle, _), connected(caster, request("A")) as (rover, _):
                return await idle.readline(), await rover.readuntil(b"data")

    assert b" 503 " in asyncio.run(scenario())[0]


def test_the_ssr_frame_is_repeated_and_a_client_that_never_reads_is_dropped(monkeypatch):
    monkeypatch.setattr("streamion.outputs.caster.SSR_REPEAT_S", 0.002)
    monkeypatch.setattr("streamion.outputs.caster.SSR_IDLE_S", 0.2)
    monkeypatch.setattr("streamion.outputs.caster.MAX_BACKLOG_BYTES", 10**12)

    async def scenario():
        async with (
            serving("A", kind=SsrCaster, greeting=b"x" * 4000) as caster,
            connected(caster, request("A")),
            connected(caster, request("A")) as (reader, _),
        ):
            await reader.readuntil(b"\r\n\r\n")
            while not caster.dropped_clients:
                assert set(await reader.read(1 << 20)) == set(b"x")
            return caster.dropped_clients, caster.clients()

    assert asyncio.run(scenario()) == (1, 1)


def test_a_slow_client_is_dropped_and_counted_and_the_other_loses_nothing():
    async def scenario():
        async with (
            serving("A") as caster,
            connected(caster, request("A")),
            connected(caster, request("A")) as (reader, _),
        ):
            await caster.wait_for_clients(2)
            await reader.readuntil(b"\r\n\r\n")
            while not caster.dropped_clients:
                caster.publish("A", b"x" * 200_000)
                assert await reader.readexactly(200_000) == b"x" * 200_000
            return caster.dropped_clients, caster.clients()

    assert asyncio.run(scenario()) == (1, 1)


def test_draining_gives_up_on_a_client_that_never_reads():
    async def scenario():
        async with serving("A") as caster, connected(caster, request("A")):
            await caster.wait_for_clients()
            caster.publish("A", bytes(30_000_000))
            await caster.drain(timeout_s=0.1)
            return caster.dropped_clients, caster.clients()

    assert asyncio.run(scenario()) == (1, 0)


@pytest.mark.parametrize("host", ["0.0.0.0", "", "::", "caster.example"])
def test_beyond_loopback_a_password_is_required(host):
    for credentials in None, ("user", ""):
        with pytest.raises(InputError, match="password"):
            Caster(host, 0, credentials)


def test_a_taken_port_and_bad_names_are_refused():
    async def scenario():
        async with serving("A") as caster:
            with pytest.raises(InputError, match="cannot listen"):
                await Caster("localhost", caster.port).start()
            for name in "A", "", "A;B":
                with pytest.raises(InputError, match="mountpoint"):
                    caster.add_mount(name)

    asyncio.run(scenario())


def test_simulated_corrections_are_marked_and_stay_on_this_machine(monkeypatch):
    """127.0.0.2 stands for another machine."""
    monkeypatch.setattr("streamion.outputs.caster.is_loopback", lambda host: host == "127.0.0.1")

    async def ask(caster, source, mount):
        reader, writer = await asyncio.open_connection("127.0.0.1", caster.port, local_addr=(source, 0))
        writer.write(request(mount))
        return reader, writer

    async def scenario():
        caster = SsrCaster("127.0.0.1", 0)
        caster.add_mount("VTEC", identifier="streamion VTEC")
        await caster.start()
        async with asyncio.timeout(60):
            early, local = [await ask(caster, source, "VTEC") for source in ("127.0.0.2", "127.0.0.1")]
            await caster.wait_for_clients(2)
            caster.mark_simulated()
            caster.publish("VTEC", b"frame")
            late, table = [await ask(caster, "127.0.0.2", mount) for mount in ("VTEC", "")]
            assert await local[0].readuntil(b"frame")
            assert b"frame" not in await early[0].read()
            assert b" 403 " in await late[0].read()
            assert b"STR;VTEC;SIMULATED streamion VTEC;" in await table[0].read()
        for _, writer in (early, local, late, table):
            writer.close()
        await caster.close(0)

    asyncio.run(scenario())
