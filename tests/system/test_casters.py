"""One live `streamion run`, on a caster whose mountpoints each misbehave in their own way."""

import base64
import random
import re
import time
from itertools import pairwise
from types import SimpleNamespace

import pytest

from streamion.formats.rtcm.encode import encode_msm7
from streamion.formats.rtcm.frames import frame
from streamion.gnss.time import HOUR_MS, MINUTE_MS, SECOND_MS, from_unix
from streamion.simulate.receivers import PERFECT
from streamion.simulate.sites import worldwide_sites
from tests.support.ntrip import refusing_port
from tests.support.scripted import ICY, ScriptedCaster, chunked, says
from tests.support.simulation import Simulation, WrongClock
from tests.support.watched import Watched, greeting

pytestmark = pytest.mark.slow

CHUNKED = b"HTTP/1.1 200 OK\r\nContent-Type: gnss/data\r\nTransfer-Encoding: chunked\r\n\r\n"
TABLE = (
    b"SOURCETABLE 200 OK\r\nContent-Type: text/plain\r\n\r\n"
    b"STR;WETZELL;Wettzell;RTCM 3.3;1077;2;GPS;IGS;DEU;49.14;12.88;0;0;X;none;B;N;2400;\r\n"
    b"ENDSOURCETABLE\r\n"
)
FRAME = frame(b"\xff\xf0" + bytes(10))  # proprietary; forty fall short of what a stray D3 03 FF claims
USER, PASSWORD = "a@b.org", "p:w@/#"
SOUND = ("VERSION1", "VERSION2", "LOGIN")
INTERVAL_S, TRIES = 5, 8

# By mountpoint: words of the reason, and the metric's cause.
FAILING = {
    "CLOSED": ("connection refused", "connection"),
    "DENIED": ("rejected the user or password", "login"),
    "FULL": ("the caster is full", "connection_limit"),
    "MUTE": ("no reply from the caster", "connection"),
    "SILENT": ("stalled: no data", "stalled"),
    "DRIP": ("data only drips", "stalled"),
    "GARBAGE": ("no valid RTCM 3 frame", "not_rtcm"),
    "PAGE": ("a web page", "not_rtcm"),
    "HANGUP": ("closed the connection", "connection"),
    "WETZEL": ("mountpoint not available: did you mean WETZELL?", "mountpoint"),
}


def once(data):
    """Later connections bring nothing, so that the count of frames is exact."""
    return lambda visit: says(ICY + data * (not visit.number))(visit)


def timed(script, times_s):
    """Notes a moment after each try began, and before it ended."""
    return lambda visit: (times_s.append(time.monotonic()), script(visit))


def station(name, position_m, head=ICY + b"\r\n", wrap=bytes, faults=(), late_s=0):
    """It begins with the last six minutes, so that its arcs are of age at once, and is never silent."""
    interval_ms, due_ms = INTERVAL_S * SECOND_MS, None
    simulation = Simulation({name: position_m}, 0, systems="G", imperfections=PERFECT, faults=faults)

    def script(visit):
        nonlocal due_ms
        due_ms = due_ms or (from_unix(time.time()) - 6 * MINUTE_MS) // interval_ms * interval_ms
        visit.send(head + wrap(greeting(simulation.info(name), simulation.ephemerides(due_ms))))
        while visit.pause():
            while due_ms <= from_unix(time.time() - late_s):
                visit.send(wrap(encode_msm7(simulation.observe(due_ms)[name])))
                due_ms += interval_ms
            visit.send(wrap(FRAME))

    return script


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """There is no compiler on its PATH, and it is given neither a date nor F10.7."""
    folder, tries_s = tmp_path_factory.mktemp("casters"), {"HANGUP": [], "TEASE": []}
    sites = list(worldwide_sites(5).values())
    scripts = {
        "VERSION1": station("VERSION1", sites[0]),
        "VERSION2": station("VERSION2", sites[1], CHUNKED, chunked),
        "LOGIN": station("LOGIN", sites[2]),
        "AHEAD": station("AHEAD", sites[3], faults=[WrongClock("AHEAD", offset_ms=HOUR_MS)]),
        "SLOW": station("SLOW", sites[4], late_s=20),
        "": says(TABLE, close=True),
        "WETZEL": says(TABLE, close=True),
        "DENIED": says(b"HTTP/1.1 401 Unauthorized\r\n\r\n", close=True),
        "FULL": says(b"HTTP/1.1 503 Service Unavailable\r\n\r\n", close=True),
        "MUTE": says(b""),
        "SILENT": once(FRAME),
        "DRIP": says(ICY + b"\xd3\x03\xff", then=b"\x01"),
        "GARBAGE": says(ICY, then=random.Random(0).randbytes(1100)),
        "PAGE": says(b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n<html></html>"),
        "HANGUP": timed(says(ICY, close=True), tries_s["HANGUP"]),
        "TEASE": timed(says(ICY + FRAME, close=True), tries_s["TEASE"]),
        "HASTY": once(FRAME),
        "STRAY": once(bytes.fromhex("D3000047EA4B D303FF") + 40 * FRAME),
    }
    with ScriptedCaster(scripts) as caster, refusing_port() as port:
        urls = [caster.url(mount, f"{USER}:{PASSWORD}") for mount in scripts if mount]
        with Watched(
            folder, *urls, f"ntrip://127.0.0.1:{port}/CLOSED", "--interval", INTERVAL_S,
            config="[files]\nrecord = true\ncheckpoint_s = 1", max_wait_s=2, stall_s=3,
            env={"PATH": str(folder)},
        ) as service:  # fmt: skip
            yield SimpleNamespace(service=service, requests=caster.requests, tries_s=tries_s)
            service.stop()


@pytest.mark.parametrize("name", FAILING)
def test_a_stream_that_fails_is_retried_and_log_metric_and_page_say_why(run, name):
    words, cause = FAILING[name]

    def named(sight):
        down = {each["name"]: each["reason"] for each in sight.status["streams"]["down"]}
        return (
            words in down.get(name, "")
            and words in sight.streams[name]["reason"]
            and sight.causes("stream_down", stream=name) == {cause}
            and sight.metric("stream_reconnects_total", stream=name)
        )

    assert run.service.look_until(named).logged(f"WARNING {name} ", words)


@pytest.mark.parametrize("mount", ["HANGUP", "TEASE"])
def test_the_wait_keeps_growing_when_a_caster_accepts_and_hangs_up(run, mount):
    """A slow machine can only lengthen the waits. Each doubles, give or take a quarter."""
    run.service.until(lambda: len(run.tries_s[mount]) >= TRIES)
    waits_s = [later - earlier for earlier, later in pairwise(run.tries_s[mount][:TRIES])]
    assert all(wait_s >= 0.7 * 0.05 * 2**place for place, wait_s in enumerate(waits_s)), waits_s


@pytest.mark.parametrize(("name", "frames"), [("HASTY", 1), ("STRAY", 40)])
def test_no_frame_is_lost_to_a_bare_icy_line_or_a_stray_preamble(run, name, frames):
    sight = run.service.look_until(lambda sight: sight.streams[name]["reconnects"])
    assert sight.streams[name]["frames"] == sight.metric("stream_frames_total", stream=name) == frames


def test_a_station_whose_clock_is_an_hour_ahead_is_left_out_and_named(run):
    sight = run.service.look_until(
        lambda sight: sight.logged("WARNING AHEAD: its time is", "min ahead of") and sight.status["problems"]
    )
    assert any(problem.startswith("AHEAD: its time is") for problem in sight.status["problems"])
    assert sight.causes("problem", station="AHEAD") == {"clock"} and "AHEAD" not in sight.stations


def test_a_station_that_is_always_late_is_listed_with_the_wait_that_would_take_it(run):
    def advised_s(sight):
        found = re.search(r"max_wait_s = (\d+)", str(sight.stations.get("SLOW")))
        return int(found[1]) if found else 0

    assert (
        run.service.look_until(lambda sight: 20 <= advised_s(sight) <= 30).stations["SLOW"]["state"] != "used"
    )


@pytest.fixture(scope="module")
def working(run):
    """At an epoch that came after every stream had failed, and with all the sound stations in the map."""
    before = run.service.look_until(lambda sight: all(sight.streams[name]["reconnects"] for name in FAILING))
    return run.service.look_until(
        lambda sight: (
            sight.status.get("time", "") > before.status.get("time", "")
            and [name for name, row in sight.stations.items() if row["state"] == "used"] == sorted(SOUND)
        )
    )


def test_streams_of_both_ntrip_versions_carry_on_meanwhile(run, working):
    assert not any(working.streams[name]["bad_frames"] for name in SOUND)
    assert run.service.get("/healthz")[0] == run.service.get("/readyz")[0] == 200


def test_it_runs_today_with_no_compiler_and_no_solar_flux_and_names_its_background(run, working):
    assert working.status["background"] == "pyiri" and working.metric("background_info", background="pyiri")
    assert 3 < working.metric("vtec_mean_tecu") < 100 and 50 < working.status["f107_sfu"] < 400


def test_a_password_of_special_characters_reaches_the_caster_and_nothing_else(run, working):
    token = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
    assert f"Authorization: Basic {token}\r\n" in run.requests["LOGIN"][0]
    with run.service.subscriber() as heard:
        run.service.until(lambda: heard.on("status") and (working.out / "summary.json").exists())
    shown = [working.log, working.metrics, working.status, working.streams, working.stations, heard.messages]
    shown.append((working.out / "summary.json").read_text())
    assert not any(secret in str(shown) for secret in (PASSWORD, "p:w", "p%3Aw", token))
    recorded = b"".join(path.read_bytes() for path in working.out.glob("recordings/*.rtcm3"))
    # Any three bytes turn up in observations now and then.
    assert recorded and not any(secret.encode() in recorded for secret in ("p:w@", "p%3Aw", token))
