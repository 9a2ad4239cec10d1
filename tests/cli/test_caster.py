import base64
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import datetime

import pytest
import typer
from typer.testing import CliRunner

from streamion.base.errors import InputError
from streamion.cli.caster import caster
from streamion.formats.ionex_writer import write_ionex
from streamion.formats.rtcm.stream import StreamDecoder
from streamion.gnss.biases import Biases
from streamion.gnss.observations import ObservedEpoch
from streamion.gnss.time import HOUR_MS, from_unix, gps_ms
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.ionosphere import SyntheticIonosphere, as_maps
from streamion.simulate.serving import simulation_feed
from streamion.simulate.simulation import Simulation

PROGRAM = "import typer; from streamion.cli.caster import caster; typer.run(caster)"


@contextmanager
def serving(*arguments, **environment):
    """The process, its port, and the command that it suggests."""
    command = [sys.executable, "-c", PROGRAM, "--listen", "127.0.0.1:0", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    ) as process:
        try:
            advice = next(line for line in process.stdout if line.startswith("Read it"))
            yield process, int(re.search(r":(\d+)/", advice)[1]), advice.strip()
        finally:
            process.kill()


@contextmanager
def stream(port, mount, login=b""):
    with socket.create_connection(("127.0.0.1", port), timeout=60) as client, client.makefile("rb") as reply:
        header = b"Authorization: Basic " + base64.b64encode(login) + b"\r\n" if login else b""
        client.sendall(b"GET /%b HTTP/1.0\r\nUser-Agent: NTRIP test\r\n%b\r\n" % (mount.encode(), header))
        yield reply


def first_epoch(reply):
    decoder = StreamDecoder()
    while data := reply.read1():
        for event in decoder.feed(data):
            if isinstance(event, ObservedEpoch):
                return event
    raise AssertionError("the stream ended")


@pytest.mark.slow
def test_a_simulation_at_speed_1_runs_now_behind_its_password_and_ends_on_sigterm(tmp_path):
    (tmp_path / "password").write_text("s3cret\n")
    login = {"STREAMION_CASTER_USER": "me", "STREAMION_CASTER_PASSWORD_FILE": str(tmp_path / "password")}
    before_ms = from_unix(time.time())
    with serving("--simulate", "--stations", 8, **login) as (process, port, advice):
        assert "--date" not in advice
        with stream(port, "SIM001") as reply:
            assert b"401" in reply.readline()
        with stream(port, "") as reply:
            assert reply.read().count(b"STREAMION SIMULATOR") == 9
        with stream(port, "EPH", b"me:s3cret") as reply:
            decoder, sets = StreamDecoder(), []
            while not sets:
                sets = decoder.feed(reply.read1())
        assert abs(sets[0].toe_ms - before_ms) < 3 * HOUR_MS
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0


@pytest.mark.slow
def test_a_map_and_a_station_list_are_simulated_on_the_given_day(tmp_path):
    maps = as_maps(SyntheticIonosphere(), DEMO_START_MS, DEMO_START_MS + HOUR_MS)
    (tmp_path / "map").write_text(write_ionex(maps, Biases.empty()))
    (tmp_path / "list").write_text("name,lat,lon\nHOME,50.0,8.0\n")
    options = (
        "--truth",
        tmp_path / "map",
        "--stations",
        tmp_path / "list",
        "--date",
        "2021-05-06",
        "--speed",
        0,
    )
    with (
        serving("--simulate", *options) as (_, port, advice),
        stream(port, "EPH"),
        stream(port, "HOME") as reply,
    ):
        assert advice.endswith("/EPH --date 2021-05-06")
        assert first_epoch(reply).time_ms == gps_ms(datetime(2021, 5, 6))


@pytest.mark.slow
def test_files_are_served_to_their_end_and_a_bad_one_shows_in_the_status(tmp_path):
    feed = simulation_feed(Simulation(1, DEMO_START_MS), 300_000)
    recording = b"".join(piece.data for epoch in feed.epochs for piece in epoch if piece.mount == "SIM001")
    (tmp_path / "roof.rtcm3").write_bytes(recording)
    (tmp_path / "bad").write_text("?")
    with serving(tmp_path, "--speed", 0) as (process, port, advice):
        with stream(port, "ROOF") as reply:
            assert reply.read().endswith(recording)
        assert process.wait(60) == 3 and advice.endswith("--date 2025-03-20")


def call(*arguments, **environment):
    app = typer.Typer()
    app.command()(caster)
    return CliRunner().invoke(app, list(arguments), env=environment)


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "file --simulate",
        "file --stations 3",
        "--simulate --speed -1",
        "--simulate --speed nan",
        "--simulate --listen 127.0.0.1",
        "--simulate --listen 127.0.0.1:70000",
        "--simulate --date 1979-01-01",
    ],
)
def test_a_wrong_call_has_status_2(arguments):
    assert call(*arguments.split()).exit_code == 2


@pytest.mark.parametrize(
    ("arguments", "environment", "message"),
    [
        ("missing", {}, "no such file"),
        ("--simulate --stations 0", {}, "1 to 10000"),
        ("--simulate --stations missing", {}, "missing: No such file"),
        ("--simulate", {"STREAMION_CASTER_USER": "me"}, "set both"),
        ("missing --listen 0.0.0.0:0", {}, "STREAMION_CASTER_PASSWORD"),
    ],
)
def test_a_mistake_is_named(arguments, environment, message):
    error = call(*arguments.split(), **environment).exception
    assert isinstance(error, InputError) and message in str(error)
