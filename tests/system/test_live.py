"""`streamion run` with real sockets: restarts, hand-over from a replay, and faults."""

import asyncio
import json
import os
import random
import subprocess

import pytest

from streamion.gnss.time import MINUTE_MS, iso_utc
from streamion.net.mqtt import BrokerAddress
from streamion.simulate.demo import DEMO_START_MS, demo_simulation
from tests.support import products
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.processes import COMMAND, Running, caster, streamion
from tests.support.recordings import SteppedCaster, write_recordings
from tests.support.simulation import BiasJump, NonsenseCode, Simulation, WrongClock, WrongPosition
from tests.support.subscriber import receiver, subscribed, until, without_text

pytestmark = pytest.mark.slow

STATIONS = 12


def network(after_minutes=0):
    simulation = demo_simulation(DEMO_START_MS, STATIONS)
    simulation.start_ms += after_minutes * MINUTE_MS
    return simulation


def run(source, folder, *arguments, config="", **options):
    path = folder / "streamion.toml"
    path.write_text(f"max_wait_s = 3\n{config}\n[connections]\nretry_s = 0.05\nstall_timeout_s = 600\n")
    where = ("--out", folder / "out", "--http", "127.0.0.1:0", "--config", path, "--date", source.date)
    return Running("run", *source.urls, *where, *arguments, **options)


def feed(service, source, epochs, **options):
    """Send that many, and wait until the last is published."""
    source.wait_for_everyone()
    last = iso_utc(source.send(epochs, **options))
    service.until(
        lambda: service.get("/readyz")[0] == 200 and service.json("/api/v1/coefficients")["time"] >= last
    )


def status(service):
    return json.dumps([service.json("/api/v1/status"), service.json("/api/v1/stations")])


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    streamion("replay", write_recordings(folder / "in", network(), 92), "--out", folder / "out")
    return folder / "out"


def worst_map_difference(out, unbroken):
    mine, theirs = products.maps(out), products.maps(unbroken)
    assert list(mine) == list(theirs)[: len(mine)] and len(mine) >= 7
    return max(products.rms(mine[time_ms] - theirs[time_ms]) for time_ms in mine)


def test_after_kill_9_it_resumes_with_whole_files_and_no_alert_twice(unbroken, tmp_path):
    """The kill comes while an alert is on that the last checkpoint does not know."""
    out = tmp_path / "out"
    with SteppedCaster(network()) as source:
        with run(source, tmp_path) as service:
            feed(service, source, 84)
            assert "another streamion is using" in streamion("run", source.urls[0], "--out", out, status=1)
            service.stop()
        with run(source, tmp_path, config="[files]\ncheckpoint_s = 9999") as service:
            service.says("going on from the run")
            feed(service, source, 3)
            service.says("alert start")
        with run(source, tmp_path) as service:
            service.says("page and metrics")
            feed(service, source, 97)
            service.stop()
    assert worst_map_difference(out, unbroken) <= 0.5
    assert [
        each["state"]
        for each in products.alerts(out)
        if each["kind"] == "flare" and each["state"] != "update"
    ] == ["start", "clear"]
    rows = products.slant_tec(out, "SIM001")
    assert len({(row["time"], row["satellite"]) for row in rows}) == len(rows)
    assert all(None not in row.values() for row in rows) and len({row["time"] for row in rows}) >= 182


def test_a_live_run_takes_over_a_replays_folder_warm(unbroken, tmp_path):
    streamion("replay", write_recordings(tmp_path / "in", network(), 70), "--out", tmp_path / "out")
    with (
        SteppedCaster(network(70)) as source,
        run(source, tmp_path, config="[alerts]\nroti_severe_tecu_min = 3") as service,
    ):
        service.says("these settings differ from that run's: alerts")
        feed(service, source, 2)
        assert service.json("/api/v1/coefficients")["state"] == "good"
        feed(service, source, 42)
        service.stop()
    assert worst_map_difference(tmp_path / "out", unbroken) <= 0.1
    assert "live streams" in streamion("replay", tmp_path / "in", "--out", tmp_path / "out", status=1)


def test_recorded_streams_replay_to_the_same_maps(tmp_path):
    with (
        SteppedCaster(network(40)) as source,
        run(source, tmp_path, config="[files]\nrecord = true") as service,
    ):
        feed(service, source, 72)
        service.stop()
    assert len(list(tmp_path.glob("out/recordings/SIM001.*.rtcm3"))) >= 2
    streamion("replay", tmp_path / "out/recordings", "--out", tmp_path / "again")
    live, again = products.maps(tmp_path / "out"), products.maps(tmp_path / "again")
    assert len(live) == 3 and max(products.rms(live[time_ms] - again[time_ms]) for time_ms in live) < 0.02


def test_faulty_stations_are_named_and_the_rest_carry_on(tmp_path):
    later_ms = DEMO_START_MS + 30 * MINUTE_MS
    faults = [
        WrongPosition("SIM001"), WrongClock("SIM002", later_ms, -3_600_000), BiasJump("SIM003", later_ms),
        NonsenseCode("SIM004", later_ms),
    ]  # fmt: skip
    noise = random.Random(0)

    def garbage(mount, data):
        return b"\xd3\x00\x05" + noise.randbytes(500) if mount == "SIM005" else data

    with (
        SteppedCaster(Simulation(STATIONS, DEMO_START_MS, faults=faults)) as source,
        run(source, tmp_path) as service,
    ):
        feed(service, source, 60)
        feed(service, source, 60, spoil=garbage)
        stations = {each["name"]: each for each in service.json("/api/v1/stations")["stations"]}
        assert "do not fit its position" in stations["SIM001"]["reason"] and "SIM002: its" in status(service)
        assert service.metric('station_state{cause="position",state="faulty",station="SIM001"}') == 1
        assert service.metric('stream_bad_frames_total{stream="SIM005"}') >= 29
        assert stations["SIM005"]["state"] == "silent" and service.metric("late_station_epochs_total") > 20
        assert all(stations[f"SIM{number:03d}"]["state"] == "used" for number in range(6, STATIONS + 1))
        service.stop()
        assert all(f"WARNING SIM00{number}" in service.log for number in (1, 2, 3, 4)), service.log
    assert products.summary(tmp_path / "out")["epochs"] == 120 and not products.alerts(tmp_path / "out")


def test_outputs_that_are_down_stop_nothing_and_catch_up(program, tmp_path):
    config = f"[webhook]\nurl = 'http://127.0.0.1:{free_port()}/hook?token=hunter2'"

    async def retained(broker):
        async with subscribed(BrokerAddress.parse(broker.url)) as heard:
            await until(lambda: heard.on("coefficients") and heard.on("alerts/active"))
        return heard

    with (
        Mosquitto(program("mosquitto"), tmp_path) as broker,
        SteppedCaster(network(25)) as source,
        run(source, tmp_path, "--mqtt", broker.url, config=config) as service,
    ):
        feed(service, source, 25)
        broker.stop()
        feed(service, source, 15)
        service.until(lambda: "cannot publish to" in status(service) and "the webhook" in status(service))
        assert (
            service.metric('output_up{output="mqtt"}') == service.metric('output_up{output="webhook"}') == 0
        )
        assert service.get("/healthz")[0] == 200
        broker.start()
        heard = asyncio.run(retained(broker))
        assert heard.on("coefficients")[0]["time"] == service.json("/api/v1/coefficients")["time"]
        assert "flare" in json.dumps(heard.on("alerts/active"))
        seen = service.log + status(service) + service.get("/metrics")[1]
        service.stop()
    stored = b"".join(path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert "hunter2" not in seen and b"hunter2" not in stored


def test_alerts_that_a_stop_leaves_unsent_go_out_once_after_it(program, tmp_path):
    port = free_port()
    config = f"[webhook]\nurl = 'http://127.0.0.1:{port}/'"

    async def restart(broker, source):
        async with subscribed(BrokerAddress.parse(broker.url)) as heard, receiver(port) as posted:
            with run(source, tmp_path, "--mqtt", broker.url, config=config) as service:
                await until(lambda: heard.on("status"), 300)
                await asyncio.to_thread(service.stop)
            await until(lambda: heard.on("status")[-1]["state"] == "offline")
        return heard.on("alerts"), list(map(without_text, posted))

    with Mosquitto(program("mosquitto"), tmp_path) as broker, SteppedCaster(network(25)) as source:
        broker.stop()
        with run(source, tmp_path, "--mqtt", broker.url, config=config) as service:
            feed(service, source, 40)
            service.stop()
        raised = products.alerts(tmp_path / "out")
        assert raised
        for expected in (raised, []):
            broker.start()
            assert asyncio.run(restart(broker, source)) == (expected, expected)
            broker.stop()


def test_a_full_disk_costs_files_only_until_there_is_room(program, tmp_path):
    """The run gets a small file system of its own, which the test reaches through /proc."""
    out = tmp_path / "out"
    out.mkdir()
    private = [program("unshare"), "--map-root-user", "--mount", "sh", "-c"]
    mount = f"mount -t tmpfs -o size=40m tmpfs {out}"
    if subprocess.run([*private, mount]).returncode:
        pytest.skip("this system allows no private mount")
    command = [*private, f'{mount} && exec "$@"', "sh", *COMMAND]
    with (
        SteppedCaster(network()) as source,
        run(source, tmp_path, config="[files]\ncheckpoint_s = 0.001", command=command) as service,
    ):
        feed(service, source, 12)
        inside = type(out)(f"/proc/{service.process.pid}/root{out}")
        with pytest.raises(OSError, match="No space"), (inside / "filler").open("wb", buffering=0) as filler:
            while True:
                filler.write(bytes(4096))
        feed(service, source, 20)
        service.until(lambda: "No space left on device" in status(service))
        service.says("No space left on device; the maps go on")
        assert service.metric('output_up{output="files"}') == 0 and service.get("/healthz")[0] == 200
        os.truncate(inside / "filler", 0)

        def mended():
            feed(service, source, 1)
            return service.metric('output_up{output="files"}') == 1

        service.until(mended)
        rows = products.slant_tec(inside, "SIM001")
        assert all(None not in row and None not in row.values() for row in rows)
        assert rows[-1]["time"] > iso_utc(DEMO_START_MS + 15 * MINUTE_MS) and len(products.maps(inside)) >= 2
        service.stop()


def test_live_streams_that_all_drop_leave_a_map_that_says_so(tmp_path):
    with caster("--simulate", "--stations", 4) as url:
        service = Running("run", f"{url}/*", "--interval", 1, "--out", tmp_path, "--http", "127.0.0.1:0")
        try:
            # By the clock's time, any one of the simulated stations may be in an outage.
            latencies = [f'stream_latency_seconds{{stream="SIM00{number}"}}' for number in range(1, 5)]
            service.until(lambda: any(service.metric(each) is not None for each in latencies))
            service.solved(3)
        except BaseException:
            service.__exit__()
            raise
    with service:
        service.until(lambda: service.metric('streams{state="up"}') == 0)
        service.until(lambda: "IRI" in service.json("/api/v1/status")["reason"])  # after any backlog
        service.solved(service.metric("epochs_total") + 3)
        assert "IRI" in service.json("/api/v1/status")["reason"] and service.get("/healthz")[0] == 200
        service.stop()


def test_missing_ephemerides_and_an_earlier_recording_are_explained(tmp_path):
    with SteppedCaster(network(120)) as source:
        source.mounts.remove("EPH")
        with run(source, tmp_path) as service:
            feed(service, source, 3)
            service.says("no ephemerides have come. Run with --online")
            service.stop()
    with SteppedCaster(network()) as source, run(source, tmp_path) as service:
        source.wait_for_everyone()
        source.send(3)
        service.says("the streams are earlier than this run")


def test_a_caster_that_is_down_at_the_start_joins_later(tmp_path):
    port = free_port()
    with (
        SteppedCaster(network()) as first,
        run(first, tmp_path, f"ntrip://127.0.0.1:{port}/LATE*") as service,
    ):
        feed(service, first, 3)
        assert f"127.0.0.1:{port}" in service.json("/api/v1/status")["problems"][0]
        second = SteppedCaster(Simulation({"LATE1": network().sites["SIM001"]}, DEMO_START_MS))
        second.port = port
        with second:
            service.until(lambda: service.metric('stream_up{stream="LATE1"}') == 1)
            service.until(lambda: not service.json("/api/v1/status")["problems"])
            service.stop()


def test_with_its_only_caster_down_a_first_start_fails_and_a_restart_waits(tmp_path):
    with SteppedCaster(network()) as source:
        source.mounts = ["*"]
        source.stop()
        with run(source, tmp_path) as service:
            service.says("Error: no sourcetable from")
            assert service.process.wait() == 1
        source.start()
        with run(source, tmp_path) as service:
            service.says("streams are up")
            service.stop()
        source.stop()
        with run(source, tmp_path) as service:
            service.until(lambda: "no sourcetable from" in service.get("/api/v1/status")[1])
            assert service.get("/healthz")[0] == 200
            source.start()
            service.until(lambda: service.metric('stream_up{stream="SIM001"}') == 1)
            service.stop()


def test_a_recording_without_its_date_is_explained(tmp_path):
    with (
        SteppedCaster(network()) as source,
        Running("run", *source.urls, "--out", tmp_path, "--http", "127.0.0.1:0") as service,
    ):
        source.wait_for_everyone()
        source.send(3)
        service.says("For a recording, give --date")
        assert service.get("/readyz")[0] == 503
        service.stop()
