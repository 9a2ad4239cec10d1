"""From a config to real sockets, on a caster with moods. Waits are a hundredth of the usual."""

import asyncio
import base64
import contextlib
import time
from collections import Counter

import pytest

from streamion.base.errors import InputError
from streamion.config.model import Config
from streamion.formats import ntrip
from streamion.formats.sourcetable import Mountpoint, write_sourcetable
from streamion.service.replay import station_side
from streamion.service.streams import LiveStreams
from streamion.shards.protocol import Shard
from tests.support.ntrip import FRAME, ICY, local, refusing_port, running, scripted_caster, until

pytestmark = pytest.mark.slow

RETRY_S = 0.01
EPHEMERIDES = Mountpoint("ORBITS", messages="1019(5),1020(5)")
WHOLE = Shard(0, 1)


def stations(count, first=0):
    return [
        Mountpoint(f"S{at:03}", messages="1077(1)", lat_lon_deg=(at * 37 % 140 - 70, at * 101 % 360 - 179))
        for at in range(first, first + count)
    ]


def status(code):
    return b"HTTP/1.1 %d No\r\n\r\n" % code


class Moody:
    """`refusal(mount, request)` gives the bytes to hang up with, or None to serve."""

    def __init__(self, table, refusal=lambda mount, request: None):
        self.table, self.refusal = table, refusal
        self.open, self.accepted, self.refused_s = {}, Counter(), []
        self.tables = 0

    async def __call__(self, request, reader, writer):
        mount = request.split()[1].decode().lstrip("/")
        if not mount:
            self.tables += 1
            writer.write(ntrip.encode_sourcetable_reply(2, write_sourcetable(self.table)))
        elif (refusal := self.refusal(mount, request)) is not None:
            self.refused_s.append(time.monotonic())
            writer.write(refusal)
        else:
            self.accepted[mount] += 1
            self.open[mount] = writer
            writer.write(ICY + FRAME)
            try:
                await reader.read()
            finally:
                if self.open.get(mount) is writer:
                    del self.open[mount]

    async def is_asked_again(self, times=2):
        tables = self.tables
        await until(lambda: self.tables >= tables + times)


def config(port, *mounts, password="right", select=None, more=(), **connections):
    streams = [
        {"url": f"ntrip://me:{password}@127.0.0.1:{port}/{mount}", "select": select or {}} for mount in mounts
    ]
    connections = {"retry_s": RETRY_S, "stall_timeout_s": 600} | connections
    return Config.model_validate({"streams": [*streams, *more], "connections": connections})


@contextlib.asynccontextmanager
async def opened(config, shard=WHOLE):
    streams = LiveStreams(config, shard)
    await streams.look_up()
    feed = streams.open(station_side(config))
    async with running(feed):
        yield streams, feed


def up(feed):
    return {each.name for each in feed.statuses if each.up}


def against(caster, scenario):
    async def main():
        async with scripted_caster(caster) as port:
            await scenario(port)

    asyncio.run(main())


def test_a_wrong_password_pauses_the_caster_until_a_reload_mends_it():
    right = base64.b64encode(b"me:right")
    caster = Moody(stations(100), lambda _, request: None if right in request else status(401))

    async def scenario(port):
        async with opened(config(port, "*", password="wrong")) as (streams, feed):
            await until(
                lambda: len(caster.refused_s) >= 13 and {each.cause for each in feed.statuses} == {"login"}
            )
            assert caster.refused_s[12] - caster.refused_s[0] > 120 * RETRY_S
            [problem] = feed.problems()
            assert (problem.kind, problem.part) == ("caster_paused", f"127.0.0.1:{port}")
            assert "password" in problem.text and "login" in problem.advice
            names = set(streams.chosen)
            streams.prepare(config(port, "*"))()
            await until(lambda: len(up(feed)) == 100 and not feed.problems())
            assert up(feed) == names

    against(caster, scenario)


@pytest.mark.parametrize("refusal", [b"", status(503), status(404)])
def test_all_return_after_an_outage_one_at_a_time(refusal):
    caster = Moody(stations(60))

    async def scenario(port):
        async with opened(config(port, "*")) as (_, feed):
            await until(lambda: len(up(feed)) == 60)
            caster.refusal = lambda *_: refusal
            for writer in caster.open.values():
                writer.close()
            await until(lambda: len(caster.refused_s) >= 15)
            assert caster.refused_s[14] - caster.refused_s[0] > 25 * RETRY_S
            assert [each.kind for each in feed.problems()] == ["caster_paused"]
            caster.refusal, returned_s = lambda *_: None, time.monotonic()
            await until(lambda: len(up(feed)) == 60 and not feed.problems())
            assert time.monotonic() - returned_s > 0.5

    against(caster, scenario)


@pytest.mark.parametrize("refusal", [b"", status(500)])
@pytest.mark.parametrize("has_table", [False, True])
def test_a_long_outage_behind_a_proxy_is_watched_without_a_login(refusal, has_table, monkeypatch):
    """With a sourcetable it is a ban. The streams' own next probe is hours away."""
    monkeypatch.setattr("streamion.streams.budget.GRACE", 0)
    monkeypatch.setattr("streamion.streams.budget.STATION_WAIT", 10**6)
    caster, away, asked = Moody(stations(12)), [], []

    async def proxy(request, reader, writer):
        is_table = request.split()[1] == b"/"
        if away and is_table:
            asked.append(request)
        if away and not (is_table and has_table):
            return writer.write(refusal)
        return await caster(request, reader, writer)

    async def scenario(port):
        async with opened(config(port, *(each.name for each in caster.table))) as (streams, feed):
            budget = streams.pool.caster(local(port)).budget
            await until(lambda: len(up(feed)) == 12 and budget.has_worked)
            away.append(True)
            for writer in caster.open.values():
                writer.close()
            await until(lambda: len(asked) >= (1 if has_table else 3))
            assert not up(feed) and not [each for each in asked if b"Authorization" in each]
            if has_table:
                await asyncio.sleep(100 * RETRY_S)
                assert len(asked) == 1
                return
            away.clear()
            await until(lambda: len(up(feed)) == 12)

    against(proxy, scenario)


def test_streams_that_drop_together_are_counted_in_the_log(folded_log):
    caster = Moody(stations(40))

    async def scenario(port):
        async with opened(config(port, "*")) as (_, feed):
            await until(lambda: len(up(feed)) == 40)
            for writer in caster.open.values():
                writer.close()
            await until(lambda: caster.accepted.total() == 80 and len(up(feed)) == 40)

    against(caster, scenario)
    for news in ("closed the connection", " is up"):
        *named, counted = (line for line in folded_log() if news in line)
        assert len(named) == 10 and counted.startswith("30 more like this")


@pytest.mark.parametrize("by_account", [True, False])
@pytest.mark.parametrize("named", [True, False])
def test_with_five_connections_the_ephemerides_get_one(named, by_account):
    caster = Moody([*stations(20), EPHEMERIDES], lambda *_: status(403) if len(caster.open) >= 5 else None)
    mounts = [each.name for each in caster.table] if named else ["*"]

    async def scenario(port):
        async with opened(config(port, *mounts, max_connections=1000 if by_account else 5)) as (_, feed):
            await until(lambda: len(up(feed)) == 5 and "caster_limit" in [p.kind for p in feed.problems()])
            assert next(iter(caster.accepted)) == "ORBITS" and "ORBITS" in up(feed)
            assert bool(caster.refused_s) == by_account

    against(caster, scenario)


@pytest.mark.parametrize("hang_ups", [{1}, {2}, {2, 3, 4, 5, 6}])
@pytest.mark.parametrize("wanted", [b"HTTP/1.1", b"HTTP/1.0"])
def test_a_hang_up_does_not_leave_a_stream_on_the_wrong_version(wanted, hang_ups):
    requests = []

    def refusal(_, request):
        requests.append(request)
        return b"" if len(requests) in hang_ups else None if wanted in request else status(404)

    caster = Moody(stations(1), refusal)

    async def scenario(port):
        async with opened(config(port, "S000")) as (_, feed):
            for times in 1, 2, 3:
                await until(lambda times=times: caster.accepted["S000"] == times and up(feed))
                before = len(requests)
                caster.open["S000"].close()
            await until(lambda: len(requests) > before)
            assert wanted in requests[before]

    against(caster, scenario)


def test_a_pattern_takes_what_is_listed_later_and_keeps_what_still_flows():
    caster = Moody([])

    async def scenario(port):
        async with opened(config(port, "*")) as (streams, feed):
            assert not streams.hopeless and feed.problems()
            caster.table = stations(2)
            await until(lambda: len(up(feed)) == 2)
            caster.table = [*stations(2, first=1), EPHEMERIDES]
            await until(lambda: up(feed) == {"S000", "S001", "S002", "ORBITS"} and not feed.problems())
            assert set(caster.accepted.values()) == {1}

    against(caster, scenario)


def test_best_holds_while_the_table_changes_and_another_caster_is_down():
    caster = Moody(stations(4))

    async def scenario(port):
        with refusing_port() as closed:
            more = [{"url": f"ntrip://127.0.0.1:{closed}/*"}]
            async with opened(config(port, "*", select={"best": 3}, more=more)) as (streams, feed):
                await until(lambda: len(up(feed)) == 3)
                caster.table = stations(30, first=2)
                await caster.is_asked_again()
                assert len(feed.statuses) == caster.accepted.total() == 3 and not streams.complete

    against(caster, scenario)


@pytest.mark.parametrize(("best", "shards"), [(1, 1), (4, 1), (4, 3)])
def test_a_long_dead_choice_is_replaced_and_best_is_kept_over_all_shards(best, shards, monkeypatch):
    monkeypatch.setattr("streamion.service.streams.LONG_DEAD", 30)
    caster, dead = Moody(stations(40), lambda mount, _: status(404) if mount in dead else None), set()

    async def scenario(port):
        async with contextlib.AsyncExitStack() as stack:
            settings = config(port, "*", select={"best": best})
            feeds = [
                (await stack.enter_async_context(opened(settings, Shard(at, shards))))[1]
                for at in range(shards)
            ]
            await until(lambda: len(caster.open) == best)
            first, *others = caster.open
            dead.add(first)
            caster.open[first].close()
            await until(lambda: len(caster.accepted) > best)
            names = [each.name for feed in feeds for each in feed.statuses]
            assert len(set(names)) == len(names) == best and {*others} <= {*names} - dead
            assert set(caster.accepted.values()) == {1}

    against(caster, scenario)


def test_every_shard_gets_the_ephemerides_that_only_one_station_sends():
    caster = Moody([*stations(9), Mountpoint("RICH", messages="1019(5),1077(1)")])

    async def scenario(port):
        for at in range(3):
            async with opened(config(port, "*"), Shard(at, 3)) as (_, feed):
                await until(lambda feed=feed: "RICH" in up(feed))

    against(caster, scenario)


def test_a_reload_touches_only_what_changed_and_a_bad_one_nothing():
    caster = Moody([*stations(5), EPHEMERIDES])

    async def scenario(port):
        async with opened(config(port, "S000", "S001", "S002")) as (streams, feed):
            await until(lambda: len(up(feed)) == 3)
            with pytest.raises(InputError, match="no mountpoint"):
                streams.prepare(config(port, "S004", ""))
            streams.prepare(config(port, "S000", "S002", "S003"))()
            await until(lambda: up(feed) == set(caster.open) == {"S000", "S002", "S003"})
            assert [each.name for each in feed.statuses] == ["S000", "S002", "S003"]
            streams.prepare(config(port, "S000", "S002", "S003", "ORBITS", max_connections=3))()
            await until(lambda: up(feed) == set(caster.open) == {"S000", "S002", "ORBITS"})
            assert set(caster.accepted.values()) == {1}

    against(caster, scenario)
