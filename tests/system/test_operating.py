"""What an operator does to a live run: reloads, a wrong clock, a late station, a broker with a limit."""

import signal
import sys
import time
from itertools import count

import pytest

from streamion.formats.rtcm.encode import encode_msm7
from streamion.gnss.time import DAY_MS, MINUTE_MS, SECOND_MS, WEEK_MS, from_unix, parse_utc
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.receivers import PERFECT
from streamion.simulate.simulation import Simulation
from streamion.simulate.sites import worldwide_sites
from tests.support import products
from tests.support.mosquitto import Mosquitto
from tests.support.processes import streamion
from tests.support.scripted import ICY, ScriptedCaster
from tests.support.watched import Subscriber, Watched, greeting, relayed

pytestmark = pytest.mark.slow

SITES = dict(zip("ABCD", worldwide_sites(4).values(), strict=True))
LIVE = "--interval", 1, "--background", "none"
REGION = "[[regions]]\nname = 'alps'\nsouth_deg = 44\nnorth_deg = 48\nwest_deg = 6\neast_deg = 12\n"
WRONG_CLOCK = """
import pathlib, runpy, sys, time
true, error = time.time, pathlib.Path(sys.argv.pop(1))
time.time = lambda: true() + int(error.readlink().name)
runpy.run_module("streamion", run_name="__main__")
"""


def now_ms():
    return from_unix(time.time())


def live(name, late_s=0):
    """A station that sends each second's epoch `late_s` after its time."""
    simulation = Simulation({name: SITES[name]}, 0, systems="G", imperfections=PERFECT)

    def script(visit):
        due_ms = now_ms() // SECOND_MS * SECOND_MS - late_s * SECOND_MS
        visit.send(ICY + greeting(simulation.info(name), simulation.ephemerides(due_ms)))
        while visit.pause():
            while due_ms + late_s * SECOND_MS <= now_ms():
                visit.send(encode_msm7(simulation.observe(due_ms)[name]))
                due_ms += SECOND_MS

    return script


def streams(caster, names):
    return "".join(f"[[streams]]\nurl = '{caster.url(name)}'\n" for name in names)


def edit(service, old, new):
    path = service.out.parent / "streamion.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    service.process.send_signal(signal.SIGHUP)


def map_ms(sight):
    return parse_utc(sight.status["time"]) if "time" in sight.status else 0


def test_a_reload_changes_streams_regions_and_the_wait_and_a_bad_file_changes_nothing(tmp_path):
    scripts = {name: live(name) for name in "ABC"} | {"D": live("D", late_s=4)}
    with (
        ScriptedCaster(scripts) as caster,
        Watched(tmp_path, *LIVE, config=streams(caster, "ABD"), max_wait_s=1) as service,
    ):
        sight = service.look_until(
            lambda sight: "max_wait_s" in sight.stations.get("D", {}).get("reason", "")
        )
        assert sight.stations["D"]["state"] == "silent" and sight.stations["D"]["lat_deg"] is not None
        assert sight.causes("station_state", station="D") == {"late"}

        edit(service, streams(caster, "B"), streams(caster, "C") + "[[regions]]\nname = 'alps'\n")
        sight = service.look_until(lambda sight: "config" in sight.causes("problem"))
        assert sight.logged("ERROR", "not reloaded", "south_deg", "SIGHUP again")
        assert set(sight.streams) == set("ABD") and not caster.requests["C"]

        edit(service, "[[regions]]\nname = 'alps'\n", REGION)
        edit(service, "max_wait_s = 1", "max_wait_s = 20")
        sight = service.look_until(
            lambda sight: (
                set(sight.stations) == set("ACD")
                and sight.stations["D"]["state"] != "silent"
                and not sight.status["problems"]
            )
        )
        assert set(sight.streams) == set("ACD") and sight.status["regions"] == ["alps"]
        assert 'station="B"' not in sight.metrics and len(caster.requests["A"]) == 1

        edit(service, "max_wait_s = 20", "max_wait_s = 20\nsystems = 'G'")
        sight = service.look_until(lambda sight: sight.status["problems"])
        assert sight.status["problems"] == ["a reload cannot change systems. Restart the service"]
        service.stop()
        with Watched(tmp_path, *LIVE, config=streams(caster, "A"), max_wait_s=1) as again:
            assert set(again.look_until(map_ms).stations) == {"A"}


def test_a_clock_that_is_a_week_off_for_a_while_costs_neither_the_run_nor_its_state(tmp_path):
    def set_clock(error_ms):
        (new := tmp_path / "new").symlink_to(str(error_ms // SECOND_MS))
        new.replace(tmp_path / "clock")

    def start():
        command = [sys.executable, "-c", WRONG_CLOCK, tmp_path / "clock"]
        return Watched(tmp_path, *caster.urls, *LIVE, max_wait_s=1, command=command)

    def present(service):
        since_ms = now_ms()
        return service.look_until(lambda sight: since_ms < map_ms(sight) < since_ms + DAY_MS)

    with ScriptedCaster({name: live(name) for name in "AB"}) as caster:
        set_clock(0)
        with start() as service:
            present(service)
            set_clock(WEEK_MS)
            sight = service.look_until(lambda sight: sight.logged("WARNING", "clock has jumped 168.0 h"))
            present(service)
            set_clock(-WEEK_MS)
            service.says("the streams are earlier than this run")
            set_clock(0)
            present(service)
            service.stop()
            assert "in the future" not in service.log
        before = products.summary(tmp_path / "out")

        set_clock(WEEK_MS)
        with start() as service:
            service.look_until(lambda sight: map_ms(sight) > now_ms() + DAY_MS)
            set_clock(0)
            sight = present(service)
            assert sight.logged("which is in the future: going on from the state before that leap")
            service.stop()
        with start() as service:
            present(service)
            service.stop()
    after = products.summary(tmp_path / "out")
    assert after["first_time"] == before["first_time"] and after["epochs"] > before["epochs"]
    days = [path.stem.partition("_")[2] for path in tmp_path.glob("out/stec/*")]
    assert max(map(parse_utc, days)) < now_ms() + MINUTE_MS and list(
        tmp_path.glob("out/state/ahead-*/stec/*")
    )


def test_a_brokers_size_limit_costs_only_the_large_topic_which_is_named_and_can_be_omitted(program, tmp_path):
    simulation = Simulation(2, DEMO_START_MS, systems="G", imperfections=PERFECT)
    times_ms = iter(simulation.times_ms(DAY_MS))

    def send():
        for name, cells in simulation.observe(time_ms := next(times_ms)).items():
            relays[name].put(encode_msm7(cells))
        service.reached(time_ms)

    with (
        Mosquitto(program("mosquitto"), tmp_path, more="max_packet_size 131072") as broker,
        Subscriber(broker.port) as heard,
        relayed(tmp_path, simulation.sites, DEMO_START_MS, "--background", "none", broker=broker.url) as (
            service,
            relays,
        ),
    ):
        for name, relay in relays.items():
            relay.put(greeting(simulation.info(name), simulation.ephemerides(DEMO_START_MS)))
        send()
        sight = service.look_until(
            lambda sight: (
                [each["cause"] for each in sight.status["problem_details"]] == ["message_size"]
                and sight.causes("problem") == {"message_size"}
            )
        )
        assert "topic streamion/v1/map: the broker does not take a message of its size, 1" in str(
            sight.status
        )
        service.says(r'WARNING topic streamion/v1/map: .* kB.* set omit = \["map"\]')
        connections = len(sight.logged("INFO publishing to"))
        for _ in range(3):
            send()
        time_text = service.json("/api/v1/status")["time"]
        service.until(lambda: time_text in [each["time"] for each in heard.on("biases")])
        assert len(service.look().logged("INFO publishing to")) == connections == 3 and not heard.count("map")

        path = tmp_path / "check.toml"
        path.write_text(f"background = 'none'\n[mqtt]\nurl = '{broker.url}'\n")
        assert "streamion/v1/map: the broker does not take a message of its size, 161 kB" in streamion(
            "check", path, status=1
        )

        edit(service, "[mqtt]\n", "[mqtt]\nomit = ['map']\n")
        service.look_until(lambda sight: not sight.status["problems"])
        send()
        service.until(lambda: heard.on("biases")[-1]["time"] > time_text)
        assert len(service.look().logged("INFO publishing to")) == connections


def test_ephemerides_that_stop_are_named_in_time_and_the_map_is_not_good_until_it_has_caught_up(tmp_path):
    simulation = Simulation(6, DEMO_START_MS, systems="G", interval_ms=5 * MINUTE_MS, imperfections=PERFECT)
    arguments, statuses = ("--interval", 300, "--background", "none"), {}
    with relayed(tmp_path, simulation.sites, DEMO_START_MS, *arguments) as (service, relays):
        for minute, time_ms in zip(count(0, 5), simulation.times_ms(195 * MINUTE_MS)):
            for name, cells in simulation.observe(time_ms).items():
                sets = simulation.ephemerides(time_ms) if minute in (0, 150) else []
                relays[name].put(greeting(simulation.info(name), sets) + encode_msm7(cells))
            service.reached(time_ms)
            statuses[minute] = service.json("/api/v1/status")
        log = service.log
    assert (
        not statuses[75]["problems"] and statuses[90]["state"] == "good" and statuses[90]["rays"]["used"] > 30
    )
    (problem,) = statuses[90]["problems"]
    assert problem.startswith(
        "the GPS ephemerides are 90 min old: they expire within 40 min. Check the stream"
    )
    assert "WARNING the GPS ephemerides are 85 min old" in log and "they give no rays" in log
    assert (statuses[140]["state"], statuses[140]["rays"]["used"]) == ("degraded", 0)
    assert statuses[140]["reason"].startswith("data arrives, but no ephemerides for it since")
    for minute in (150, 155):  # a short gap takes ten minutes
        assert statuses[minute]["reason"].endswith("the map is catching up")
    assert not statuses[150]["problems"]
    assert statuses[160]["state"] == statuses[190]["state"] == "good"


def test_a_reload_takes_a_station_from_a_shard_and_so_from_the_estimators_page(program, tmp_path):
    (tmp_path / "shard").mkdir()
    with (
        Mosquitto(program("mosquitto"), tmp_path) as broker,
        ScriptedCaster({name: live(name) for name in "AB"}) as caster,
        Watched(tmp_path, *LIVE, "--role", "estimator", max_wait_s=1, broker=broker.url) as estimator,
        Watched(
            tmp_path / "shard", *LIVE, "--role", "ingest", config=streams(caster, "AB"), broker=broker.url
        ) as shard,
    ):
        estimator.look_until(lambda sight: set(sight.stations) == set("AB"))
        edit(shard, streams(caster, "B"), "")
        edit(estimator, "[connections]", REGION + "[connections]")
        estimator.look_until(
            lambda sight: set(sight.stations) == set(sight.streams) == {"A"} and sight.status["regions"]
        )
        shard.stop()
