"""What casters and rovers see of a real `streamion run`."""

import contextlib
import socket
import subprocess
import time
import tomllib
from pathlib import Path

import pytest

from streamion.config.model import Config
from streamion.formats import ntrip
from streamion.formats.rtcm.frames import FrameReader
from streamion.formats.sourcetable import Mountpoint, write_sourcetable
from streamion.simulate.demo import DEMO_START_MS
from streamion.simulate.simulation import Simulation
from tests.support.manual import REFERENCE, blocks
from tests.support.processes import COMMAND
from tests.support.recordings import SteppedCaster
from tests.support.scripted import ScriptedCaster, says
from tests.support.watched import Watched

ROOT = Path(__file__).parents[2]
RETRY_S = 0.05  # as Watched sets it
FILES = 256


@pytest.mark.slow
def test_a_wrong_password_on_300_mountpoints_costs_few_attempts_and_is_explained(tmp_path):
    names, times_s = [f"S{at:03}" for at in range(300)], []

    def refuse(visit):
        times_s.append(time.monotonic())
        visit.send(b"HTTP/1.1 401 Unauthorized\r\n\r\n")

    table = ntrip.encode_sourcetable_reply(2, write_sourcetable(map(Mountpoint, names)))
    with (
        ScriptedCaster(dict.fromkeys(names, refuse) | {"": says(table, close=True)}) as caster,
        Watched(tmp_path, caster.url("*", "me:wrong"), "--background", "none") as service,
    ):
        service.until(lambda: len(times_s) >= 12)
        sight = service.look_until(lambda sight: sight.causes("stream_down") == {"login"})
        service.stop()
    assert times_s[11] - times_s[0] > 60 * RETRY_S
    assert "caster_paused" in sight.causes("problem") and sight.logged("is paused", "password")
    assert len(sight.log.splitlines()) < 40


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """With one map made, and few file descriptors."""
    limited = ["sh", "-c", f'ulimit -n {FILES} && exec "$@"', "sh", *COMMAND]
    with (
        SteppedCaster(Simulation(3, DEMO_START_MS, systems="G")) as source,
        Watched(
            tmp_path_factory.mktemp("ssr"), *source.urls, "--date", source.date, "--background", "none",
            command=limited,
        ) as service,
    ):  # fmt: skip
        source.wait_for_everyone()
        service.reached(source.send(2))
        yield source, service, int(service.says(r"SSR corrections: ntrip://127\.0\.0\.1:(\d+)/VTEC")[1])
        service.stop()


@pytest.mark.slow
def test_rtklib_stays_on_the_ssr_mountpoint_between_maps(run, program, tmp_path):
    """It would hang up after 10 s of silence, and is told to wait an hour before it comes back."""
    _, service, port = run
    out = tmp_path / "vtec.rtcm3"
    arguments = "-in", f"ntrip://127.0.0.1:{port}/VTEC", "-out", f"file://{out}", "-r", "3600000"
    with subprocess.Popen([program("str2str"), *arguments], stderr=subprocess.DEVNULL) as client:
        try:
            service.until(lambda: out.exists() and len(FrameReader().feed(out.read_bytes())) >= 4)
        finally:
            client.kill()
    assert len(set(FrameReader().feed(out.read_bytes()))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("request_bytes", [b"", b"GET /VTEC HTTP/1.0\r\n\r\n"], ids=["idle", "reading"])
def test_ssr_clients_leave_the_streams_their_descriptors(run, request_bytes):
    source, service, port = run
    with contextlib.ExitStack() as stack:
        for _ in range(FILES + 100):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            with contextlib.suppress(OSError):
                client.sendall(request_bytes)
        source.stop()
        source.start()
        source.wait_for_everyone()
        assert service.get("/healthz")[0] == 200
    assert "open files" not in service.log


def test_the_recipe_is_a_valid_config_that_limits_its_pattern():
    [recipe] = blocks(REFERENCE / "streams.md", "toml")
    stations, ephemerides = Config.model_validate(tomllib.loads(recipe)).streams
    assert stations.select.best and ephemerides.ephemerides
